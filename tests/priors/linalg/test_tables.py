"""Kriging on two-way tables, against the dense formulas and the dense blocks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density as joint_density
from scipy import linalg, stats

import numpyro_lincon as lc
from numpyro_lincon._inference.coordinates import Information
from numpyro_lincon._inference.for_numpyro.adapted import InFittedCoordinates
from numpyro_lincon._priors.constraints.constraint import system_of
from numpyro_lincon._priors.handlers.reparam import krige_large_tables
from numpyro_lincon._priors.linalg.axes import sums_matrix
from numpyro_lincon._priors.linalg.sparse import SparseSystem
from tests.helpers import KEY, assert_moments, shapes, trace
from tests.reference import exact_log_normalizer, log_density, moments, two_way


def with_weights(weights, axes=(0, 1)):
    return lc.LinearConstraint(SparseSystem(sums_matrix(weights, axes)), weights.shape)


def ragged():
    """Two parts joined by one cell, which is pinned, with an empty row and empty cells."""
    weights = linalg.block_diag([[1, 2, 3], [2, 0, 1], [4, 1, -1]], [[1, 5], [2, 2]], [[0]])
    weights[0, 4] = 3
    return weights.astype(float)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


TABLES = {
    "wide": lambda: lc.sum_to_zero((3, 5)),
    "stacked": lambda: lc.sum_to_zero((4, 2, 3), axis=(0, 2)),
    "ragged": lambda: with_weights(ragged()),
    "totals": lambda: lc.sum_to(2.0, (3, 3), weights=np.arange(1.0, 10).reshape(3, 3)),
}


def dense_rows(c):
    """Orthonormal rows A, and b, from the residual alone."""
    origin = np.asarray(c.residual(np.zeros(c.shape)), float)
    A = (np.asarray(c.residual(np.eye(c.size).reshape(-1, *c.shape)), float) - origin).T
    rows = linalg.orth(A.T, 1e-6).T
    return rows, rows @ linalg.lstsq(A, -origin, 1e-6)[0]


@pytest.mark.parametrize("name", [slow("wide"), slow("stacked"), "ragged", slow("totals")])
def test_kriging_has_the_conditioned_law_and_its_derivatives(name, close):
    c, rng = TABLES[name](), np.random.default_rng(0)
    (A, b), (loc, log_scale, z, g) = dense_rows(c), rng.normal(size=(4, c.size))

    def value(log_scale, z):
        options = {"loc": loc.reshape(c.shape), "scale": jnp.exp(log_scale).reshape(c.shape)}
        prior = partial(lc.ridge, "x", c, compensate=False, method="kriging", **options)
        return handlers.substitute(prior, {"x_kriging": z})().ravel()

    def expected(log_scale):
        return moments(A, b, loc + np.exp(log_scale) * z, np.exp(log_scale))[0]

    found, (by_scale, by_z) = jax.jit(
        lambda *x: (lambda y, back: (y, back(jnp.asarray(g))))(*jax.vjp(value, *x))
    )(log_scale, z)
    steps = 1e-5 * np.eye(c.size)
    close(found, expected(log_scale))
    close(by_scale, [g @ (expected(log_scale + h) - expected(log_scale - h)) / 2e-5 for h in steps])
    close(by_z, moments(A, b, loc, np.exp(log_scale))[1] @ g / np.exp(log_scale))


@pytest.mark.parametrize("weighted", [False, slow(True)])
def test_a_large_table_has_the_dense_density_and_moments(weighted, close):
    rng = np.random.default_rng(1)
    weights = linalg.block_diag(ragged(), rng.integers(0, 3, (7, 8)))
    c = with_weights(weights) if weighted else lc.sum_to_zero((6, 9))
    (A, b), (loc, log_scale) = dense_rows(c), rng.normal(size=(2, 2, *c.shape))

    @jax.jit
    def run(scale):
        d = lc.ConstrainedNormal(c, loc, scale)
        return (x := d.sample(KEY)), d.log_prob(x), d.mean

    with numpyro.plate("copies", 2):
        x, log_prob, mean = run(np.exp(log_scale))
    assert c(x).all()
    for i in range(2):
        parameters = A, b, loc[i].ravel(), np.exp(log_scale[i]).ravel()
        close(log_prob[i], log_density(*parameters, x[i].ravel()))
        close(mean[i].ravel(), moments(*parameters)[0])


@pytest.mark.slow
def test_a_large_weighted_table_at_one_scale_keeps_its_default_map(close):
    c = with_weights(np.random.default_rng(0).integers(0, 3, (9, 8)).astype(float))
    loc = np.random.default_rng(1).normal(size=c.shape)
    mean, cov = moments(*dense_rows(c), loc.ravel(), np.full(c.size, 2.0))
    transform = lc.SubspaceHouseholderTransform(c, loc, 2.0)
    z = np.eye(c.size - c.rank + 1, c.size - c.rank)
    x = np.asarray(transform(z)).reshape(len(z), -1)
    close(x[-1], mean)
    close((x - mean).T @ (x - mean), cov)
    close(transform.inv(transform(z)), z)
    close(lc.ConstrainedNormal(c, loc, 2.0).variance.ravel(), np.diag(cov))


@pytest.mark.slow
def test_draws_of_a_large_table_have_the_dense_variances():
    c, scale = lc.sum_to_zero((9, 6)), np.exp(np.random.default_rng(0).normal(size=(9, 6)))
    variance = np.diag(moments(*dense_rows(c), np.zeros(54), scale.ravel())[1]).reshape(9, 6)
    d = lc.ConstrainedNormal(c, 0.0, scale)
    assert_moments(np.asarray(d.sample(KEY, (10_000,))), 0, variance)
    np.testing.assert_allclose(d.variance, variance, rtol=1e-3)


@pytest.mark.quick
def test_any_pattern_of_cells_has_the_rank_and_blocks_of_its_reduction():
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape = tuple(rng.integers(1, 8, rng.choice([2, 3])))
        weights = rng.integers(1, 4, shape) * (rng.random(shape) < rng.uniform(0.2, 1))
        matrix = sums_matrix(weights.astype(float), (0, 1))
        # A row of another size says the same, and hides the table.
        table, general = SparseSystem(matrix), SparseSystem(sp.vstack([matrix, 2 * matrix]))
        assert (table.table is not None, general.table) == (weights.any(), None)
        assert table.rank == general.rank
        varies = (linalg.null_space(matrix.toarray()) ** 2).sum(1) > 1e-9
        np.testing.assert_allclose(table.compensation * varies, general.compensation * varies)
        if table.table:
            assert (table.table.is_pinned == ~varies).all()


@pytest.mark.parametrize(
    ("shape", "count"), [((18, 9), 3000), slow((3, 60), 3000), slow((100, 100), 1000)]
)
def test_half_cauchy_draws_are_finite_and_feasible_in_float32(shape, count):
    c, rng = lc.sum_to_zero(shape), np.random.default_rng(0)
    scale = abs(rng.standard_cauchy((count, *shape)) * rng.standard_cauchy((count, 1, 1)))

    def run(scale, key):
        d = lc.ConstrainedNormal(c, 0.0, scale)
        x = d.sample(key)
        return jnp.tanh(x).sum() + d.log_prob(x), x

    each = jax.value_and_grad(run, has_aux=True)
    found = jax.jit(lambda *x: jax.lax.map(lambda x: each(*x), x))(
        scale, jax.random.split(KEY, count)
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    x = np.asarray(found[0][1], float)
    for axis in (1, 2):
        assert (abs(x.sum(axis)).max(1) <= 1e-5 * abs(x).max((1, 2))).all()


@pytest.mark.slow
def test_scales_far_apart_keep_their_digits_in_float32():
    """Wide cells alone, sharing a row, linking rows, and closing a cycle; and narrow ones."""
    c, rng = lc.sum_to_zero((8, 6)), np.random.default_rng(0)
    chosen = [slice(None), [0], [47], [0, 1], [0, 1, 7, 8], [0, 1, 6, 7]]
    scale = np.exp(rng.normal(size=(2, len(chosen), 48))).astype(np.float32)
    for row, index in enumerate(chosen):
        # Around a cycle the wide cells stay large, and must leave digits for the narrow ones.
        factor = 1e4 if index == chosen[-1] else 1e15
        scale[:, row, index] *= np.float32([[factor], [1 / factor]])
    scale = scale.reshape(-1, 48)
    with numpyro.plate("cases", len(scale)):
        d = lc.ConstrainedNormal(c, 0.0, scale.reshape(-1, 8, 6))
    expected = [exact_log_normalizer(two_way(8, 6), s) for s in scale]
    np.testing.assert_allclose(d.log_prob(np.zeros((8, 6))), expected, rtol=1e-5, atol=1e-3)
    x = d.sample(KEY, (200,))
    assert c(x).all()
    assert_moments(np.asarray(d.log_prob(x) - np.array(expected)), -35 / 2, 35 / 2)


SHAPE, DATA = (8, 6), np.random.default_rng(0).normal(size=(8, 6))


def model(c=None, method="householder", y=DATA):
    beta = lc.horseshoe("beta", c or lc.sum_to_zero(SHAPE), method=method)
    numpyro.sample("y", dist.Normal(beta, 1.0), obs=y)


@pytest.mark.parametrize("weight", [1.0, 0.25])
@pytest.mark.parametrize("method", ["householder", "kriging"])
@pytest.mark.usefixtures("x64")
def test_fitted_coordinates_are_exact_and_make_a_gaussian_posterior_standard(method, weight):
    c, rng = lc.sum_to_zero(SHAPE), np.random.default_rng(0)
    scale, h, loc = np.exp(rng.normal(size=(3, *SHAPE)))

    def gaussian():
        with handlers.scale(scale=weight):
            beta = lc.ridge("beta", c, scale=scale, loc=loc, compensate=False, method=method)
        numpyro.factor("y", (DATA * beta - h * beta**2 / 2).sum())

    information = {"beta": Information(h.ravel(), DATA.ravel())}
    adapted = InFittedCoordinates(gaussian, information, record_bases=False)
    density = jax.jit(lambda u: joint_density(adapted, (), {}, {"beta_adapted": u})[0])
    # What is left beside the standard normal is the evidence.
    mean, cov = moments(*dense_rows(c), loc.ravel(), scale.ravel())
    root = linalg.orth(cov) * np.sqrt(linalg.svdvals(cov)[:35])
    precision = weight * np.eye(35) + root.T * h.ravel() @ root
    slope = root.T @ (DATA.ravel() - h.ravel() * mean)
    evidence = (DATA.ravel() - h.ravel() * mean / 2) @ mean + (1 - weight) * 35 * np.log(
        2 * np.pi
    ) / 2
    evidence += (slope @ linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]) / 2
    for u in rng.normal(size=(2, 48)):
        np.testing.assert_allclose(density(u), evidence + stats.norm.logpdf(u).sum(), 1e-9)


@pytest.mark.parametrize("second", [False, slow(True)])
@pytest.mark.usefixtures("x64")
def test_the_fitted_density_has_the_derivatives_of_its_values(second):
    """The weights leave several parts, and cells that are free or pinned."""
    rng, c = np.random.default_rng(0), with_weights(ragged())
    h, r, point, direction = *np.exp(rng.normal(size=(2, c.size))), *rng.normal(size=(2, 2, c.size))

    def density(point):
        prior = partial(
            lc.ridge, "x", c, scale=jnp.exp(point[0]).reshape(c.shape), method="kriging"
        )
        adapted = InFittedCoordinates(prior, {"x": Information(h, r)})
        return joint_density(adapted, (), {}, {"x_adapted": point[1]})[0]

    function = (lambda x: jnp.vdot(jax.grad(density)(x), direction)) if second else density
    both = jax.jit(jax.value_and_grad(function))
    slope = (both(point + 1e-5 * direction)[0] - both(point - 1e-5 * direction)[0]) / 2e-5
    np.testing.assert_allclose(np.vdot(both(point)[1], direction), slope, 1e-6)


@pytest.mark.parametrize("method", ["householder", slow("kriging")])
def test_the_base_keeps_its_meaning_and_is_computed_when_asked_for(method):
    chosen = partial(model, method=method)
    draws = Predictive(model, num_samples=2)(KEY, y=None)
    base, beta = Predictive(model, num_samples=2, return_sites=["beta_base"])(KEY), draws["beta"]
    draws |= Predictive(model, num_samples=2, return_sites=["beta_tau", "beta_lambda"])(KEY)
    draws.pop("beta_base", None)
    assert "beta_base" not in Predictive(chosen, draws)(KEY)
    asked = Predictive(chosen, draws, return_sites=["beta_base"])(KEY)
    np.testing.assert_allclose(asked["beta_base"], base["beta_base"], atol=2e-3)
    del draws["beta"]
    np.testing.assert_allclose(Predictive(chosen, draws | base)(KEY)["beta"], beta, atol=1e-5)


@pytest.mark.slow
def test_asking_for_the_base_does_not_redraw_a_kriged_table():
    kriged = partial(model, method="kriging")
    draws = jax.jit(Predictive(kriged, num_samples=2))(KEY)
    beta, asked = draws.pop("beta"), Predictive(kriged, draws, return_sites=["beta", "beta_base"])
    found = jax.jit(asked)(jax.random.key(1))
    np.testing.assert_allclose(found["beta"], beta, rtol=1e-4, atol=1e-5)
    assert found["beta_base"].shape == (2, 35)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_table_past_the_dense_limit_needs_no_dense_block(weighted):
    shape = (300, 300)
    weights = np.random.default_rng(0).integers(0, 3, shape).astype(float)
    c = with_weights(weights) if weighted else lc.sum_to_zero(shape)
    large = partial(model, c, y=np.zeros(shape))
    adapted = lc.adapt(KEY, large, information={"beta": (1.0, 0.0)})
    assert adapted.information["beta"].score.shape == (90_000,)
    assert shapes(adapted)["beta_adapted"] == (90_000,)
    draws = {"beta": jnp.zeros((2, *shape)), "beta_tau": jnp.ones(2)}
    draws["beta_lambda"] = draws["beta"] + 1
    assert jax.eval_shape(partial(log_likelihood, large), draws)["y"].shape == (2, *shape)
    zero = jnp.zeros(90_000)
    jax.eval_shape(lambda: system_of(c).unit_sqrt(zero.dtype).project(zero, zero))
    assert shapes(krige_large_tables(large))["beta_kriging"] == (90_000,)
    with pytest.raises(ValueError, match="method='kriging' or lc.fit"):  # noqa: RUF043
        shapes(large)


@pytest.mark.quick
@pytest.mark.parametrize("c", [lc.sum_to_zero(4), lc.sum_to_zero((2, 3, 2))])
def test_kriging_refuses_what_is_no_table(c):
    with pytest.raises(ValueError, match="needs sums along two axes"):
        trace(partial(lc.horseshoe, "x", c, method="kriging"))
