"""Formulas agree with R on real data, and work with every way to fit."""

import pickle
from functools import cache, partial

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import numpyro_lincon as lc
from tests.helpers import KEY, assert_same_mean, nuts
from tests.regression import textbook
from tests.regression.frames import frame, predictor_of

DATA = frame(120).assign(y=lambda d: d.y + d.x * (d.b == "u") + 3 * (d.g == "E"))


@cache
def fitted(name):
    return lc.fit(0, textbook.model(name), progress_bar=False)


@pytest.fixture(scope="module")
def fit():
    return lc.fit(0, lc.Regression("y ~ x*b + (1 | g)", DATA), progress_bar=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in textbook.CASES if name != "aggression"])
def test_a_textbook_fit_converges_and_agrees_with_r(name):
    assert fitted(name).converged
    assert fitted(name).diagnostics["divergences"] == 0
    assert textbook.disagreements(name, fitted(name)) == []


@pytest.mark.slow
def test_published_estimates():
    """Nerlove's cost function, Agresti's alligators, and lme4's sleep study."""
    costs, sleep = fitted("electricity").get_samples(), fitted("sleep").get_samples()
    for draws, mean, sd in [
        (costs["log(output)"], 0.721, 0.017),
        (costs["log(labor)"], 0.594, 0.205),
        (costs["log(capital)"], -0.008, 0.191),
        (sleep["intercept"], 251.4, 6.8),
        (sleep["Days"], 10.47, 1.55),
    ]:
        assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
        assert 0.95 < draws.std() / sd < 1.2
    total = costs["log(labor)"] + costs["log(capital)"] + costs["log(fuel)"]
    np.testing.assert_allclose(total, 1, atol=1e-6)

    alligators = fitted("alligators")
    invert, fish = map(alligators.model.categories.index, ("invert", "fish"))
    large, small = np.moveaxis(alligators.get_samples()["size"], 1, 0)
    log_odds = (small - large)[:, invert] - (small - large)[:, fish]
    assert log_odds.mean() == pytest.approx(1.458, abs=0.25 * float(log_odds.std()))


def test_a_loaded_fit_predicts_from_its_reported_terms(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    found, draws = loaded.predict(1, DATA.iloc[:, ::-1].assign(y=np.nan)), fit.get_samples()
    expected = predictor_of({name: x[7] for name, x in draws.items()}, DATA)
    assert fit.converged
    np.testing.assert_allclose(found["y_mean"][7], expected, rtol=1e-4)
    noise = (found["y"] - found["y_mean"]) / draws["sigma"][:, None]
    np.testing.assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.01)


def test_numpyros_own_tools_see_the_users_rows(fit):
    """They need no more than the sites that a summary shows."""
    named = ["intercept", "x", "b", "x:b", "1|g", "sigma"]
    draws = {name: x[:3] for name, x in fit.get_samples().items()}
    mean = predictor_of({name: x[2] for name, x in draws.items()}, DATA)
    pointwise = log_likelihood(fit.model, draws)["y"]
    np.testing.assert_allclose(
        pointwise[2], stats.norm.logpdf(DATA.y, mean, draws["sigma"][2]), 1e-4
    )
    predicted = Predictive(fit.model, {name: draws[name] for name in named})(KEY, DATA)
    np.testing.assert_allclose(predicted["y_mean"][2], mean, rtol=1e-3)


@pytest.mark.slow
def test_numpyros_mcmc_and_svi_find_the_same_posterior(fit):
    draws, plain = fit.get_samples(), nuts(fit.model, target_accept_prob=0.95)
    approximate = lc.fit(0, fit.model, method="svi", progress_bar=False).get_samples()
    for name in ("intercept", "x", "x:b", "1|g", "1|g_tau", "sigma"):
        assert_same_mean(draws[name], plain[name])
        gap = abs(approximate[name].mean(0) - draws[name].mean(0))
        np.testing.assert_array_less(gap, 0.25 * draws[name].std(0))


@pytest.mark.slow
def test_a_batch_over_responses_matches_a_single_fit(fit):
    responses = np.stack([DATA.y, DATA.y + DATA.x])
    batch = lc.batch_mcmc(
        KEY,
        fit.model,
        {"y": responses},
        num_warmup=300,
        num_samples=1000,
        summarize=lambda x: x["x"],
        progress_bar=False,
    )
    assert_same_mean(batch.summary[0].ravel(), fit.get_samples()["x"])
    assert_same_mean(batch.summary[1].ravel() - 1, fit.get_samples()["x"])


@pytest.mark.slow
def test_a_model_with_groups_is_calibrated():
    model = lc.Regression("y ~ z + (1 | a)", DATA.head(20))
    options = {"num_replicates": 80, "num_warmup": 150, "num_samples": 150, "progress_bar": False}
    sites = ["intercept", "z", "1|a", "1|a_tau"]
    found = lc.sbc(KEY, model, {"y": None}, sites=sites, **options)
    assert found.passed


@pytest.mark.slow
def test_integer_categories_are_drawn_as_themselves_and_can_be_passed_back():
    model = lc.Regression("stars ~ x", DATA, family="ordinal")
    drawn = jax.jit(Predictive(partial(model, y=None), num_samples=20))(KEY)
    assert set(np.unique(drawn["stars"])) == {1, 2, 4, 5} == set(model.categories)
    last = {name: x[-1:] for name, x in drawn.items() if name != "stars"}
    found = log_likelihood(model, last, y=np.asarray(drawn["stars"][-1]))["stars"][0]
    positions = np.searchsorted(model.categories, drawn["stars"][-1])
    np.testing.assert_allclose(
        np.exp(found), drawn["stars_mean"][-1, np.arange(120), positions], atol=1e-5
    )
