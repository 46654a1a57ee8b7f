"""impose="project" against u - V (A V)^-1 (A u - b), written out in NumPy."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, init_to_value
from numpyro.infer.util import initialize_model, log_density
from scipy import linalg, stats

import numpyro_lincon as lc
from tests.helpers import KEY, assert_moments, nuts, prior_draws, shapes, trace
from tests.priors.test_priors import PRIORS, slow_except
from tests.reference import CASES, case, parameters, two_way

W = np.array([2.0, 1.0, 0.0, 0.5, 3.0, 1.5])
IN_GROUP = np.eye(2)[[0, 1, 0, 1, 1, 0]].T
ROW = np.array([1.0, -2.0, 0.0, 0.0, 1.0, 4.0])
CELLS = lc.Factor(list("xxxxyyy")).cross(lc.Factor([1, 1, 2, 3, 1, 2, 2]))

# Each has the constraint, independent rows of A, b, and the transpose of V.
WEIGHTED = {
    "groups": lambda w=W: (
        lc.sum_to([1.0, -2.0], 6, groups=IN_GROUP[1], weights=w),
        IN_GROUP * W,
        [1.0, -2.0],
        IN_GROUP,
    ),
    "with a row": lambda w=W: (
        lc.sum_to_zero(6, weights=w) & lc.linear(ROW, 1.0),
        np.stack([W, ROW]),
        [0.0, 1.0],
        np.stack([np.ones(6), ROW]),
    ),
    "table": lambda: (
        CELLS.constraint(weighted=True),
        two_way(2, 3) * CELLS.counts.ravel(),
        np.zeros(4),
        two_way(2, 3),
    ),
}


def projection(name):
    """The constraint, and the matrix and the offset that take u to beta."""
    if name in WEIGHTED:
        constraint, A, b, directions = WEIGHTED[name]()
    else:
        constraint, A, b = case(name)
        directions = np.ones_like(A) if name == "weighted" else A
    gain = directions.T @ np.linalg.inv(A @ directions.T)
    return constraint, np.eye(A.shape[1]) - gain @ A, gain @ b


def ridge_on(constraint, loc, scale, **options):
    loc, scale = loc.reshape(constraint.shape), scale.reshape(constraint.shape)
    options |= {"loc": loc, "scale": scale, "compensate": False, "impose": "project"}
    return partial(lc.ridge, "beta", constraint, **options)


def projected_density(matrix, offset, loc, covariance, x):
    basis = linalg.orth(matrix, 1e-9).T
    root = basis @ matrix
    law = stats.multivariate_normal(root @ loc, root @ covariance @ root.T)
    return law.logpdf(basis @ (np.ravel(x) - offset))


@pytest.mark.parametrize("name", slow_except([*CASES, *WEIGHTED], "total", "two-way", *WEIGHTED))
def test_the_draw_is_the_formula(name, close):
    constraint, matrix, offset = projection(name)
    loc, scale = parameters(constraint)
    z = np.random.default_rng(1).normal(size=(20, len(loc)))

    def draw(z):
        sites = trace(handlers.substitute(ridge_on(constraint, loc, scale), {"beta_free_base": z}))
        beta = sites["beta"]["value"]
        return sites["beta_free"]["value"].ravel(), beta.ravel(), constraint(beta)

    free, beta, is_feasible = jax.device_get(jax.jit(jax.vmap(draw))(z))
    close(free, loc + scale * z)
    close(beta, free @ matrix.T + offset)
    assert is_feasible.all()


@pytest.mark.parametrize(
    "name", slow_except(["total", "weighted", "two-way", "dense", *WEIGHTED], "table")
)
def test_a_given_value_has_its_density_and_its_likeliest_source(name, close):
    constraint, matrix, offset = projection(name)
    loc, scale = parameters(constraint)
    model, covariance = ridge_on(constraint, loc, scale), np.diag(scale**2)
    x = matrix @ parameters(constraint, 1)[0] + offset

    @jax.jit
    def evaluate(value):
        density = log_density(handlers.condition(model, {"beta": value}), (), {}, {})[0]
        return density, trace(handlers.substitute(model, {"beta": value}))["beta_free"]["value"]

    density, free = evaluate(x.reshape(constraint.shape))
    close(density, projected_density(matrix, offset, loc, covariance, x))
    gain = covariance @ matrix.T @ np.linalg.pinv(matrix @ covariance @ matrix.T, 1e-12)
    close(free.ravel(), loc + gain @ (x - offset - matrix @ loc))


@pytest.mark.parametrize("name", slow_except(["groups", "with a row"], "with a row"))
def test_traced_weights(name, x64):
    constraint, matrix, offset = projection(name)
    loc, scale = parameters(constraint)

    @jax.jit
    def evaluate(weights):
        model = ridge_on(WEIGHTED[name](weights)[0], loc, scale)
        beta = handlers.substitute(model, {"beta_free_base": ROW})()
        return beta, log_density(handlers.condition(model, {"beta": beta}), (), {}, {})[0]

    beta, density = evaluate(W)
    np.testing.assert_allclose(beta, matrix @ (loc + scale * ROW) + offset, atol=1e-10)
    expected = projected_density(matrix, offset, loc, np.diag(scale**2), beta)
    np.testing.assert_allclose(density, expected, 1e-9)


@pytest.mark.parametrize("name", slow_except(PRIORS, "horseshoe"))
def test_every_prior_projects_its_own_compensated_draw(name, x64):
    prior, _, scales = PRIORS[name]
    sites = trace(partial(prior, "x", lc.sum_to_zero(3), impose="project"))
    v = {key[2:]: np.asarray(site["value"]) for key, site in sites.items()}
    np.testing.assert_allclose(v["free"], 1.5**0.5 * scales(v) * v["free_base"], 1e-9)
    np.testing.assert_allclose(v[""], v["free"] - v["free"].mean(), atol=1e-9)


@pytest.mark.slow
def test_an_empty_line_of_a_weighted_table_and_a_pinned_level():
    rows = lc.Factor(pd.Categorical(list("xxyyy"), list("xyz")), keep_unused=True)
    inner = lc.Factor([1, 2, 1, 2, 2])
    table = rows.cross(inner).constraint(weighted=True)
    assert table(prior_draws(partial(lc.ridge, "x", table, impose="project"), 50)["x"]).all()
    nested = lc.Factor([1, 1, 1, 2, 2]).within(rows).constraint(weighted=True)
    drawn = prior_draws(partial(lc.horseshoe, "x", nested, impose="project"), 5000)["x"]
    assert nested(drawn).all()
    assert (drawn[:, 0] == 0).all()


def test_each_total_of_a_batch_and_each_centred_site_has_its_own_draw():
    model = partial(lc.ridge, "x", lc.sum_to(np.array([1.0, 2.0]), 3), impose="project")
    assert shapes(model) == {"x": (2, 3), "x_free": (2, 3), "x_free_base": (2, 3)}
    assert trace(partial(model, method="centered"))["x_free"]["type"] == "sample"


@pytest.mark.slow
def test_a_large_table_with_local_scales_needs_no_matrix():
    table = lc.sum_to_zero((300, 300))
    assert table(prior_draws(partial(lc.horseshoe, "x", table, impose="project"), 1)["x"]).all()


@pytest.mark.slow
def test_constrain_projects_a_multivariate_normal(x64):
    constraint, matrix, offset = projection("groups")
    covariance = 0.6 ** abs(np.subtract.outer(np.arange(6), np.arange(6)))

    def model():
        return numpyro.sample("beta", dist.MultivariateNormal(ROW, covariance))

    model = lc.constrain(model, {"beta": constraint}, impose="project", compensate=False)
    beta = prior_draws(model, 4000)["beta"]
    assert_moments(beta, matrix @ ROW + offset, np.diag(matrix @ covariance @ matrix.T))
    found = log_density(handlers.condition(model, {"beta": beta[0]}), (), {}, {})[0]
    np.testing.assert_allclose(found, projected_density(matrix, offset, ROW, covariance, beta[0]))


def test_constrain_passes_the_choice_to_a_prior_in_a_plate():
    def model():
        with numpyro.plate("levels", 4):
            numpyro.sample("beta", dist.Normal())

    options = {"prior": lc.horseshoe, "impose": "project"}
    assert shapes(lc.constrain(model, {"beta": lc.sum_to_zero(4)}, **options))["beta_free"] == (4,)


@pytest.mark.slow
def test_initial_values_and_draws_reach_the_coefficients():
    beta = np.array([[3.0, -1.0, -2.0]])
    model = partial(lc.horseshoe, "beta", lc.sum_to_zero(3), impose="project")
    strategy = init_to_value(values={"beta": beta[0]})
    start = initialize_model(KEY, model, init_strategy=strategy)
    np.testing.assert_allclose(start.postprocess_fn(start.param_info.z)["beta"], beta[0], 1e-4)
    np.testing.assert_array_equal(Predictive(model, {"beta": beta})(KEY)["beta"], beta)
    with pytest.raises(ValueError, match="do not satisfy"):
        Predictive(model, {"beta": beta + 1})(KEY)


def test_bad_requests():
    with pytest.raises(ValueError, match="`impose` must be one of"):
        lc.horseshoe("x", lc.sum_to_zero(3), impose="projection")
    contrast = lc.sum_to_zero(3, weights=[1, 1, -2])
    with pytest.raises(ValueError, match="add up to 0"):
        trace(partial(lc.ridge, "x", contrast, impose="project"))


def lone_outlier(y, prior):
    numpyro.sample("y", dist.Normal(numpyro.sample("alpha", dist.Normal(0, 5)) + prior(), 1), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fit", "adapt", "batch", "svi"])
def test_every_way_to_fit_reaches_the_exact_posterior(engine):
    constraint, matrix, offset = projection("groups")
    loc, scale = parameters(constraint)
    model = partial(lone_outlier, prior=ridge_on(constraint, loc, scale))
    prior_mean, prior = matrix @ loc + offset, matrix @ np.diag(scale**2) @ matrix.T
    gain = prior @ np.linalg.inv(prior + 25 + np.eye(6))
    mean, variance = prior_mean + gain @ (ROW - prior_mean), np.diag(prior - gain @ prior)
    if engine == "svi":
        result = lc.batch_svi(KEY, model, {"y": ROW[None]}, num_steps=4000, num_samples=4000)
        np.testing.assert_allclose(result.samples["beta"].reshape(-1, 6).mean(0), mean, atol=0.15)
        return
    if engine == "fit":
        draws = lc.fit(KEY, model, ROW, progress_bar=False).get_samples()
    elif engine == "adapt":
        draws = nuts(lc.adapt(KEY, model, ROW), ROW)
    else:
        draws = lc.batch_mcmc(
            KEY, model, {"y": ROW[None]}, num_warmup=500, num_samples=2000
        ).samples
    assert_moments(np.reshape(draws["beta"], (-1, 6)), mean, variance)
