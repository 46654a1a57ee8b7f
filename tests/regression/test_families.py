"""What every family must do, for each case of grid.py."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy.special import expit

import numpyro_lincon as lc
from numpyro_lincon._priors.handlers import total_density_only
from numpyro_lincon._regression import families
from tests.fit.results.made_up import fit_near
from tests.helpers import KEY, prior_draws, standard_error, trace
from tests.regression.frames import frame, latents, predictor_of, run
from tests.regression.grid import ADDITIONS, CASES, FAMILIES, FOODS, STARS, slow_but

ROWS = frame(90)[["a", "b", "x", "z", "n", "w"]].assign(
    x=lambda d: d.x - 7, z=lambda d: np.sign(d.z + 3), s=lambda d: d.n / 16, o=lambda d: d.n % 2 / 4
)
SLOPE = 0.25


def table(case, rows=ROWS):
    return case.simulate((0.3 + SLOPE * rows.x - SLOPE * rows.z).to_numpy(), rows)


def label_of(model):
    return model._specification.response.label


def law_at(case, sites, data, offset=0.0):
    """SciPy's law, from the reported sites alone. A parameter may have a formula."""
    sites = {name: np.asarray(x, float) for name, x in sites.items()}
    parameters = dict(sites)
    for name in set(case.parameters) - sites.keys():
        own = {n.removeprefix(f"{name}_"): x for n, x in sites.items() if n.startswith(f"{name}_")}
        parameters[name] = (expit if name == "zero" else np.exp)(predictor_of(own, data))
    columns = {name: data[name].to_numpy() for name in data}
    return case.law(predictor_of(sites, data) + offset, parameters, columns)


def assert_scipys(case, model, data, offset, dtype):
    """Check each row's density, the merged one with a known and a traced response, and the mean.

    Merged rows may leave out a constant, so their totals are compared between two points.
    """
    label, merged = label_of(model), total_density_only(model)

    @jax.jit
    def evaluate(values, y):
        def totals(values):
            each = [run(merged, values, **given)[1].values() for given in ({}, {"y": y})]
            return jnp.array([sum(x.sum() for x in total) for total in each])

        sites, by_row, _ = run(model, values)
        new_rows = trace(handlers.substitute(model, values), data[::-1])
        return sites, by_row[label], totals(values), new_rows[f"{label}_mean"]["value"][::-1]

    gaps, tolerance = [], 1e-6 if dtype is np.float64 else 3e-4
    for seed in range(2):
        found = evaluate(latents(model, seed), model._specification.response.values)
        sites, by_row, totals, mean = jax.device_get(found)
        law = law_at(case, sites, data, offset)
        expected = data.w * law.log_density(data)
        np.testing.assert_allclose(by_row, expected, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(mean, law.mean, rtol=tolerance, atol=tolerance / 100)
        np.testing.assert_allclose(sites["x"] + sites["z"], 0, atol=1e-5)
        gaps.append(totals - expected.sum())
    np.testing.assert_allclose(*gaps, atol=0.05 * tolerance * abs(expected).sum())


def check_density(case, dtype, *formulas):
    """A pickled model with weights, an offset, groups and an equation."""
    data, has_offset = table(case), case.family != "categorical"
    terms = "x + z + b + (1 | a)" + " + offset(o)" * has_offset
    model = case.model(terms, data, *formulas, weights="w", constraints="x + z = 0")
    assert len(model._specification.predictor.distinct) < 60
    offset = data.o.to_numpy() if has_offset else 0.0
    assert_scipys(case, pickle.loads(pickle.dumps(model)), data, offset, dtype)


def test_the_grid_has_every_family():
    assert FAMILIES.keys() == families.FAMILIES.keys()


@pytest.mark.parametrize("name", slow_but(FAMILIES | ADDITIONS, CASES))
def test_the_density_and_the_mean_are_scipys(name):
    check_density(CASES[name], np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_they_are_in_float64_too(name, x64):
    check_density(CASES[name], np.float64)


@pytest.mark.parametrize(
    "name", slow_but(["hurdle_gamma"], [name for name in CASES if CASES[name].parameters])
)
def test_each_parameter_may_have_a_formula(name):
    case = CASES[name]
    check_density(case, np.float32, *(f"{parameter} ~ x + b" for parameter in case.parameters))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_far_in_the_tails_the_density_is_scipys_and_has_a_gradient(name):
    case = CASES[name]
    data = table(case)
    model = case.model("z", data)
    slopes = case.far * (np.array([-1.0, 0, 1]) if case.family == "categorical" else 1.0)
    held = handlers.condition(model, {"z": slopes})

    def total(values):
        sites, by_row, _ = run(held, values)
        return by_row[label_of(model)].sum(), (sites, by_row[label_of(model)])

    gradient, (sites, found) = jax.jit(jax.grad(total, has_aux=True))(latents(model))
    expected = law_at(case, sites | {"z": slopes}, data).log_density(data)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=3e-4)
    assert all(np.isfinite(x).all() for x in gradient.values())


@pytest.mark.parametrize("name", CASES)
def test_weights_give_the_priors_of_the_repeated_rows(name):
    case = CASES[name]
    data = table(case)
    weighted = case.model("x + (1 | a)", data, weights="w")
    repeated = case.model("x + (1 | a)", data.loc[data.index.repeat(data.w)])
    assert str(weighted).splitlines()[2:] == str(repeated).splitlines()[2:]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_units])
