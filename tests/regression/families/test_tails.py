"""Log likelihoods far into the tails, where SciPy's own log of a tail often underflows too."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

from numpyro_lincon._priors.distributions import with_precise_density
from numpyro_lincon._regression.families import Censored, Response, find_family
from numpyro_lincon._regression.families.tails import log_tail

float64_is_slow = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)], indirect=True
)


def grid(*axes):
    return np.array(list(itertools.product(*axes)), float).T


def by_quadrature(log_density, start, side):
    """The log of the integral of a log-concave density from `start` towards one side."""

    def away(side):
        def drop(s):
            return log_density(start + side * s) - log_density(start)

        reach = next(s for s in 2.0 ** np.arange(-40, 900) if not drop(s) > -50)
        points = reach * 0.25 ** np.arange(1, 12)
        area = integrate.quad(lambda s: np.exp(drop(s)), 0, reach, points=points, full_output=1)
        return log_density(start) + np.log(area[0])

    step = 1e-6 * side
    with np.errstate(all="ignore"):
        if log_density(start + step) < log_density(start - step):
            return away(side)
        other = away(-side)
        return np.log1p(-np.exp(other)) if other < -1e-5 else away(side)


def with_fallback(law, y, side, fallback):
    """SciPy's log of each tail, and `fallback` of each row where that underflows."""
    with np.errstate(all="ignore"):
        found = np.log(np.where(side > 0, law.sf(y), law.cdf(y)))
    for row in np.flatnonzero(found < -600):
        found[row] = fallback(row)
    return found


def gamma_tail(y, side, eta, shape):
    x = y * shape / np.exp(eta)

    def fallback(i):
        a = shape[i]
        return by_quadrature(
            lambda u: a * u - np.exp(u) - special.gammaln(a), np.log(x[i]), side[i]
        )

    return with_fallback(stats.gamma(shape), x, side, fallback)


def beta_tail(y, side, eta, concentration):
    a, b = concentration * special.expit(eta), concentration * special.expit(-eta)

    def fallback(i):
        def log_density(u):
            kernel = a[i] * special.log_expit(u) + b[i] * special.log_expit(-u)
            return kernel - special.betaln(a[i], b[i])

        return by_quadrature(log_density, special.logit(y[i]), side[i])

    return with_fallback(stats.beta(a, b), y, side, fallback)


def student_tail(y, side, eta, df):
    z = (y - eta) / 2

    def fallback(i):
        share = df[i] / (df[i] + z[i] ** 2)
        given = np.array([[share], [-1], [np.log(df[i])], [(df[i] + 1) / 2]])
        return beta_tail(*given)[0] - np.log(2)

    return with_fallback(stats.t(df), z, side, fallback)


def weibull_tail(y, side, eta, shape):
    log_hazard = shape * (np.log(y) - eta)
    below = np.log(special.exprel(-np.exp(log_hazard))) + log_hazard
    return np.where(side > 0, -np.exp(log_hazard), below)


SIDES = -1, 1
DISTANCES = -1e4, -300, -30, -8.1, -3, -0.2, 0, 1e-3, 1, 7.9, 15, 1e3
TAILS = {
    "gaussian": (
        "sigma",
        grid([0], SIDES, DISTANCES, [0.5, 3]),
        lambda y, side, eta, sigma: special.log_ndtr(side * (eta - y) / sigma),
    ),
    "lognormal": (
        "sigma",
        grid([1e-20, 1, 1e9], SIDES, [-40, 0, 1, 21], [0.05, 3]),
        lambda y, side, eta, sigma: special.log_ndtr(side * (eta - np.log(y)) / sigma),
    ),
    "student_t": ("df", grid([0], SIDES, DISTANCES, [0.5, 2, 7, 150, 1e4]), student_tail),
    "weibull": ("shape", grid([3], SIDES, [-4, 0, 1, 4, 70], [0.2, 1, 11]), weibull_tail),
    "gamma": (
        "shape",
        grid([1], SIDES, [-25, -5, -1, -0.1, -0.01, 0, 0.02, 0.5, 3, 60], [0.05, 1, 4, 60, 1e4]),
        gamma_tail,
    ),
    "beta": (
        "concentration",
        grid([1e-9, 0.03, 0.5, 0.7, 1 - 1e-9], SIDES, [-30, -9, -3.4, 0, 1, 14], [0.3, 9, 3e3]),
        beta_tail,
    ),
}


