"""Whole fits of hierarchical models, against quadrature and by calibration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_lincon as lc
from tests.fit.centred_laws import CENTRED_LAWS
from tests.fit.single.test_fit import run
from tests.helpers import assert_mean

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(law=dist.Normal):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", 8):
        theta = numpyro.sample("theta", law(mu, tau))
        numpyro.sample("y", dist.Normal(theta, ERROR), obs=EFFECT)


def test_centred_eight_schools_keeps_its_lower_tail_on_every_key():
    tau = np.arange(0.005, 200, 0.01)
    covariance = 25 + (tau[:, None] ** 2 + ERROR**2)[:, None] * np.eye(8)
    misfit = np.linalg.inv(covariance) @ EFFECT @ EFFECT
    weights = np.exp(-0.5 * (misfit + np.linalg.slogdet(covariance)[1])) / (25 + tau**2)
    fits = [run(schools, key=key) for key in range(3)]
    assert all(fit.converged for fit in fits)
    draws = np.concatenate([fit.get_samples()["tau"] for fit in fits])
    assert_mean(draws < 0.25, np.average(tau < 0.25, weights=weights))
    assert_mean(np.log(draws), np.average(np.log(tau), weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize("law", CENTRED_LAWS)
def test_a_funnel_that_stays_is_never_passed_without_its_neck(law):
    """Under these laws' tails a trajectory seldom diverges."""
    for key in range(4):
        with pytest.warns(UserWarning, match="funnel"):
            assert not run(schools, law, key=key).converged


@pytest.mark.parametrize("method", ["nuts", pytest.param("svi", marks=pytest.mark.slow)])
def test_binary_data_against_quadrature(method):
    successes = np.array([9, 2])

    def model():
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        effect = lc.ridge("effect", lc.sum_to_zero(2), scale=sd, compensate=False)
        logits = numpyro.sample("level", dist.Normal(0, 2)) + effect
        numpyro.sample("y", dist.Binomial(10, logits=logits), obs=successes)

    sd, level, z = np.ix_(np.arange(0.02, 6, 0.04), *[np.linspace(-6, 6, 121)] * 2)
    effect, weights = sd * z / 2**0.5, np.exp(-0.5 * (sd**2 + (level / 2) ** 2 + z**2))
    for count, sign in zip(successes, (1, -1), strict=True):
        weights = weights * stats.binom.pmf(count, 10, special.expit(level + sign * effect))
    fit = run(model, method=method)
    draws = fit.get_samples()
    assert fit.converged
    for found, grid in (
        (draws["sd"], sd),
        (draws["level"], level),
        (draws["effect"][:, 0], effect),
    ):
        expected = (weights * grid).sum() / weights.sum()
        if method == "nuts":
            assert_mean(found, expected)
        assert abs(found.mean() - expected) < (0.1 + 4.5 / len(found) ** 0.5) * found.std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize(("levels", "is_normal"), [(6, True), (6, False), (60, False)])
def test_each_route_is_calibrated(levels, is_normal):
    """The three cases are integrated out, one dense block, and nested terms with their own maps."""
    group = np.repeat(np.arange(levels), 2)

    def model(y=None):
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        inner = numpyro.sample("inner", dist.Normal(0, sd).expand([levels]).to_event(1))
        outer = lc.lasso("outer", lc.sum_to_zero(levels // 3), global_scale=0.3)
        mean = numpyro.sample("level", dist.Normal()) + inner[group] + outer[group // 3]
        law = dist.Normal(mean, 0.5) if is_normal else dist.Binomial(8, logits=jnp.asarray(mean))
        numpyro.sample("y", law, obs=y)

    count, names = 40, ("sd", "level", "inner", "outer")
    truths = numpyro.infer.Predictive(model, num_samples=count)(jnp.array([0, 1], "u4"))
    truths, ranks = jax.device_get(truths), []
    for i in range(count):
        fit = run(model, np.asarray(truths["y"][i]), key=i, num_chains=1, min_ess=None)
        ranks.append([(fit.samples[n][0] < truths[n][i]).mean(0).flat[0] for n in names])
    assert stats.kstest(ranks, "uniform").pvalue.min() > 1e-3 / len(names)