def test_the_default_priors_follow_the_units(name, x64):
    """With one key, the prior draws of the response are the same in both units."""
    case, data = CASES[name], table(CASES[name])

    def draws(data):
        model = case.model("x", data)
        # The basis is settled only up to a rotation, which would change the draws of one key.
        pool = model._specification.predictor.pool
        pool.basis = np.linalg.cholesky(pool.basis.T @ pool.basis).T
        return prior_draws(partial(model, y=None), 5)[label_of(model)]

    other = data.assign(y=1e4 * data.y, s=1e4 * data.s, x=1990 + data.x / 10)
    np.testing.assert_allclose(draws(other) / 1e4, draws(data), rtol=1e-6)


def with_groups(case):
    data = table(case).assign(w=lambda d: 1 * (d.w > 0))
    return case.model("x + z + (1 | a)", data, weights="w", constraints="x + z = 0"), data


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES | ADDITIONS)
def test_a_stored_fit_has_scipys_terms_for_loo_and_draws_about_its_mean(name):
    model, data = with_groups(CASES[name])
    fit, label = pickle.loads(pickle.dumps(fit_near(model, sd=0.05))), label_of(model)
    law = law_at(CASES[name], {site: x[0] for site, x in fit.get_samples().items()}, data)
    terms = fit.to_arviz().log_likelihood[label].to_numpy()[0, 0]
    np.testing.assert_allclose(terms, law.log_density(data)[data.w > 0], rtol=3e-4, atol=3e-4)
    predicted = fit.predict(1, data)
    drawn, mean = predicted[label], predicted[f"{label}_mean"]
    np.testing.assert_allclose(mean[0], law.mean, rtol=3e-4, atol=1e-5)
    if mean.ndim == 3:
        drawn = drawn[..., None] == (STARS if name == "ordinal" else np.arange(len(FOODS)))
    if name == "student_t":
        drawn, mean = drawn > mean, 0.5
    errors = (drawn - mean).mean(1)
    np.testing.assert_array_less(abs(errors.mean(0)), 4.5 * errors.std(0) / len(errors) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hurdle_poisson", "weibull_surv", "own"])
def test_svi_and_a_batch_find_the_truth(name):
    """Any case may be named here. Each takes long to compile, so these stand for the others.

    All that they ask of a family is its density, which is checked above with a traced response
    too. test_fits.py fits every family by NUTS.
    """
    case = CASES[name]
    model, _ = with_groups(case)
    draws = lc.fit(0, model, method="svi", progress_bar=False).get_samples()
    truth = {parameter: case.truth[parameter] for parameter in case.parameters}
    truth["x"] = SLOPE * (np.array([-0.5, 0, 0.5]) if name == "categorical" else 1)
    for site, value in truth.items():
        np.testing.assert_array_less(abs(draws[site].mean(0) - value), 4 * draws[site].std(0))

    options = {"num_warmup": 150, "num_samples": 300, "progress_bar": False}
    responses = {"y": model._specification.response.values[None]}
    batch = lc.batch_mcmc(KEY, model, responses, summarize=lambda x: x["x"], **options)
    slopes = batch.summary[0].reshape(-1, *draws["x"].shape[1:])
    gap = abs(slopes.mean(0) - draws["x"].mean(0))
    np.testing.assert_array_less(gap, 0.1 * slopes.std(0) + 4.5 * standard_error(slopes))


@pytest.mark.parametrize(
    ("family", "response", "message"),
    [
        ("hurdle_gamma", "x", "'x' is negative in .* from zero up"),
        ("hurdle_poisson", "s", "'s' must hold counts"),
        ("zero_inflated_poisson", "I(0 * n)", "is 0 in every row"),
        ("hurdle_lognormal", "w | cens(z)", "censored, which .* does not allow"),
        ("beta_binomial", "b", 'no row with several trials.*"binomial"'),
    ],
)
def test_a_response_that_does_not_suit_is_refused(family, response, message):
    with pytest.raises(ValueError, match=message):
        lc.Regression(f"{response} ~ a", ROWS, family=family)
