"""Every family, link and kind of response, each with its law as SciPy has it.

A case that is added to `CASES` gets all the tests of test_families.py.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

import numpyro_lincon as lc
from tests.regression.frames import LOGISTIC

STARS = np.array([1, 2, 4, 5])
FOODS = np.array(["fish", "frog", "snail"])


class Law(NamedTuple):
    """The law of each row. `draw` gives the response's columns, and `log_density` takes them."""

    log_density: Callable
    mean: np.ndarray
    draw: Callable


def centre(law):
    """The mean. Student's t has none at few degrees of freedom, and its median stands in."""
    return law.median() if law.dist.name == "t" else law.mean()


def plain(law):
    log_density = law.logpdf if hasattr(law.dist, "pdf") else law.logpmf
    return Law(lambda d: log_density(d["y"]), centre(law), lambda rng: {"y": law.rvs(None, rng)})


def censored(law):
    """A third of the rows has a limit on each side, which is independent of the response."""

    def log_density(d):
        each = [law.logcdf(d["y"]), law.logpdf(d["y"]), law.logsf(d["y"])]
        return np.choose(np.asarray(d["side"]) + 1, each)

    def draw(rng):
        y, limit = law.rvs(None, rng), law.rvs(None, rng)
        side = rng.integers(-1, 2, len(y))
        side *= side * (y - limit) > 0
        return {"y": np.where(side, limit, y), "side": side}

    return Law(log_density, centre(law), draw)


def survival(law):
    def draw(rng):
        y, limit = law.rvs(None, rng), 2 * law.rvs(None, rng)
        return {"y": np.minimum(y, limit), "side": 1 * (y > limit), "seen": y <= limit}

    return censored(law)._replace(draw=draw)


def inflated(law, zero):
    def log_density(d):
        structural = np.where(d["y"] == 0, np.log(zero), -np.inf)
        return np.logaddexp(structural, np.log1p(-zero) + law.logpmf(d["y"]))

    def draw(rng):
        y = law.rvs(None, rng)
        return {"y": y * (rng.random(len(y)) > zero)}

    return Law(log_density, (1 - zero) * law.mean(), draw)


def hurdle(law, zero):
    def log_density(d):
        above = plain(law).log_density({"y": np.where(d["y"] == 0, 1, d["y"])}) - law.logsf(0)
        return np.where(d["y"] == 0, np.log(zero), np.log1p(-zero) + above)

    def draw(rng):
        first, second = rng.random((2, len(law.mean())))
        y = law.isf(first * law.sf(0))
        y = y if hasattr(law.dist, "pdf") else np.fmax(y, 1)
        return {"y": y * (second > zero)}

    return Law(log_density, (1 - zero) * law.mean() / law.sf(0), draw)


def labelled(shares, labels):
    def log_density(d):
        return np.log(shares[np.arange(len(shares)), np.searchsorted(labels, d["y"])] + 1e-300)

    def draw(rng):
        return {"y": labels[(rng.random((len(shares), 1)) > shares.cumsum(1)[:, :-1]).sum(1)]}

    return Law(log_density, shares, draw)


def tallied(shares, trials):
    def log_density(d):
        return stats.multinomial.logpmf(np.c_[d["y"], d["y2"], d["y3"]], trials, shares)

    def draw(rng):
        return dict(zip(["y", "y2", "y3"], rng.multinomial(trials, shares).T, strict=True))

    return Law(log_density, shares, draw)


def shares_of(eta, p):
    """To make up data, one linear predictor serves for all three categories."""
    return softmax(eta if eta.ndim == 2 else np.c_[0 * eta, p["middle"] @ [eta**0, eta], eta], 1)


def ordinal(errors):
    def law(eta, p, d):
        ends = np.r_[-np.inf, p["cutpoints"], np.inf] - eta[:, None]
        shares = np.where(ends[:, :-1] < 0, np.diff(errors.cdf(ends)), -np.diff(errors.sf(ends)))
        return labelled(shares, STARS)

    return law


