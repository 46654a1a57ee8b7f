"""A parameter that `condition` holds is no data, and data that it supplies are."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.handlers import condition

import numpyro_lincon as lc
from tests.fit.results.made_up import around, fit_of
from tests.helpers import assert_moments

Y, GROUP = np.linspace(-1, 1, 6), np.arange(6) % 2
DRAWS = {"a": around(0.0, 0.1), "tau": around(1.0, 0.1, seed=1)}
HELD = {"u": np.array([-1.0, 1.0]), "sigma": 0.5}


def model(y=None):
    a, tau = sample("a", dist.Normal()), sample("tau", dist.HalfNormal())
    u = sample("u", dist.Normal(0, tau).expand([2]))
    sample("y", dist.Normal(a + u[GROUP], sample("sigma", dist.HalfNormal())), obs=y)


def data_of(fit):
    found = fit.to_arviz()
    assert set(found.log_likelihood.data_vars) == set(found.observed_data.data_vars)
    return set(found.log_likelihood.data_vars)


def test_held_parameters_are_neither_data_nor_drawn():
    fit = fit_of(lc.start_at(condition(model, HELD), {"a": 0.0}), DRAWS, Y)
    assert data_of(fit) == {"y"}
    found = fit.predict(0)
    assert (found["sigma"] == 0.5).all()
    assert (found["u"] == HELD["u"]).all()
    assert_moments(found["y"], HELD["u"][GROUP], 0.26)
    assert fit.plot_replicates().axes[0].get_xlabel() == "y"


def test_data_that_condition_supplies_stay_data():
    def two_studies(y=None):
        a = sample("a", dist.Normal())
        sample("other", dist.Normal(a).expand([3]))
        x = sample("x", dist.Normal().expand([6]))
        sample("y", dist.Normal(a * x, sample("sigma", dist.HalfNormal())), obs=y)

    given, draws = {"other": Y[:3], "x": Y, "sigma": 2.0}, {"a": DRAWS["a"]}
    assert data_of(fit_of(condition(two_studies, given), draws, Y)) == {"other", "x", "y"}
    by_function = condition(two_studies, condition_fn=lambda s: {**given, "y": Y}.get(s["name"]))
    assert data_of(fit_of(by_function, draws)) == {"other", "x", "y"}


@pytest.mark.slow
def test_a_formula_keeps_its_held_terms():
    rows = {"y": Y + GROUP, "x": Y**2, "g": list("pqrpqr"), "h": list("ssttuu")}
    held = {"sigma": 0.5, "x": 2.0, "g": np.array([1.0, -3, 2]), "1|h": np.array([1.0, 0, -1])}
    model = condition(lc.Regression("y ~ x + g + (1 | h)", rows), held)
    fit = lc.fit(0, model, progress_bar=False)
    assert data_of(fit) == {"y"}
    found = fit.predict(0, {"x": [3.0], "g": ["q"], "h": ["s"]})
    np.testing.assert_allclose(found["y_mean"][:, 0] - found["intercept"], 6 - 3 + 1, atol=1e-4)
    assert_moments(found["y"] - found["y_mean"], 0, 0.25)
    assert (found["x"] == 2).all()


@pytest.mark.slow
def test_a_formula_whose_response_is_conditioned_predicts_other_rows():
    model = condition(lc.Regression("y ~ x", {"y": Y[::-1], "x": Y}), {"y": Y, "sigma": 0.01})
    fit = lc.fit(0, model, progress_bar=False)
    assert data_of(fit) == {"y"}
    np.testing.assert_allclose(fit.predict(0, {"x": [2.0, 3]})["y"].mean(0), [2, 3], atol=0.01)
    np.testing.assert_allclose(fit.effect("x", at={"x": [2.0]}).draws.mean(), 2, atol=0.01)
    assert fit.plot_replicates().axes[0].get_xlabel() == "y"
