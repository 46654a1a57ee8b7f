"""A default prior never overrules the data, and is left alone where it does not."""

import pickle
import warnings
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import optimize, stats
from scipy.special import expit, log_softmax

import numpyro_lincon as lc
from numpyro_lincon._regression import far_from_priors
from tests.helpers import prior_draws
from tests.regression import textbook
from tests.regression.frames import frame


def ordinal_shares(eta, extra):
    below = expit(np.array([0, 1]) * np.exp(extra[0]) - eta[:, None])
    return np.diff(below, prepend=0, append=1)


def three_shares(eta, other):
    return np.exp(log_softmax(np.c_[0 * eta, other, eta], 1))


LAWS = {
    "gaussian": (lambda eta, e: stats.norm(eta, np.exp(e[0])), [0.0]),
    "student_t": (lambda eta, e: stats.t(np.exp(e[1]), eta, np.exp(e[0])), [0.0, 1.2]),
    "binomial": (lambda eta, e: stats.bernoulli(expit(eta)), []),
    "poisson": (lambda eta, e: stats.poisson(np.exp(eta)), []),
    "negative_binomial": (lambda eta, e: stats.nbinom(np.exp(e[0]), expit(e[0] - eta)), [1.0]),
    "gamma": (lambda eta, e: stats.gamma(np.exp(e[0]), 0, np.exp(eta - e[0])), [1.0]),
    "ordinal": (ordinal_shares, [0.7]),
    "categorical": (lambda eta, e: three_shares(eta, e[0] + e[1] * eta), [0.0, 0.5]),
}
"""For each family, SciPy's law or the categories' shares, and the truth of its other parameters."""


def log_density(family, eta, extra, y):
    law = LAWS[family][0](eta, extra)
    if isinstance(law, np.ndarray):
        return np.log(law[np.arange(len(y)), y] + 1e-300)
    return law.logpdf(y) if hasattr(law.dist, "pdf") else law.logpmf(y)


def simulate(family, design, seed):
    """A formula, its data, and the maximum-likelihood slope of `x` with its standard error."""
    rng, size = np.random.default_rng(seed), 400
    effect = rng.choice([0.5, 1.0, 2.0])
    if design == "skewed" and family == "gamma":
        # Its far rows would fall below the least float, so they are all as far as each other.
        x = rng.random(size) < 0.02
        data, columns, truth = {"x": 1.0 * x}, np.c_[np.ones(size), x], [1.5, -30 * effect]
    elif design == "skewed":
        # Behind a log link the far rows fall to zero, and behind a logit they saturate.
        x = np.exp(rng.uniform(2, 3.5) * rng.normal(size=size))
        data, columns, truth = {"x": x}, np.c_[np.ones(size), x], [1.5, -effect]
    else:
        start, gap = 10 ** rng.uniform(1.5, 3.5) * rng.normal(size=size), rng.normal(size=size)
        data = {"x": start + gap, "start": start}
        columns, truth = np.c_[np.ones(size), gap, start / start.std()], [0.5, effect / 2, 0.0]
    extra = LAWS[family][1]
    law = LAWS[family][0](np.maximum(columns @ truth, -300), extra)
    if isinstance(law, np.ndarray):
        y = (rng.random((size, 1)) > law.cumsum(1)).sum(1)
    else:
        y = law.rvs(random_state=rng)
    if design == "skewed" and family in ("gaussian", "student_t"):
        y += columns @ truth - np.maximum(columns @ truth, -300)

    def each(point):
        eta = columns @ point[: len(truth)]
        is_linear = family in ("gaussian", "student_t")
        return log_density(family, eta if is_linear else eta.clip(-300), point[len(truth) :], y)

    start = np.r_[truth, extra]
    units = 1 / np.linalg.norm(optimize.approx_fprime(start, each, 1e-7), axis=0)
    with np.errstate(all="ignore"):
        found = optimize.minimize(lambda z: -each(start + units * z).sum(), 0 * start, tol=1e-3)
    best = start + units * found.x
    scores = optimize.approx_fprime(best, each, 1e-7)
    error = np.sqrt(np.linalg.inv(scores.T @ scores)[1, 1])
    return f"y ~ {' + '.join(data)}", data | {"y": y}, best[1], error


