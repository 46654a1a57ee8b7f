"""A regression's density over many rows, and against the closed form of a mixed model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._priors.handlers import total_density_only
from tests.helpers import prior_draws, trace
from tests.regression.frames import frame, latents, predictor_of, run

DATA = frame(90)
FOODS = pd.get_dummies(DATA.food).to_numpy(int)


@pytest.mark.parametrize("case", ["binomial k>2", "categorical food", "ordinal stars"])
def test_cells_with_many_trials_have_the_same_likelihood(case, x64):
    family, response = case.split()
    model = lc.Regression(f"{response} ~ x + b", DATA.assign(w=1e4), family=family, weights="w")

    @jax.jit
    def gap(values):
        merged, by_row = (run(m, values)[1][response] for m in (total_density_only(model), model))
        return merged - by_row.sum()

    near, far = latents(model), latents(model, 1)
    np.testing.assert_allclose(gap(near), gap(far | {"fixed_base": 10 * far["fixed_base"]}), 1e-9)


@pytest.mark.parametrize("mean", [30, 1e6])
def test_large_counts_keep_their_digits_in_the_negative_binomial(mean):
    y = np.random.default_rng(0).negative_binomial(3, 3 / (3 + mean), 500)
    model = total_density_only(lc.Regression("y ~ 1", {"y": y}, family="negative_binomial"))
    sizes = np.array([0.01, 2.9, 3.0, 3.1, 20])

    def total(size):
        return run(model, {"fixed_base": np.zeros(1), "concentration": size})[1]["y"]

    expected = stats.nbinom.logpmf(y[:, None], sizes, sizes / (sizes + y.mean())).sum(0)
    found = jax.jit(jax.vmap(total))(sizes)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=0.02, rtol=1e-5)


@pytest.mark.parametrize("case", ["gaussian y", "binomial k>2", "poisson k", "categorical food"])
def test_float32_keeps_the_differences_over_a_hundred_million_rows(case):
    family, response = case.split()
    model = lc.Regression(f"{response} ~ 1", DATA.assign(w=1e6), family=family, weights="w")

    def totals():
        def total(step):
            rates = np.log(FOODS.mean(0))
            best = {"categorical": np.array([[1, -1, 0], [1, 1, -2]]) @ rates / [2**0.5, 6**0.5]}
            z = (
                best.get(family, np.zeros(())).reshape(-1, 1)
                / model._specification.predictor.pool.basis.item()
            )
            values = {
                "fixed_base": (z if len(z) > 1 else z[0]) + step,
                "sigma": DATA.y.std(ddof=0) + step,
            }
            return sum(x.sum() for x in run(total_density_only(model), values)[1].values())

        return np.diff(jax.jit(jax.vmap(total))(np.linspace(-1e-4, 1e-4, 7)))

    with jax.enable_x64():
        exact = totals()
    assert 0.3 < abs(exact).max() < 300
    np.testing.assert_allclose(totals(), exact, atol=0.1)


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("y ~ x + (x | g)", {}),
        ("y ~ x + b + (x || g) + (1 | a)", {}),
        pytest.param("y ~ a + (x + z | g)", {}, marks=pytest.mark.slow),
        pytest.param("y ~ a + (a | g)", {}, marks=pytest.mark.slow),
        ("y ~ x + (x | g)", {"x": dist.Normal(1, 0.1), "g_corr": dist.LKJ(2, 3.0)}),
    ],
)
def test_group_terms_are_lme4s_given_their_scales(formula, priors, x64):
    """Groups are independent with the reported covariance, and the posterior is the usual one."""
    model = lc.Regression(formula, DATA, priors=priors)
    point, terms = latents(model), [term.label for term in model._specification.side.terms]
    normals = {name: x for name, x in point.items() if name.endswith("_base") or name in terms}
    start, unravel = ravel_pytree(normals)

    def parts(flat):
        sites, likelihood, prior = run(total_density_only(model), point | unravel(flat))
        reported = jnp.concatenate([sites[term].ravel() for term in terms])
        return (
            jnp.array([prior, prior + sum(x.sum() for x in likelihood.values())]),
            reported,
            sites,
        )

    @jax.jit
    def linearized(flat):
        slopes = jax.jacrev(lambda x: parts(x)[0])
        return (
            slopes(flat),
            jax.jacfwd(slopes)(flat),
            jax.jacfwd(lambda x: parts(x)[1])(flat),
            parts(flat),
        )

    slopes, curvatures, push, (_, at_start, sites) = jax.device_get(linearized(start))
    (mean, prior), (found_mean, found) = (
        (at_start - push @ np.linalg.solve(h, g), -push @ np.linalg.solve(h, push.T))
        for g, h in zip(slopes, curvatures, strict=True)
    )
    ends = np.cumsum([sites[term].size for term in terms])
    places = dict(zip(terms, np.split(np.arange(len(mean)), ends[:-1]), strict=True))
    effects = [term for term in terms if term.endswith("|g")]
    by_group = np.hstack([places[term].reshape(5, -1) for term in effects])
    sds = np.hstack([sites[f"{term}_tau"] for term in effects])
    expected = np.zeros_like(prior)
    for own in by_group:
        expected[np.ix_(own, own)] = np.outer(sds, sds) * sites.get("g_corr", np.eye(len(sds)))
    np.testing.assert_allclose(prior[by_group.ravel()], expected[by_group.ravel()], atol=1e-6)

    def rows(flat):
        return predictor_of({t: flat[places[t]].reshape(sites[t].shape) for t in terms}, DATA)

    design = np.transpose([rows(unit) for unit in np.eye(len(mean))])
    marginal = design @ prior @ design.T + sites["sigma"] ** 2 * np.eye(90)
    gain = np.linalg.solve(marginal, design @ prior).T
    np.testing.assert_allclose(found_mean, mean + gain @ (DATA.y - design @ mean), atol=1e-6)
    np.testing.assert_allclose(found, prior - gain @ design @ prior, atol=1e-5)


GRAPH = lc.Graph.from_neighbors(
    {k: [*v] for k, v in zip("FEDCBA", ["E", "FD", "EC", "DB", "CA", "B"], strict=True)}
)


def own_prior(name, constraint, *, scale=1.0):
    return lc.ridge(name, constraint, scale=scale / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        (
            "y ~ a*b + (x | g)",
            {"a": lc.horseshoe_plus, "b": own_prior, "a:b": lc.regularized_horseshoe},
        ),
        ("y ~ x + z + composition('otu_*') + (1 | g)", {"slopes": lc.lasso, "1|g": lc.horseshoe}),
        (
            "y ~ g + C(t)",
            {"g": partial(lc.bym2, graph=GRAPH), "t": partial(lc.random_walk, order=2)},
        ),
    ],
)
def test_priors_from_the_data_follow_the_units(formula, priors, x64):
    """With one key, the prior draws of the mean are the same in both units."""

    def means(data):
        model = lc.Regression(formula, data, priors=priors)
        model._specification.predictor.pool.basis = np.diag(
            np.linalg.norm(model._specification.predictor.pool.basis, axis=0)
        )
        model._specification.predictor.absorb_means()
        return prior_draws(partial(model, y=None), 3)["y_mean"]

    other = DATA.assign(
        y=1e4 * DATA.y + 5e6, x=1990 + DATA.x / 10, z=DATA.z * 300 + 1, t=DATA.t * 7
    )
    np.testing.assert_allclose((means(other) - 5e6) / 1e4, means(DATA), rtol=1e-6)


def test_a_given_scale_is_in_the_datas_units_and_equations_join_the_slopes_prior():
    priors = {"slopes": partial(lc.ridge, scale=0.01), "a": partial(lc.ridge, scale=7.0)}
    model = lc.Regression("y ~ x + z + n + a", DATA, priors=priors, constraints="x + z = 1")
    draws = prior_draws(model, 4000)
    np.testing.assert_allclose(draws["x"] + draws["z"], 1, atol=1e-5)
    np.testing.assert_allclose([draws["n"].std(), draws["a"].std()], [0.01, 7], rtol=0.06)


def test_a_map_orders_the_levels_and_keeps_areas_without_rows():
    model = lc.Regression("y ~ g", DATA, priors={"g": partial(lc.icar, graph=GRAPH)})
    draws = prior_draws(partial(model, {"g": ["F", "A"]}), 2)
    expected = draws["intercept"][:, None] + draws["g"][:, [0, 5]]
    np.testing.assert_allclose(draws["y_mean"], expected, atol=1e-4)


def own_population(name, constraint):
    return lc.hierarchical_ridge(name, constraint)


@pytest.mark.parametrize("priors", [{}, {"1|g": own_population}])
def test_a_new_group_is_one_more_from_the_population(priors):
    formula = "y ~ x + (1 | g)" if priors else "y ~ x + (x | g)"
    model = lc.Regression(formula, DATA, priors=priors)
    new, point = {"g": ["A", "new", "new", "other"], "x": [0.0, 0.0, 3.0, 0.0]}, latents(model)
    draws = prior_draws(partial(handlers.substitute(model, point), new), 6000)
    sites = {name: x[0] for name, x in draws.items()}
    sds = np.array([sites["1|g_tau"], sites.get("x|g_tau", 0)])
    rows = np.array([[1, 0], [1, 3]])
    expected = np.diag([0, 0, 0, sds[0] ** 2])
    expected[1:3, 1:3] = rows @ (np.outer(sds, sds) * sites.get("g_corr", np.eye(2))) @ rows.T

    structure, predictor = model._specification.sides, model._specification.predictor
    design = structure.design(structure.read(new))
    keys = jax.random.split(jax.random.key(1), 6000)
    in_numpy = predictor.linear(predictor.coefficients(draws, design, rng_key=keys), design)
    centre = sites["intercept"] + sites["x"] * np.array(new["x"]) + [sites["1|g"][0], 0, 0, 0]
    for means in (draws["y_mean"], in_numpy):
        np.testing.assert_allclose(means.mean(0), centre, atol=0.06 * expected.max() ** 0.5)
        np.testing.assert_allclose(np.cov(means.T), expected, atol=0.08 * expected.max())


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
def test_a_handler_that_holds_a_term_changes_the_mean(handler):
    model = lc.Regression("y ~ x*a + (1 | g)", DATA)
    held = {"x": 2.0, "a": np.array([1.0, 2.0, -3.0]), "1|g": np.arange(5.0)}
    draws = prior_draws(partial(total_density_only(handler(model, held)), y=None), 1)
    expected = predictor_of({name: x[0] for name, x in draws.items()} | held, DATA)
    np.testing.assert_allclose(draws["y_mean"][0], expected, atol=2e-3)


def test_a_spread_that_is_worked_out_cannot_be_held():
    model = handlers.condition(lc.Regression("y ~ (x | g)", DATA), {"1|g_tau": 1.0})
    with pytest.raises(ValueError, match=r"hold '1\|g_tau', but it is worked out"):
        jax.eval_shape(lambda: trace(model) and None)