def normal(eta, p):
    return stats.norm(eta, p["sigma"])


def student(eta, p):
    return stats.t(p["df"], eta, p["sigma"])


def poisson(eta, p):
    return stats.poisson(np.exp(eta))


def negative_binomial(eta, p):
    return stats.nbinom(p["concentration"], expit(np.log(p["concentration"]) - eta))


def gamma(eta, p):
    return stats.gamma(p["shape"], 0, np.exp(eta) / p["shape"])


def lognormal(eta, p):
    return stats.lognorm(p["sigma"], 0, np.exp(eta))


def weibull(eta, p):
    return stats.weibull_min(p["shape"], 0, np.exp(eta))


def shapes(errors, eta, p):
    return p["concentration"] * errors.cdf(eta), p["concentration"] * errors.sf(eta)


def beta(eta, p):
    return stats.beta(*shapes(stats.logistic, eta, p))


class Case(NamedTuple):
    """A family with a link and a kind of response.

    Attributes:
        law: takes the linear predictor, the parameters and the table.
        truth: the parameters from which data are made up.
        far: a linear predictor deep in the tails, at which SciPy still has its digits.
        has_units: whether the response can be measured in other units.
    """

    family: Any
    law: Callable
    truth: dict
    response: str = "y"
    link: str | None = None
    far: float = 14.0
    has_units: bool = False

    @property
    def parameters(self):
        """Those that may have a formula."""
        return [name for name, x in self.truth.items() if not np.ndim(x)]

    def model(self, terms, data, *formulas, **options):
        formula = f"{self.response} ~ {terms}"
        formula = [formula, *formulas] if formulas else formula
        return lc.Regression(formula, data, family=self.family, link=self.link, **options)

    def simulate(self, eta, data, seed=0):
        """The table with a response."""
        return data.assign(**self.law(eta, self.truth, data).draw(np.random.default_rng(seed)))


def of(law, kind=plain):
    """The law of a case, from SciPy's and from what is done to it."""
    if kind in (inflated, hurdle):
        return lambda eta, p, d: kind(law(eta, p), p["zero"])
    return lambda eta, p, d: kind(law(eta, p))


def measured(family, law, truth, response="y", **options):
    return Case(family, law, truth, response, has_units=True, **options)


def binomial(errors):
    return lambda eta, p, d: plain(stats.binom(d["n"], errors.cdf(eta)))


def beta_binomial(errors):
    return lambda eta, p, d: plain(stats.betabinom(d["n"], *shapes(errors, eta, p)))


SIGMA, SHAPE, SIZE, ZERO = {"sigma": 0.7}, {"shape": 2.5}, {"concentration": 6.0}, {"zero": 0.3}
STUDENT = SIGMA | {"df": 4.0}
CUTPOINTS, MIDDLE = {"cutpoints": np.array([-0.5, 0.4, 1.2])}, {"middle": np.array([0.0, 0.5])}
TRIALS, CENSORED, SURVIVAL = "y | trials(n)", "y | cens(side)", "Surv(y, seen)"

