"""Paired comparisons."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import numpyro_lincon as lc
from tests.helpers import prior_draws

TEAMS, STRENGTHS = np.array([*"abcde"]), np.array([1.2, 0.3, 0.0, -0.5, -1.0])


def games(count):
    """The last team never plays at home."""
    rng = np.random.default_rng(0)
    home = rng.integers(0, 4, count)
    away = (home + rng.integers(1, 5, count)) % 5
    won = rng.random(count) < expit(0.3 + STRENGTHS[home] - STRENGTHS[away])
    return pd.DataFrame(
        {"home": TEAMS[home], "away": TEAMS[away], "won": won, "x": rng.random(count)}
    )


@pytest.mark.parametrize("formula", ["0 + versus(home, away)", "versus(home, away) * x"])
def test_the_mean_is_the_first_level_less_the_second_and_all_sum_to_zero(formula):
    data = games(40)
    model = pickle.loads(pickle.dumps(lc.Regression(f"won ~ {formula}", data, family="binomial")))
    draws = prior_draws(partial(model, data[::-1]), 3)
    signs = 1.0 * (data.home.to_numpy()[:, None] == TEAMS) - (
        data.away.to_numpy()[:, None] == TEAMS
    )
    eta = draws["versus"] @ signs.T
    if "x" in draws:
        eta += draws["intercept"][:, None]
        eta += (draws["x"][:, None] + draws["versus:x"] @ signs.T) * data.x.to_numpy()
    np.testing.assert_allclose(draws["won_mean"][:, ::-1], expit(eta), atol=1e-4)
    np.testing.assert_allclose(draws["versus"].sum(1), 0, atol=1e-4)


def test_bad_pairs_are_named():
    with pytest.raises(ValueError, match="two different columns"):
        lc.Regression("x ~ versus(home)", games(40))
    model = lc.Regression("x ~ versus(home, away)", games(40))
    with pytest.raises(ValueError, match=r"not fitted in 1 row.*'z'"):
        prior_draws(partial(model, {"home": ["a", "z"], "away": ["b", "a"]}), 1)


@pytest.mark.slow
def test_a_fit_is_bradley_and_terrys_maximum_likelihood():
    data = games(600)
    fit = lc.fit(
        0, lc.Regression("won ~ versus(home, away)", data, family="binomial"), progress_bar=False
    )
    signs = 1.0 * (data.home.to_numpy()[:, None] == TEAMS) - (
        data.away.to_numpy()[:, None] == TEAMS
    )
    columns, best = np.c_[np.ones(600), signs], np.zeros(6)
    for _ in range(10):
        mean = expit(columns @ best)
        covariance = np.linalg.pinv(columns.T * (mean * (1 - mean)) @ columns)
        best += covariance @ columns.T @ (data.won.to_numpy() - mean)
    found = fit.summary(["intercept", "versus"]).draws
    assert fit.converged
    np.testing.assert_array_less(abs(found.mean(0) - best), 0.25 * np.diag(covariance) ** 0.5)
    np.testing.assert_allclose(found.std(0), np.diag(covariance) ** 0.5, rtol=0.1)
    expected = (signs @ best[1:]).std()
    assert fit.anova()["versus"].mean == pytest.approx(expected, rel=0.05)
    assert fit.effect("home")["a"].mean > fit.effect("home")["d"].mean
