"""The priors on a polyhedron, against SciPy and against rejection from the free law."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._priors import monotone
from tests.helpers import assert_same_mean
from tests.priors.polyhedra.sets import CASES, random_case, steps

SLOW = pytest.mark.slow


def drawn(model, count=4000):
    return jax.device_get(jax.jit(Predictive(model, num_samples=count))(jax.random.key(0)))


def assert_same_law(first, second):
    centre = second.mean(0)
    assert_same_mean(first, second)
    assert_same_mean(abs(first - centre), abs(second - centre))


def inside(found, draws):
    return (draws @ found.G.T >= found.h).all(1)


def test_a_ridge_on_a_box_is_a_truncated_normal():
    lower, upper = np.array([0, 5, -1]), np.array([np.inf, np.inf, 3])
    x = drawn(lambda: lc.ridge("x", lc.bounded(3, lower, upper), scale=2.0))["x"]
    for k in range(3):
        assert (
            stats.kstest(x[:, k], stats.truncnorm(lower[k] / 2, upper[k] / 2, 0, 2).cdf)[1] > 1e-3
        )


@SLOW
def test_signs_leave_a_horseshoe_its_scales():
    found = drawn(lambda: lc.horseshoe("x", lc.bounded(2, upper=[0, np.inf])))
    standard = found["x"] / found["x_lambda"] / found["x_tau"][:, None]
    assert stats.kstest(-standard[:, 0], stats.halfnorm.cdf)[1] > 1e-3
    assert stats.kstest(standard[:, 1], stats.norm.cdf)[1] > 1e-3


@SLOW
@pytest.mark.parametrize("name", ["order", "falling from 1 to 0", "random with equations"])
def test_prior_draws_agree_with_rejection(name):
    found = CASES[name]
    basis = scipy.linalg.null_space(found.A) if len(found.A) else np.eye(found.G.shape[1])
    free = 0.7 * np.random.default_rng(0).normal(size=(1_000_000, basis.shape[1])) @ basis.T
    x = drawn(lambda: lc.ridge("x", found.build(), scale=0.7, compensate=False))["x"]
    assert_same_law(x, free[inside(found, free)][:20_000])


@SLOW
def test_draws_of_a_walk_and_of_a_dirichlet_agree_with_rejection():
    free = drawn(lambda: lc.random_walk("x", 5, scale=2.0), 50_000)["x"]
    x = drawn(lambda: lc.random_walk("x", lc.ordered(5), scale=2.0))["x"]
    assert_same_law(x, free[(np.diff(free) >= 0).all(1)])
    free = np.random.default_rng(0).dirichlet([0.5] * 3, 50_000)
    rows = lc.simplex(3) & lc.ordered(3) & lc.bounded(3, upper=0.7)
    x = drawn(lambda: lc.dirichlet("x", rows, 0.5))["x"]
    assert_same_law(x, free[(np.diff(free) >= 0).all(1) & (free[:, 2] <= 0.7)])


@SLOW
def test_rejection_orders_even_the_weights_that_are_nearly_zero():
    rows = lc.simplex(3) & lc.inequality([1, -2, 0], lower=0)
    x = drawn(lambda: lc.dirichlet("x", rows, 0.1))["x"]
    assert (x[:, 0] >= 2 * x[:, 1] * (1 - 1e-4)).all()


def test_the_dirichlet_density_is_scipys_times_the_jacobian(x64):
    alpha, z = np.array([0.2, 1.0, 3.0, 0.5]), np.array([0.3, -2.0, 1.0])

    def at(z):
        model = lambda: lc.dirichlet("x", lc.simplex(4), alpha)  # noqa: E731
        total, sites = log_density(model, (), {}, {"x_base": z})
        return sites["x"]["value"], (sites["x"]["value"], total)

    jacobian, (x, total) = jax.device_get(jax.jit(jax.jacfwd(at, has_aux=True))(z))
    expected = stats.dirichlet.logpdf(x, alpha) + np.linalg.slogdet(jacobian[:3])[1]
    np.testing.assert_allclose(total, expected, atol=1e-7)


@SLOW
@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_sparse_dirichlet_keeps_its_density_where_the_weights_underflow(is_ordered):
    """There the log density is a straight line in the coordinates."""
    rows = lc.simplex(4) & lc.ordered(4) if is_ordered else lc.simplex(4)
    model = lambda: lc.dirichlet("x", rows, 0.01)  # noqa: E731
    density = jax.jit(lambda z: log_density(model, (), {}, {"x_base": z})[0])
    rises = np.diff([density(np.float32([0, 0, far])) for far in (200, 300, 400, 500)])
    np.testing.assert_allclose(rises, rises[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("equations", "is_kept"),
    [(lc.sum_to_zero(3), True), (lc.sum_to(1, 3), False)],
    ids=["through the centre", "past the centre"],
)
def test_the_normalizer_stays_only_for_equations_through_the_centre(equations, is_kept):
    x = np.array([-1.0, 0.25, 0.75 + (not is_kept)])
    scales = np.array([[0.5, 1.0, 2.0], [3.0, 0.2, 1.0]])

    def density(scale):
        rows = equations & lc.ordered(3)
        model = partial(lc.ridge, "x", rows, scale=scale, compensate=False, method="centered")
        return log_density(model, (), {}, {"x": x})[0]

    expected = stats.norm.logpdf(x, 0, scales).sum(1)
    expected += is_kept * np.log(np.linalg.norm(scales, axis=1))
    np.testing.assert_allclose(np.diff(jax.jit(jax.vmap(density))(scales)), np.diff(expected), 1e-5)


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (lambda: lc.horseshoe("x", lc.ordered(3)), "prior of its scales"),
        (lambda: lc.hierarchical_ridge("x", lc.bounded(3, lower=1)), "prior of its scales"),
        (lambda: lc.hierarchical_ridge("x", lc.bounded(3, lower=-1)), "prior of its scales"),
        (lambda: lc.ridge("x", lc.ordered(3), loc=jnp.zeros(3)), "`loc` is a JAX array"),
        (lambda: lc.ridge("x", lc.bounded(3, jnp.zeros(3))), "a bound or b is a JAX array"),
        (lambda: lc.random_walk("x", lc.ordered(5), order=2), "zero slope"),
        pytest.param(lambda: lc.ridge("x", lc.simplex(30)), "only 0 of", marks=SLOW),
    ],
)
def test_draws_that_would_miss_the_joint_law_are_refused(prior, text):
    with pytest.raises(NotImplementedError, match=text):
        jax.eval_shape(lambda key: handlers.seed(prior, key)(), jax.random.key(0))


@pytest.mark.parametrize(
    ("prior", "error", "text"),
    [
        (lambda: lc.horseshoe("x", lc.ordered(3), impose="project"), ValueError, "impose="),
        (lambda: lc.ridge("x", lc.ordered(3), method="cholesky"), ValueError, "'cholesky'"),
        (lc.extend(lambda: lc.lasso("x", lc.ordered(3)), {"x": 1}), ValueError, "lc.extend"),
        (lc.extend(lambda: lc.random_walk("x", lc.ordered(3)), {"x": 1}), ValueError, "lc.extend"),
        (lambda: lc.random_walk("x", lc.ordered((2, 3))), ValueError, "one axis"),
        (lambda: lc.correlated_ridge("x", lc.ordered(3), 2), TypeError, "has inequalities"),
        (lambda: lc.dirichlet("x", lc.sum_to(1, 3)), TypeError, "must be a simplex"),
        (lambda: lc.dirichlet("x", lc.bounded(3, 0)), ValueError, "sum to 1"),
        (lambda: lc.dirichlet("x", lc.bounded(3, -1) & lc.sum_to(1, 3)), ValueError, "at least"),
        (lambda: lc.dirichlet("x", lc.bounded(3, 0) & lc.sum_to(2, 3)), ValueError, "sum to 1"),
        (lambda: lc.dirichlet("x", lc.simplex(3), 0.0), ValueError, "`concentration`"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(prior, error, text):
    with pytest.raises(error, match=text):
        handlers.seed(prior, 0)()


def observed(prior, size):
    y = np.random.default_rng(size).normal(0.2, 0.5, size)
    return lambda: numpyro.sample("y", dist.Normal(prior(), 0.8), obs=y), y


def fitted(model):
    fit = lc.fit(0, model, progress_bar=False)
    assert fit.converged
    return {name: np.asarray(x) for name, x in fit.get_samples().items()}


def one_sign_in_a_sum():
    G = np.eye(4)[:1]
    build = lambda: lc.sum_to_zero(4) & lc.inequality(G, lower=0)  # noqa: E731
    return CASES["order"]._replace(build=build, G=G, h=np.zeros(1), A=np.ones((1, 4)))


@SLOW
@pytest.mark.parametrize(
    "found",
    [random_case(2, 3, 6, 0), random_case(3, 5, 6, 1), one_sign_in_a_sum()],
    ids=["centre inside", "centre outside", "some untouched"],
)
def test_the_posterior_is_the_free_one_restricted_to_the_set(found):
    """The reference draws the scales and the coefficients together, and rejects them together."""
    rng, count, size = np.random.default_rng(0), 1_000_000, found.G.shape[1]
    tau = abs(rng.standard_t(5, count))
    sds = tau[:, None] * np.sqrt(4 / rng.chisquare(4, (count, size)))
    free = sds * rng.normal(size=sds.shape)
    for a in found.A:
        free -= sds**2 * a * ((free @ a) / (sds**2 @ a**2))[:, None]
    rows = found.build()
    model, y = observed(lambda: lc.student_t("x", rows, df=4, global_df=5, compensate=False), size)
    kept = inside(found, free) & (rng.exponential(size=count) > ((free - y) ** 2).sum(1) / 1.28)
    draws = fitted(model)
    assert_same_law(draws["x"], free[kept][:20_000])
    assert_same_law(np.log(draws["x_tau"]), np.log(tau[kept][:20_000]))


@SLOW
def test_a_walks_posterior_is_the_free_one_restricted_to_the_set():
    def walk(points):
        return lc.random_walk("x", points, scale=numpyro.sample("tau", dist.HalfNormal(1.0)))

    free = drawn(lambda: walk(4), 500_000)
    rows = lc.inequality(steps(4), lower=0.1)
    model, y = observed(lambda: walk(rows), 4)
    kept = np.random.default_rng(0).exponential(size=500_000) > ((free["x"] - y) ** 2).sum(1) / 1.28
    kept &= (np.diff(free["x"]) >= 0.1).all(1)
    draws = fitted(model)
    assert_same_law(draws["x"], free["x"][kept])
    assert_same_law(draws["tau"], free["tau"][kept])


@SLOW
def test_calibration_of_signs_an_order_and_a_simplex():
    def model(y=None):
        tau = dist.LogNormal(0, 0.5)
        parts = [
            lc.student_t("signs", lc.bounded(2, lower=[0, -np.inf]), tau=0.5, df=8),
            lc.hierarchical_ridge("order", lc.sum_to_zero(3) & lc.ordered(3), scale_prior=tau),
            lc.dirichlet("weights", lc.simplex(3), numpyro.sample("alpha", tau)),
        ]
        numpyro.sample("y", dist.Normal(jnp.concatenate(parts), 0.5), obs=y)

    options = {"num_replicates": 100, "num_warmup": 150, "num_samples": 100}
    assert lc.sbc(jax.random.key(0), model, progress_bar=False, **options).passed


@SLOW
def test_the_monotone_prior_is_in_order_with_a_half_horseshoe_on_its_steps():
    found = drawn(lambda: monotone("x", lc.sum_to_zero(4), decreasing=True))
    assert (np.diff(found["x"]) <= 0).all()
    assert (lc.sum_to_zero(4)(found["x"])).all()
    standard = -np.diff(found["x"]) / found["x_steps_lambda"] / found["x_steps_tau"][:, None]
    assert stats.kstest(standard[:, 1], stats.halfnorm.cdf)[1] > 1e-3
    value = np.float32([-1, 0, 1])
    model = handlers.do(lambda: monotone("x", lc.sum_to_zero(3)), {"x": value})
    np.testing.assert_array_equal(jax.jit(lambda: handlers.seed(model, 0)())(), value)
