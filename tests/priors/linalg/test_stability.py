"""Float32, with scales as wild as a horseshoe makes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_lincon as lc
from tests.reference import exact_log_normalizer, moments, two_way

_rng = np.random.default_rng(1)
MATRICES = {
    "K = 3": np.ones((1, 3)),
    "K = 500": np.ones((1, 500)),
    "J = 10": _rng.normal(size=(10, 500)),
    "J = 10, K = 14": _rng.normal(size=(10, 14)),
    "two-way": two_way(6, 10),
    "groups": np.kron(np.eye(20), [1, -2, 3]),
}
SMALL = {"sum": np.ones((1, 12)), "J = 10": MATRICES["J = 10"][:, :16], "two-way": two_way(3, 4)}


def half_cauchy(rng, shape):
    return np.abs(rng.standard_cauchy(shape)).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, lc.SubspaceHouseholderTransform) for name in MATRICES]
    + [(name, lc.SubspaceCholeskyTransform) for name in ("K = 500", "J = 10, K = 14", "two-way")],
)
def test_half_cauchy_draws_are_finite_and_feasible(name, kind):
    A, rng = MATRICES[name], np.random.default_rng(0)
    c = lc.linear(A)
    scale = half_cauchy(rng, (3000, A.shape[1])) * half_cauchy(rng, (3000, 1))
    z = rng.normal(size=(3000, A.shape[1] - len(A))).astype(np.float32)

    def run(scale):
        x = kind(c, 0.0, scale)(z)
        return jnp.tanh(x).sum(), (x, lc.ConstrainedNormal(c, 0.0, scale).log_prob(x))

    gradient, (x, log_prob) = jax.jit(jax.grad(run, has_aux=True))(scale)
    assert all(np.isfinite(value).all() for value in (x, log_prob, gradient))
    x = np.asarray(x, float)
    assert (abs(x @ A.T) <= 1e-5 * abs(A).sum(1) * abs(x).max(1, keepdims=True)).all()


@pytest.mark.parametrize("name", SMALL)
def test_the_map_is_continuous_in_the_scales(name):
    """Along a path on which the widest coefficients keep changing, no step is a jump."""
    A, rng = SMALL[name], np.random.default_rng(0)
    start, end = 3 * rng.normal(size=(2, A.shape[1]))
    scale = np.exp(np.linspace(start, end, 4000)).astype(np.float32)
    z = rng.normal(size=A.shape[1] - len(A))
    whitened = lc.SubspaceHouseholderTransform(lc.linear(A), 0.0, scale)(z) / scale
    assert abs(np.diff(whitened, axis=0)).max() < 0.01 * np.linalg.norm(z)


@pytest.mark.quick
@pytest.mark.parametrize("name", SMALL)
def test_log_density_is_right_at_extreme_scales(name):
    A, rng = SMALL[name], np.random.default_rng(0)
    c, K = lc.linear(A), A.shape[1]
    huge = [slice(None), [0], [K - 1], [0, 1], [0, 1, 4, 5], slice(1, None)]
    scale = np.exp(rng.normal(size=(2, len(huge), K))).astype(np.float32)
    for row, index in enumerate(huge):
        scale[:, row, index] *= np.float32([1e25, 1e-25]).reshape(2, 1)
    scale = scale.reshape(-1, K)
    z = rng.normal(size=K - len(A)).astype(np.float32)
    x = lc.SubspaceHouseholderTransform(c, 0.0, scale)(z)
    expected = [exact_log_normalizer(A, s) - 0.5 * z @ z for s in scale]
    log_prob = lc.ConstrainedNormal(c, 0.0, scale).log_prob(x)
    np.testing.assert_allclose(log_prob, expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("name", SMALL)
def test_moments_keep_their_digits_beside_a_huge_scale(name):
    A, rng = SMALL[name], np.random.default_rng(0)
    loc, scale, b = rng.normal(size=A.shape[1]), np.ones(A.shape[1]), np.ones(len(A))
    scale[1] = 300  # as good as infinite, and still within reach of the float64 formula
    mean, cov = moments(A, b, loc, scale)
    scale[1] = 1e25
    d = lc.ConstrainedNormal(lc.linear(A, b), loc, scale)
    np.testing.assert_allclose(d.mean, mean, atol=1e-4)
    np.testing.assert_allclose(d.variance, np.diag(cov), rtol=1e-3)


@pytest.mark.parametrize("name", ["K = 3", "K = 500", "two-way", "groups", "J = 10, K = 14"])
def test_feasibility_is_relative_to_the_values(name, dtype):
    A = MATRICES[name]
    c = lc.linear(A)
    size = np.array([1e-25, 1e-6, 1.0, 1e6, 1e25], dtype)[:, None]
    x = np.array(lc.ConstrainedNormal(c, 1000 * size, size).sample(jax.random.key(0), (200,)))
    assert c(x).all()
    x[..., 0] += (3e-3 if dtype is np.float32 else 1e-6) * abs(x).max(-1)
    assert not c(x).any()
    assert not c(np.full((2, A.shape[1]), [[np.inf], [np.nan]])).any()


def test_a_long_sum_overflows_no_integer():
    c = lc.sum_to_zero(100_000)
    scale = half_cauchy(np.random.default_rng(0), 100_000)
    assert c(lc.SubspaceCholeskyTransform(c, 0.0, scale)(jnp.ones(99_999)))