@float64_is_slow
@pytest.mark.parametrize("name", TAILS)
def test_a_censored_row_has_the_log_of_its_tail_and_its_gradient(name, dtype):
    parameter, (y, side, eta, size), reference = TAILS[name]
    family = Censored(find_family(name))
    response = Response("y", "numbers", y.copy(), censoring=side.astype(int))

    def each(eta, log_size):
        parameters = {"sigma": 2.0, parameter: jnp.exp(log_size)}
        found = family.law(eta, parameters, response).log_prob(response.values)
        return found.sum(), found

    slopes, found = jax.jit(jax.grad(each, (0, 1), has_aux=True))(eta.copy(), np.log(size))
    expected, tolerance = reference(y, side, eta, size), 1e-3 if dtype is np.float32 else 1e-7
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)

    step = 1e-5
    for slope, (a, b) in zip(slopes, step * np.eye(2), strict=True):
        up, down = (reference(y, side, eta + s * a, size * np.exp(s * b)) for s in (1, -1))
        allowed = max(20 * tolerance, 1e-4) * (1 + abs(up - down) / 2 / step + abs(expected) / 1e3)
        np.testing.assert_array_less(abs(slope - (up - down) / 2 / step), allowed)


@pytest.mark.slow
@pytest.mark.parametrize("name", TAILS)
def test_rows_that_are_seen_or_whose_codes_are_traced_spoil_no_gradient(name):
    parameter, (y, side, eta, size), _ = TAILS[name]
    family, codes = Censored(find_family(name)), side.astype(int) * (np.arange(len(y)) % 3 > 0)

    def total(eta, size, codes):
        response = Response("y", "numbers", y, censoring=codes)
        return family.law(eta, {"sigma": 2.0, parameter: size}, response).log_prob(y).sum()

    gradient = jax.grad(total, (0, 1))
    known, traced = jax.jit(lambda *x: (gradient(eta, size, codes), gradient(*x)))(eta, size, codes)
    assert np.isfinite(known).all()
    np.testing.assert_allclose(known, traced, rtol=2e-2, atol=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "reference", "reach"),
    [
        (lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2), 500),
        (lambda: dist.Exponential(3.0), stats.expon(0, 1 / 3), 500),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, 0, 2), 200),
        (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2), 50),
    ],
    ids=["logistic", "exponential", "transformed", "by its cdf"],
)
def test_tails_of_laws_that_a_user_may_bring(law, reference, reach):
    y, side = grid([1 / reach, 1, reach], SIDES)
    expected = np.where(side > 0, reference.logsf(y), reference.logcdf(y))
    found = jax.jit(lambda y: log_tail(law(), y, side))(y)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@float64_is_slow
@pytest.mark.parametrize(
    ("link", "errors", "eta"),
    [
        ("probit", stats.norm, [-3e3, -40, -6, -1e-3, 0.4, 9, 200]),
        ("cloglog", stats.gumbel_l, [-500, -20, -7.1, 0, 2, 5, 15, 50]),
    ],
)
def test_a_link_keeps_both_tails(link, errors, eta, dtype):
    eta, k = grid(eta, [0, 2, 5])
    family, response = find_family("binomial", link), Response("k", "successes", k, k * 0 + 5)

    def each(eta):
        law = family.law(eta, {}, response)
        return law.log_prob(k).sum(), (law.log_prob(k), with_precise_density(law).log_prob(k))

    slope, found = jax.jit(jax.grad(each, has_aux=True))(eta)
    below, above, height = errors.logcdf(eta), errors.logsf(eta), errors.logpdf(eta)
    expected = np.log(special.comb(5, k)) + k * below + (5 - k) * above
    tolerance = 1e-4 if dtype is np.float32 else 1e-8
    np.testing.assert_allclose(found, [expected] * 2, rtol=tolerance, atol=tolerance)
    hazard = np.exp(eta if link == "cloglog" else height - above)
    expected = k * np.exp(height - below) - (5 - k) * hazard
    np.testing.assert_allclose(slope, expected, rtol=tolerance, atol=tolerance)


def test_densities_keep_their_digits_at_a_large_concentration_and_near_an_end():
    y, eta, size = grid([1e-12, 0.3, 0.302, 1 - 1e-10], [-60, -0.85, 12], [0.5, 1e5])

    def log_prob(family, eta):
        return family.law(eta, {"concentration": size, "shape": size}, None).log_prob(y)

    references = {
        "beta": stats.beta(size * special.expit(eta), size * special.expit(-eta)),
        "gamma": stats.gamma(size, 0, np.exp(np.maximum(eta, -1.2)) / size),
    }
    for (name, law), at in zip(references.items(), (eta, np.maximum(eta, -1.2)), strict=True):
        found = jax.jit(partial(log_prob, find_family(name)))(at)
        np.testing.assert_allclose(found, law.logpdf(y), 2e-4, 2e-3)