FAMILIES = {
    "gaussian": measured("gaussian", of(normal), SIGMA),
    "student_t": measured("student_t", of(student), STUDENT),
    "binomial": Case("binomial", of(lambda eta, p: stats.bernoulli(expit(eta))), {}),
    "poisson": Case("poisson", of(poisson), {}),
    "negative_binomial": Case("negative_binomial", of(negative_binomial), SIZE),
    "categorical": Case("categorical", lambda e, p, d: labelled(shares_of(e, p), FOODS), MIDDLE),
    "ordinal": Case("ordinal", ordinal(stats.logistic), CUTPOINTS),
    "gamma": measured("gamma", of(gamma), SHAPE),
    "lognormal": measured("lognormal", of(lognormal), SIGMA),
    "weibull": measured("weibull", of(weibull), SHAPE),
    "beta": Case("beta", of(beta), SIZE),
    "beta_binomial": Case("beta_binomial", beta_binomial(stats.logistic), SIZE, TRIALS),
    "zero_inflated_poisson": Case("zero_inflated_poisson", of(poisson, inflated), ZERO),
    "zero_inflated_negative_binomial": Case(
        "zero_inflated_negative_binomial", of(negative_binomial, inflated), SIZE | ZERO
    ),
    "hurdle_poisson": Case("hurdle_poisson", of(poisson, hurdle), ZERO),
    "hurdle_negative_binomial": Case(
        "hurdle_negative_binomial", of(negative_binomial, hurdle), SIZE | ZERO
    ),
    "hurdle_gamma": measured("hurdle_gamma", of(gamma, hurdle), SHAPE | ZERO),
    "hurdle_lognormal": measured("hurdle_lognormal", of(lognormal, hurdle), SIGMA | ZERO),
}

ADDITIONS = {
    "own": Case(LOGISTIC, of(lambda eta, p: stats.logistic(eta, p["scale"])), {"scale": 0.7}),
    "se": measured("gaussian", lambda e, p, d: plain(stats.norm(e, d["s"])), {}, "y | se(s)"),
    "gaussian_cens": measured("gaussian", of(normal, censored), SIGMA, CENSORED),
    "weibull_surv": measured("weibull", of(weibull, survival), SHAPE, SURVIVAL),
}

VARIANTS = {
    "binomial_cbind": Case("binomial", binomial(stats.logistic), {}, "cbind(y, n - y)"),
    "categorical_cbind": Case(
        "categorical", lambda e, p, d: tallied(shares_of(e, p), d["n"]), MIDDLE, "cbind(y, y2, y3)"
    ),
    "binomial_probit": Case("binomial", binomial(stats.norm), {}, TRIALS, "probit", far=4),
    "binomial_cloglog": Case("binomial", binomial(stats.gumbel_l), {}, TRIALS, "cloglog", far=1),
    "ordinal_probit": Case("ordinal", ordinal(stats.norm), CUTPOINTS, link="probit"),
    "ordinal_cloglog": Case("ordinal", ordinal(stats.gumbel_l), CUTPOINTS, link="cloglog", far=3),
    "beta_binomial_probit": Case(
        "beta_binomial", beta_binomial(stats.norm), SIZE, TRIALS, "probit", far=4
    ),
    "beta_cloglog": Case(
        "beta",
        of(lambda eta, p: stats.beta(*shapes(stats.gumbel_l, eta, p))),
        {"concentration": 200.0},
        link="cloglog",
        far=1,
    ),
    "gaussian_log": measured("gaussian", of(lambda e, p: normal(np.exp(e), p)), SIGMA, link="log"),
    "se_sigma": measured(
        "gaussian",
        lambda eta, p, d: plain(stats.norm(eta, np.hypot(d["s"], p["sigma"]))),
        SIGMA,
        "y | se(s, sigma=True)",
    ),
    "student_t_se": measured(
        "student_t", lambda e, p, d: plain(stats.t(p["df"], e, d["s"])), {"df": 4.0}, "y | se(s)"
    ),
    "student_t_cens": measured("student_t", of(student, censored), STUDENT, CENSORED),
    "gamma_cens": measured("gamma", of(gamma, censored), SHAPE, CENSORED, far=3),
    "lognormal_cens": measured("lognormal", of(lognormal, censored), SIGMA, CENSORED),
    "weibull_cens": measured("weibull", of(weibull, censored), SHAPE, CENSORED),
    "beta_cens": Case("beta", of(beta, censored), SIZE, CENSORED, far=5),
}

CASES = FAMILIES | ADDITIONS | VARIANTS


def slow_but(quick, names):
    """The names as a test's parameters, of which only the `quick` ones run by default."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]