def prior_sd_of_x(model):
    line = next(line for line in str(model).splitlines() if line.startswith("x "))
    return float(line.partition("Normal(0, ")[2].partition(")")[0].split()[-1].replace(",", ""))


@pytest.mark.parametrize("design", ["skewed", "collinear"])
@pytest.mark.parametrize("family", LAWS)
def test_the_default_prior_of_a_slope_reaches_its_maximum_likelihood(family, design):
    for seed in range(3):
        formula, data, best, error = simulate(family, design, seed)
        sd = prior_sd_of_x(lc.Regression(formula, data, family=family))
        sd *= 2**0.5 if family == "categorical" else 1
        assert abs(best) * error / (error**2 + sd**2) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("design", ["skewed", "collinear"])
@pytest.mark.parametrize("family", LAWS)
def test_a_default_fit_lands_within_half_a_standard_error(family, design):
    formula, data, best, error = simulate(family, design, seed=3)
    fit = lc.fit(0, lc.Regression(formula, data, family=family), progress_bar=False)
    slope = fit.get_samples()["x"]
    slope = slope[:, 2] - slope[:, 0] if family == "categorical" else slope
    assert fit.converged
    assert abs(slope.mean() - best) < 0.5 * error


def test_a_prior_that_was_widened_says_so_and_is_stored():
    formula, data, *_ = simulate("binomial", "skewed", 0)
    data["g"] = np.arange(400) % 8
    model = lc.Regression(f"{formula} + (x || g)", data, family="binomial")
    assert str(model).count("widened for these data") == 2
    assert prior_sd_of_x(model) > 20 * 2.5 / data["x"].std()
    assert str(pickle.loads(pickle.dumps(model))) == str(model)
    own = lc.Regression(formula, data, family="binomial", priors={"x": dist.Normal(0, 5)})
    assert str(own).count("widened for these data") == 1


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ z + a", "y ~ x * b"])
def test_under_separation_the_defaults_stay(formula):
    data = frame(80).assign(y=lambda d: d.x > 5 if "x" in formula else (d.a == "p") | (d.k > 3))
    assert "widened" not in str(lc.Regression(formula, data, family="binomial"))


@pytest.mark.parametrize("name", textbook.CASES)
def test_no_textbook_prior_is_widened_or_doubted(name):
    assert "widened" not in str(textbook.model(name))


UNLIKE = frame().assign(z=lambda d: 1000 * d.z)


def test_a_scale_for_slopes_of_unlike_columns_is_told_of():
    prior = partial(lc.regularized_horseshoe, slab_scale=4.0)
    with pytest.warns(UserWarning, match="sets 'slab_scale'.* for 'z'.*'slopes_per_sd'"):
        lc.Regression("y ~ x + z", UNLIKE, priors={"slopes": prior})
    with warnings.catch_warnings(action="error"):
        lc.Regression("y ~ x + z", frame(), priors={"slopes": prior})
        lc.Regression("y ~ x + z", UNLIKE, priors={"slopes": lc.regularized_horseshoe})


@pytest.mark.parametrize(
    "prior", [partial(lc.ridge, scale=2.0), dist.Normal(0, 2), dist.Laplace(0, 2**0.5)]
)
def test_a_scale_per_sd_is_divided_by_each_columns_sd(prior):
    draws = prior_draws(lc.Regression("y ~ x + z", UNLIKE, priors={"slopes_per_sd": prior}), 4000)
    found = [draws[name].std() * UNLIKE[name].std(ddof=0) for name in "xz"]
    np.testing.assert_allclose(found, 2, rtol=0.08)


def test_a_truncated_prior_prints_its_law_and_bounds():
    model = lc.Regression("y ~ x", UNLIKE, priors={"x": dist.TruncatedNormal(-1, 3.5, high=0.0)})
    assert "(Normal(-1, 3.5), high=0)" in str(model)


def test_responses_far_from_the_one_that_set_the_priors_are_found():
    data = frame()
    y, model = data.y.to_numpy(), lc.Regression("y ~ x", data)
    others = np.stack([y + 3 * data.x, y + 100, 10 * y - 90, np.nan * y])
    assert far_from_priors(handlers.condition(model, {}), others).tolist() == [0, 1, 1, 0]
    assert not far_from_priors(lambda y: None, others).any()
