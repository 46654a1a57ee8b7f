"""Slopes through transforms in any units, and answers where a parameter has a formula."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import numpyro_lincon as lc
from tests.fit.results.made_up import fit_near

RNG, N = np.random.default_rng(0), 30
UNIT = np.append([0.0, 0.5], RNG.uniform(size=N - 2))
DATA = pd.DataFrame({"x": UNIT, "z": RNG.normal(size=N), "a": np.resize(list("pq"), N)})
DATA["y"], DATA["n"] = RNG.poisson(2, N), 9
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("log(x)", 10 ** (30 * UNIT - 20), lambda x: 1 / x),
        ("log1p(x)", 1e12 * UNIT, lambda x: 1 / (1 + x)),
        pytest.param("I(x^1.5)", 1e-9 * UNIT, lambda x: 1.5 * x**0.5, marks=SLOW),
        pytest.param("I((x - 1.7e9)^2)", 1.7e9 + 60 * UNIT, lambda x: 2 * (x - 1.7e9), marks=SLOW),
        pytest.param("log(x - z)", DATA.z + 1e-6 + UNIT, lambda x: 1 / (x - DATA.z), marks=SLOW),
        pytest.param("log(x)", 1e6 + UNIT, lambda x: 1 / x, marks=SLOW),
        pytest.param("abs(x - 0.5)", UNIT, lambda x: np.sign(x - 0.5), marks=SLOW),
    ],
)
def test_a_slope_needs_no_units_and_no_room_beyond_the_data(term, x, derivative):
    fit = fit_near(lc.Regression(f"y ~ {term}", DATA.assign(x=x, y=DATA.y + 1e9)))
    expected = fit.get_samples()[term] * np.mean(derivative(x))
    np.testing.assert_allclose(fit.slope("x").draws[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize("term", ["sqrt(x)", pytest.param("I(x >= 0.5)", marks=SLOW)])
def test_a_slope_that_does_not_exist_is_refused(term):
    with pytest.raises(ValueError, match=r"no finite derivative in 'x' where that is 0(\.5)?,"):
        fit_near(lc.Regression(f"y ~ {term}", DATA)).slope("x")


@cache
def inflated():
    formulas = ["y ~ x + offset(log(x + 1))", "zero ~ x + z + a"]
    return fit_near(lc.Regression(formulas, DATA, family="zero_inflated_poisson"))


def rate_and_zero(rows):
    s = {name: x.astype(float) for name, x in inflated().get_samples().items()}
    x, z = rows.x.to_numpy()[:, None], rows.z.to_numpy()[:, None]
    logit = s["zero_intercept"] + s["zero_x"] * x + s["zero_z"] * z
    logit += s["zero_a"][:, rows.a.map("pq".index)].T
    return np.exp(s["intercept"] + s["x"] * x) * (x + 1), expit(logit)


def assert_close(summary, *columns):
    np.testing.assert_allclose(summary.draws.T, columns, rtol=1e-4, atol=1e-5)


def test_the_mean_moves_with_a_parameters_formula():
    fit, s = inflated(), inflated().get_samples()
    each = [rate_and_zero(DATA.assign(a=a)) for a in "pq"]
    assert_close(fit.effect("a"), *((rate * (1 - zero)).mean(0) for rate, zero in each))
    assert_close(fit.effect("a", parameter="zero"), *(zero.mean(0) for _, zero in each))
    odds = fit.effect("a", parameter="zero", scale="link").differences()
    assert_close(odds, s["zero_a"] @ [-1, 1])
    rate, zero = rate_and_zero(DATA)
    mean = rate * (1 - zero)
    relative = s["x"] + 1 / (UNIT[:, None] + 1) - zero * s["zero_x"]
    assert_close(fit.slope("x"), (mean * relative).mean(0))
    residual = (mean * (1 + zero * rate)).mean(0)
    assert_close(fit.r2(), 1 / (1 + residual / mean.var(0, ddof=1)))


@SLOW
def test_each_formula_has_its_terms_in_the_anova_and_is_replicated():
    fit = inflated()
    assert list(fit.anova()) == ["x", "zero_x", "zero_z", "zero_a"]
    expected = abs(fit.get_samples()["zero_z"]) * DATA.z.std(ddof=0)
    np.testing.assert_allclose(fit.anova().draws[:, 2], expected, atol=1e-5)
    rate, zero = rate_and_zero(DATA)
    zeros = (zero + (1 - zero) * np.exp(-rate)).mean(1).sum()
    assert fit.plot_replicates().axes[0].lines[0].get_ydata()[0] == pytest.approx(zeros, abs=0.5)


def test_an_identity_link_gives_no_shortcut_where_the_mean_is_another(x64):
    model = lc.Regression(["y ~ x", "sigma ~ z"], DATA.assign(y=DATA.y + 1), family="lognormal")
    fit = fit_near(model, sd=0.05)
    s = fit.get_samples()
    sigma = np.exp(s["sigma_intercept"] + s["sigma_z"] * DATA.z.to_numpy()[:, None])
    means = [np.exp(s["intercept"] + s["x"] * x + sigma**2 / 2).mean(0) for x in (0, 1)]
    assert_close(fit.effect("x", at={"x": [0, 1]}), *means)
    assert fit.effect("x", scale="link").plot().axes[0].get_ylabel() == "linear predictor of y"


@SLOW
def test_r2_says_where_the_variance_is_infinite():
    fit = fit_near(lc.Regression("y ~ x", DATA, family="student_t"), sd=1.0)
    with pytest.warns(UserWarning, match="no finite variance in"):
        found = fit.r2().draws[:, 0]
    np.testing.assert_array_equal(found == 0, fit.get_samples()["df"] <= 2)


OWN = lc.Family(lambda mu, k: dist.Gamma(k, k / mu), link="log", parameters={"k": dist.Gamma(5)})


@SLOW
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("Surv(y + 1, z > 0)", "weibull"),
        ("y | se(x + 0.5)", "gaussian"),
        ("y | trials(n)", "beta_binomial"),
        ("y", "hurdle_negative_binomial"),
        ("y", "hurdle_lognormal"),
        ("y + 1", OWN),
    ],
)
def test_r2_and_slopes_agree_with_predictions(response, family):
    fit = fit_near(lc.Regression(f"{response} ~ x", DATA, family=family), sd=1e-4, count=2000)
    drawn = fit.predict(0)
    name = next(name for name in drawn if f"{name}_mean" in drawn)
    explained, found = drawn[f"{name}_mean"].var(1, ddof=1).mean(), fit.r2().draws.mean()
    assert explained * (1 / found - 1) == pytest.approx(drawn[name].var(0).mean(), rel=0.1)
    ends = [fit.average(DATA.assign(x=DATA.x + step)).draws for step in (-1e-4, 1e-4)]
    np.testing.assert_allclose(fit.slope("x").draws, (ends[1] - ends[0]) / 2e-4, rtol=1e-5)
