"""A walk over a factor goes on to later levels, and refuses any other new one."""

from functools import partial

import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import assert_mean, prior_draws

YEARS = np.array([2000, 2001, 2003, 2006, 2008])
DATA = pd.DataFrame({"t": YEARS.repeat(3), "a": list("pqr") * 5, "y": np.sin(np.arange(15.0))})
HELD = np.array([-2.0, -1, 0, 1, 2])


def walking(formula="y ~ C(t)", data=DATA, term="t", constraints=None, **options):
    priors = {term: partial(lc.random_walk, **options)}
    return lc.Regression(formula, data, priors=priors, constraints=constraints)


def forecasts(model, times, term="t"):
    """Draws of the mean, given a walk whose last value is 2, and which last rose by 1."""
    held = handlers.condition(model, {term: HELD, "intercept": 0.0, f"{term}_tau": 0.5})
    return prior_draws(partial(held, {"t": times}), 4000)["y_mean"].astype(float)


def assert_law(draws, mean, covariance):
    assert_mean(draws, mean)
    centred = draws - mean
    assert_mean(
        (centred[:, :, None] * centred[:, None]).reshape(len(draws), -1), covariance.ravel()
    )


@pytest.mark.parametrize(("formula", "term"), [("y ~ C(t)", "t"), ("y ~ (1 | t)", "1|t")])
def test_a_walk_of_order_1_spreads_with_the_time_ahead(formula, term):
    model = walking(formula, term=term, standardize=False)
    found = forecasts(model, [2015, 2003, 2008.5, 2015], term)
    np.testing.assert_array_equal(found[:, 0], found[:, 3])
    ahead = np.array([7, 0, 0.5]) / 2
    assert_law(found[:, :3], np.array([2, 0, 2]), 0.25 * np.minimum.outer(ahead, ahead))


@pytest.mark.slow
@pytest.mark.parametrize("asked", [[0, 1, 2, 3], [3], [1, 3]])
def test_a_walk_of_order_2_has_the_law_of_its_steps_whichever_are_asked_for(asked):
    found = forecasts(walking(order=2, standardize=False), 2010 + 2 * np.array(asked))
    root = 0.5 * np.linalg.matrix_power(np.tril(np.ones((4, 4))), 2)[asked]
    assert_law(found, 3.0 + np.array(asked), root @ root.T)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_dates_go_on_as_a_handwritten_walk_does(order):
    def day(years):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(np.asarray(years) - 2000, "D")

    model = walking(data=DATA.assign(t=day(DATA.t)), order=order, scale=0.5)
    found = prior_draws(partial(model, {"t": day([2006, 2008, 2010])}), 4000)["y_mean"]

    def handwritten():
        lc.random_walk("t", 5, order=order, scale=0.5, locations=np.append(YEARS, 2010))

    expected = prior_draws(lc.extend(handwritten, {"t": 1}), 4000)["t"]
    steps = [np.diff(x, order)[:, -1].std() for x in (found, expected)]
    assert steps[0] == pytest.approx(steps[1], rel=0.07)


@pytest.mark.parametrize(
    ("options", "time", "message"),
    [
        ({}, 1999, "only goes on after its last level, 2008"),
        ({}, 2002, "only goes on after"),
        ({}, "soon", "no place for 'soon'"),
        ({"locations": np.arange(5), "cyclic": True}, 2010, "Drop those rows"),
        ({"formula": "y ~ a * C(t)"}, 2010, "Drop those rows"),
        ({"data": DATA.astype({"t": str})}, "2010", "Drop those rows"),
        ({"constraints": "t[2000] <= t[2001]"}, 2010, "under inequalities"),
    ],
)
def test_a_level_that_is_no_later_place_on_an_open_walk_is_refused(options, time, message):
    with pytest.raises(ValueError, match=message):
        handlers.seed(walking(**options), 0)({"t": [time], "a": ["p"]})


@pytest.mark.slow
def test_a_fit_forecasts_in_predict_and_average():
    data = DATA.assign(y=0.5 * (DATA.t - 2000) + 0.3 * DATA.y)
    fit, later = lc.fit(0, walking(data=data, order=2), progress_bar=False), {"t": [2008, 2012]}
    predicted = fit.predict(1, later)["y_mean"]
    averaged = fit.average(later, by="t").draws
    np.testing.assert_allclose(averaged[:, 0], predicted[:, 0], rtol=1e-4)
    np.testing.assert_allclose(averaged.std(0), predicted.std(0), rtol=0.15)
    np.testing.assert_allclose([averaged.mean(0), predicted.mean(0)], [[4, 6]] * 2, atol=0.4)


@pytest.mark.slow
def test_a_predictor_of_ones_own_forecasts_beside_a_smooth():
    priors = {"t": partial(lc.random_walk, standardize=False)}
    predictor = lc.Predictor("~ C(t) + s(y, k=4)", DATA, priors=priors)

    def model():
        numpyro.deterministic("mean", predictor({"t": [2008, 2016], "y": [3.0, 3.0]}))

    found = prior_draws(handlers.condition(model, {"t_tau": 0.5}), 4000)["mean"]
    assert_law(np.diff(found).astype(float), np.zeros(1), np.ones((1, 1)))
