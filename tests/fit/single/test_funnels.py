"""A centred site of any location-scale law reaches the neck of its funnel."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from tests.fit.single.test_fit import run
from tests.helpers import assert_mean

# The eight schools of Rubin (1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

LAWS = {
    "student_t": (partial(dist.StudentT, 3.0), stats.t(3)),
    "cauchy": (dist.Cauchy, stats.cauchy),
    "laplace": (dist.Laplace, stats.laplace),
    "logistic": (dist.Logistic, stats.logistic),
    "gumbel": (dist.Gumbel, stats.gumbel_r),
    "log_normal": (dist.LogNormal, stats.norm),
}


def schools(law, errors):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(5))
    with numpyro.plate("schools", 8):
        theta = numpyro.sample("theta", law(mu, tau))
        mean = jnp.log(theta) if law is dist.LogNormal else theta
        numpyro.sample("y", dist.Normal(mean, errors), obs=EFFECTS)


def quantiles_of_tau(standard, errors, shares):
    """By quadrature, over each effect's prior if that is the narrower, and else over its error."""
    edges, mu = np.linspace(0, 5, 81) ** 2, np.linspace(-15, 25, 31)[:, None, None]
    nodes = (np.arange(150) + 0.5) / 150
    y, error, of_prior = EFFECTS[:, None], errors[:, None], standard.ppf(nodes)
    mass = []
    for tau in (edges[1:] + edges[:-1]) / 2:
        narrow = stats.norm.pdf(y, mu + tau * of_prior, error)
        wide = standard.pdf(((y + error * stats.norm.ppf(nodes) - mu) / tau).clip(-500)) / tau
        likelihood = np.where(tau < error, narrow, wide).mean(2).prod(1)
        mass.append(stats.norm.pdf(tau, 0, 5) * likelihood @ stats.norm.pdf(mu.ravel(), 0, 5))
    below = np.cumsum(mass * np.diff(edges))
    return np.interp(shares, np.append(0, below / below[-1]), edges)


@pytest.mark.parametrize(
    "name", ["student_t", *(pytest.param(n, marks=pytest.mark.slow) for n in list(LAWS)[1:])]
)
def test_the_scale_has_its_lowest_quantiles(name):
    (law, standard), shares = LAWS[name], np.array([0.01, 0.05, 0.5])
    fit = run(schools, law, ERRORS / 2, num_samples=4000)
    assert fit.converged
    draws = fit.get_samples()
    assert list(draws) == ["mu", "tau", "theta"]
    assert_mean(draws["tau"][:, None] < quantiles_of_tau(standard, ERRORS / 2, shares), shares)


@pytest.mark.slow
def test_effects_that_the_data_pin_down_mix_as_well_as_centred_ones(dtype):
    law, standard = LAWS["student_t"]
    fit, shares = run(schools, law, ERRORS / 50), np.array([0.05, 0.5, 0.95])
    assert fit.diagnostics["ess"] > 2000
    tau = fit.get_samples()["tau"]
    assert_mean(tau[:, None] < quantiles_of_tau(standard, ERRORS / 50, shares), shares)
