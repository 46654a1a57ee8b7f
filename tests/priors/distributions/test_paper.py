"""The transforms and the distribution against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.test_util import check_grads

import numpyro_lincon as lc
from numpyro_lincon._priors.constraints.constraint import compensated
from tests.reference import CASES, case, log_density, moments, parameters

TRANSFORMS = [lc.SubspaceHouseholderTransform, lc.SubspaceCholeskyTransform]


@pytest.mark.parametrize("equal", [False, True], ids=["local", "equal"])
@pytest.mark.parametrize("name", CASES)
def test_maps_and_density_match_the_paper(name, equal, dtype, close):
    c, A, b = case(name)
    loc, scale = parameters(c)
    scale = np.full_like(scale, 1.7) if equal else scale
    mean, cov = moments(A, b, loc, scale)
    K, n = len(loc), len(loc) - len(A)
    M = np.asarray(c.basis(), float)
    L = np.linalg.cholesky(M.T @ cov @ M)
    z = np.vstack([np.zeros(n), np.eye(n), np.linspace(-1, 2, n)]).astype(dtype)

    @jax.jit
    def run(loc, scale):
        maps = [kind(c, loc, scale) for kind in TRANSFORMS]
        found = [(t(z), t.inv(t(z)), t.log_abs_det_jacobian(z, t(z))) for t in maps]
        d = lc.ConstrainedNormal(c, loc, scale)
        return found, (
            d.mean,
            d.variance,
            d.covariance_matrix,
            d.entropy(),
            d.log_prob(found[0][0]),
        )

    found, summary = run(loc.reshape(c.shape), 1.7 if equal else scale.reshape(c.shape))
    assert {leaf.dtype for leaf in jax.tree.leaves((found, summary))} == {np.dtype(dtype)}
    householder, cholesky = (np.reshape(x, (len(z), K)) for x, _, _ in found)
    close(M.T @ M, np.eye(n))
    close(A @ M, 0)
    close(cholesky, mean + z @ (M @ L).T)
    close(householder[0], mean)
    root = householder[1:-1] - householder[0]
    close(root.T @ root, cov)
    for _, back, log_det in found:
        close(back, z)
        close(log_det, np.log(np.diag(L)).sum())
    exact = mean + z @ root.astype(float) @ M @ M.T
    entropy = np.log(np.diag(L)).sum() + n / 2 * np.log(2 * np.pi * np.e)
    expected = mean, np.diag(cov), cov, entropy, log_density(A, b, loc, scale, exact)
    for value, reference in zip(summary, expected, strict=True):
        close(np.ravel(value), np.ravel(reference))


@pytest.mark.quick
def test_bases_are_the_papers(x64):
    helmert = np.array([[1, 1, 1], [-1, 1, 1], [0, -2, 1], [0, 0, -3]]) / np.sqrt([2, 6, 12])
    np.testing.assert_allclose(lc.sum_to_zero(4).basis(), helmert, atol=1e-15)
    c, A, _ = case("dense")
    np.testing.assert_allclose(c.basis(), np.linalg.svd(A)[2][3:].T, atol=1e-14)


@pytest.mark.parametrize("shape", [(5,), (3, 4)])
def test_equal_scales_give_zero_sum_normal(shape, close):
    theirs = dist.ZeroSumNormal(1.5, shape)
    x = theirs.sample(jax.random.key(0), (3,))
    close(lc.ConstrainedNormal(lc.sum_to_zero(shape), 0, 1.5).log_prob(x), theirs.log_prob(x))


@pytest.mark.parametrize("kind", TRANSFORMS)
@pytest.mark.parametrize("name", ["total", "grouped", "mixed"])
def test_derivatives_match_finite_differences(name, kind, x64):
    c, A, _ = case(name)
    loc, scale = parameters(c)

    @jax.jit
    def f(z, loc, scale):
        x = kind(c, loc, scale)(z)
        return jnp.sin(x).sum() + lc.ConstrainedNormal(c, 0.3, scale).log_prob(x)

    arguments = np.linspace(-1, 1, len(loc) - len(A)), loc, scale
    check_grads(f, arguments, 1, modes=["rev"], eps=1e-6)


def test_dense_rows_have_second_derivatives(x64):
    c = case("dense")[0]
    f = jax.jit(lambda s: jnp.sin(lc.SubspaceHouseholderTransform(c, 0, s)(jnp.ones(4))).sum())
    check_grads(jax.jit(jax.grad(f)), (parameters(c)[1],), 1, modes=["fwd"], eps=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_random_block_patterns(seed, x64):
    """Rows are mixed, repeated and rescaled; the distribution must not notice."""
    rng = np.random.default_rng(seed)
    A = np.hstack([np.eye(4), rng.normal(size=(4, 6)) * (rng.random((4, 6)) < 0.3)])
    A, b = A[:, rng.permutation(10)], rng.normal(size=4)
    mixing = rng.normal(size=(6, 4)) * 10.0 ** rng.integers(-4, 5, (6, 1))
    loc, scale = parameters(lc.linear(A), seed)
    z = rng.normal(size=6)

    def run(c):
        d = lc.ConstrainedNormal(c, loc, scale)
        x = lc.SubspaceHouseholderTransform(c, loc, scale)(z)
        return x, d.mean, d.covariance_matrix, compensated(c, scale)

    plain, mixed = run(lc.linear(A, b)), run(lc.linear(mixing @ A, mixing @ b))
    for value, expected in zip(mixed + mixed[1:3], plain + moments(A, b, loc, scale), strict=True):
        np.testing.assert_allclose(value, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["plain", "dense", "J = K"])
def test_kl_divergence(name, close):
    c, A, b = case(name)
    M = np.asarray(c.basis(), float)
    p, q = parameters(c, 1), parameters(c, 2)
    (m0, S0), (m1, S1) = ((m @ M, M.T @ S @ M) for m, S in (moments(A, b, *x) for x in (p, q)))
    ratio = np.linalg.solve(S1, S0)
    distance = (m0 - m1) @ np.linalg.solve(S1, m0 - m1)
    expected = (np.trace(ratio) + distance - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2
    rewritten = lc.linear(-2 * A[::-1], -2 * b[::-1])
    found = dist.kl_divergence(lc.ConstrainedNormal(c, *p), lc.ConstrainedNormal(rewritten, *q))
    close(found, expected)


@pytest.mark.parametrize("other", [lc.sum_to(1.0, 3), lc.linear([1, 2, 3]), lc.sum_to_zero(4)])
def test_kl_divergence_needs_one_subspace(other):
    with pytest.raises(ValueError, match="one subspace"):
        dist.kl_divergence(lc.ConstrainedNormal(lc.sum_to_zero(3)), lc.ConstrainedNormal(other))


@pytest.mark.quick
def test_draws_have_the_stated_moments():
    c, A, b = case("mixed")
    loc, scale = parameters(c)
    d = lc.ConstrainedNormal(c, loc, scale)
    draws = np.asarray(d.rsample(jax.random.key(0), (20_000,)), float)
    mean, cov = moments(A, b, loc, scale)
    variance = np.abs(np.diag(cov))
    assert c(draws).all()
    assert (abs(draws.mean(0) - mean) <= 4.5 * np.sqrt(variance / len(draws)) + 1e-5).all()
    error = np.sqrt((np.outer(variance, variance) + cov**2) / len(draws))
    assert (abs(np.cov(draws.T) - cov) <= 4.5 * error + 1e-6).all()
