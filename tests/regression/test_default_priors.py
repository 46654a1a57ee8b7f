"""A default prior never overrules the data, and is left alone where it does not."""

import pickle
import warnings
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import optimize
from scipy.special import expit, logit

import numpyro_lincon as lc
from numpyro_lincon._regression import far_from_priors
from tests.helpers import prior_draws
from tests.regression import textbook
from tests.regression.frames import frame
from tests.regression.grid import FAMILIES, slow_but

FITTED = ["gaussian", "binomial", "poisson", "categorical", "ordinal", "gamma", "weibull"]
FITTED += ["student_t", "negative_binomial", "zero_inflated_poisson"]


def parameters_at(case, shift):
    """The family's parameters, moved from the truth by any real numbers."""
    found = {}
    for name, truth in case.truth.items():
        own, shift = np.split(shift, [np.size(truth)])
        if np.ndim(truth):
            found[name] = truth + own
        else:
            found[name] = expit(logit(truth) + own) if name == "zero" else truth * np.exp(own)
    return found


def simulate(family, design, seed):
    """A formula's terms, its data, and the maximum-likelihood slope of `x` with its error."""
    rng, size, case = np.random.default_rng(seed), 400, FAMILIES[family]
    effect, is_linear = rng.choice([0.5, 1.0, 2.0]), family in ("gaussian", "student_t")
    if design == "skewed" and (family == "beta" or (case.has_units and not is_linear)):
        # Its far rows would fall below the least float, so they are all as far as each other.
        x, far = rng.random(size) < 0.02, 2.5 if family == "beta" else 30
        data, columns, truth = {"x": 1.0 * x}, np.c_[np.ones(size), x], [0.5, -far * effect]
    elif design == "skewed":
        # Behind a log link the far rows fall to zero, and behind a logit they saturate.
        x = np.exp(rng.uniform(2, 3.5) * rng.normal(size=size))
        data, columns, truth = {"x": x}, np.c_[np.ones(size), x], [1.5, -effect]
    else:
        start, gap = 10 ** rng.uniform(1.5, 3.5) * rng.normal(size=size), rng.normal(size=size)
        data = {"x": start + gap, "start": start}
        columns, truth = np.c_[np.ones(size), gap, start / start.std()], [0.5, effect / 2, 0.0]
    terms, data = " + ".join(data), data | {"n": np.full(size, 12)}

    def law(point):
        eta = columns @ point[: len(truth)]
        eta = eta if is_linear else eta.clip(-300 if case.has_units else -20)
        return case.law(eta, parameters_at(case, point[len(truth) :]), data)

    def each(point):
        return law(point).log_density(data)

    start = np.r_[truth, np.zeros(sum(map(np.size, case.truth.values())))]
    data |= law(start).draw(rng)
    units = 1 / np.linalg.norm(optimize.approx_fprime(start, each, 1e-6), axis=0)
    with np.errstate(all="ignore"):
        found = optimize.minimize(lambda z: -each(start + units * z).sum(), 0 * start, tol=1e-2)
    best = start + units * found.x
    scores = optimize.approx_fprime(best, each, 1e-6) * units
    # The cutpoints repeat the intercept, which leaves the slope's error as it is.
    error = units[1] * np.linalg.pinv(scores.T @ scores, 1e-8)[1, 1] ** 0.5
    return terms, data, best[1], error


def prior_sd_of_x(model):
    line = next(line for line in str(model).splitlines() if line.startswith("x "))
    return float(line.partition("Normal(0, ")[2].partition(")")[0].split()[-1].replace(",", ""))


@pytest.mark.parametrize("design", ["skewed", "collinear"])
@pytest.mark.parametrize("family", slow_but(FITTED[:6], FAMILIES))
def test_the_default_prior_of_a_slope_reaches_its_maximum_likelihood(family, design):
    for seed in range(3):
        terms, data, best, error = simulate(family, design, seed)
        sd = prior_sd_of_x(FAMILIES[family].model(terms, data))
        sd *= 2**0.5 if family == "categorical" else 1
        assert abs(best) * error / (error**2 + sd**2) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("design", ["skewed", "collinear"])
@pytest.mark.parametrize("family", FITTED)
def test_a_default_fit_lands_within_half_a_standard_error(family, design):
    terms, data, best, error = simulate(family, design, seed=3)
    fit = lc.fit(0, FAMILIES[family].model(terms, data), progress_bar=False)
    slope = fit.get_samples()["x"]
    slope = slope[:, 2] - slope[:, 0] if family == "categorical" else slope
    assert fit.converged
    assert abs(slope.mean() - best) < 0.5 * error


def test_a_prior_that_was_widened_says_so_and_is_stored():
    formula, data = "y ~ x", simulate("binomial", "skewed", 0)[1]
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


@pytest.mark.parametrize("name", slow_but([*textbook.CASES][:18], textbook.CASES))
def test_no_textbook_prior_is_doubted_and_only_one_is_widened(name):
    assert ("widened" in str(textbook.model(name))) == (name == "trips")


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
