"""A fit that misreads its model notices, and one that reads it rightly raises no alarm."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import Kind
from numpyro_lincon._inference.coordinates import roles
from numpyro_lincon._priors.handlers import stack, total_density_only
from tests.fit.single.test_fit import run_any as run
from tests.helpers import assert_mean, assert_moments

slow = pytest.mark.slow
METHODS = ["nuts", pytest.param("svi", marks=slow)]
NOISE = np.random.default_rng(0).normal(size=50)
GRID = np.linspace(-4, 4, 4001)


def moments(log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(GRID, weights=weights)
    return mean, np.average((GRID - mean) ** 2, weights=weights)


def is_plain(fit):
    return "plain coordinates" in repr(fit)


@pytest.mark.parametrize("method", METHODS)
def test_a_broken_proof_of_linearity_leaves_the_posterior_right(method, monkeypatch):
    class Credulous(roles.Dependence):
        def __call__(self, tree):
            return min(super().__call__(tree), Kind.FIXED)

    def model():
        level = numpyro.sample("level", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(jnp.sinh(level), 2.0), obs=3 + NOISE)

    monkeypatch.setattr(roles, "Dependence", Credulous)
    fit = run(model, method=method)
    assert fit.converged
    assert "in fitted ones the log density differed from NumPyro's own" in repr(fit)
    likelihood = stats.norm(np.sinh(GRID)[:, None], 2).logpdf(3 + NOISE).sum(1)
    mean, variance = moments(likelihood - GRID**2 / 2)
    draws = fit.get_samples()["level"]
    if method == "nuts":
        assert_moments(draws, mean, variance)
    else:
        assert abs(draws.mean() - mean) < 0.33 * variance**0.5


@slow
@pytest.mark.parametrize(
    ("fault", "dtype"), [("density", np.float32), ("site", np.float64)], indirect=["dtype"]
)
def test_a_slip_in_merging_rows_is_found(fault, dtype):
    """The density's slip moves each of 200 means by a tenth of its sd."""

    def model():
        slip = 0.1 if stack.active(total_density_only) else 0.0
        effects = lc.ridge("effects", lc.sum_to_zero(200), scale=10.0)
        numpyro.deterministic("first", effects[0] + slip * (fault == "site"))
        shift = slip * (fault == "density") * np.tile([-1, 1], 100)
        numpyro.sample("y", dist.Normal(effects + shift, 1.0), obs=np.zeros(200))

    fit = run(model)
    assert ("the log density differed" if fault == "density" else "site 'first'") in repr(fit)
    assert_mean(fit.get_samples()["effects"] @ np.tile([-1, 1], 100), 0)
    np.testing.assert_allclose(fit.get_samples()["first"], fit.get_samples()["effects"][:, 0])


@slow
def test_coordinates_that_cannot_be_built_are_done_without(monkeypatch):
    def broken(*_, **__):
        raise KeyError("no rule")

    def model():
        effects = lc.ridge("effects", lc.sum_to_zero(2), scale=1.0, compensate=False)
        numpyro.sample("y", dist.Normal(effects, 1.0), obs=np.array([2.0, -2.0]))

    monkeypatch.setattr(roles, "find_gains", broken)
    fit = run(model)
    assert fit.converged
    assert "could not be computed (KeyError: 'no rule')" in repr(fit)
    assert_moments(fit.get_samples()["effects"][:, 0], 1, 0.25)


@slow
def test_a_model_that_changes_from_run_to_run_has_not_converged():
    runs = itertools.count()

    def model():
        numpyro.sample("x", dist.Normal(next(runs), 1.0))

    with pytest.warns(UserWarning, match="Even in plain coordinates the log density"):
        assert not run(model).converged


def far_and_narrow():
    """A float holds the level only to a tenth of its sd."""
    level = numpyro.sample("level", dist.Normal(1e4, 100))
    numpyro.sample("y", dist.Normal(level, 0.07), obs=1e4 + 0.07 * NOISE)


def deep_funnel():
    sd = numpyro.sample("sd", dist.LogNormal(-9, 3))
    effects = numpyro.sample("effects", dist.Normal(5.0, sd).expand([50]))
    numpyro.sample("y", dist.Normal(effects, 1), obs=5 + NOISE)


def sparse_weights():
    weights = lc.horseshoe("weights", lc.sum_to(100.0, 50), global_scale=1e-3)
    numpyro.deterministic("total", weights.sum())
    numpyro.deterministic("is_large", weights > 2)
    with handlers.scale(scale=0.5), handlers.mask(mask=NOISE > -1):
        numpyro.sample("y", dist.Normal(weights, 1), obs=2 + NOISE)


def many_counts():
    counts = np.random.default_rng(0).poisson(3e4, 20)
    rates = jnp.exp(numpyro.sample("log_rates", dist.Normal(10, 1).expand([20])))
    numpyro.sample("y", dist.Poisson(rates), obs=counts)


@slow
@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize("model", [far_and_narrow, deep_funnel, sparse_weights, many_counts])
def test_rounding_is_not_taken_for_a_misreading(model):
    fit = run(model, num_samples=100, min_ess=None)
    assert not is_plain(fit)
    assert "'total' differ" not in repr(fit)


@slow
@pytest.mark.parametrize("law", [dist.Normal, dist.Laplace])
def test_a_derived_site_that_float32_cannot_resolve_goes_on_in_float64(law):
    def model():
        numpyro.deterministic("time", 2.0**40 + numpyro.sample("delay", law(0.0, 1.0)))

    fit = run(model)
    assert "site 'time' differ only in their last digits" in repr(fit)
    assert_moments(fit.get_samples()["time"] - 2.0**40, 0, float(law(0.0, 1.0).variance))


@slow
def test_the_float64_retry_sees_the_data_unrounded():
    y = 1e7 + 0.5 + 4 * NOISE

    def model():
        level = numpyro.sample("level", dist.Normal(1e7, 1e4))
        numpyro.deterministic("residuals", jnp.subtract(y, level))
        numpyro.sample("y", dist.Normal(level, 4.0), obs=y)

    draws = run(model).get_samples()
    np.testing.assert_allclose(draws["residuals"][0] + draws["level"][0], y, rtol=1e-14)


def decay(log_rate):
    times = jnp.array([0.0, 1.0])
    return odeint(lambda x, _, k: -k * x, 1.0, times, jnp.exp(log_rate), rtol=1e-6, atol=1e-6)[1]


NO_SECOND_DERIVATIVE = {
    "ode": (decay, lambda x: np.exp(-np.exp(x))),
    "incomplete gamma": (
        lambda x: jax.scipy.special.gammainc(jnp.exp(x), 1.0),
        lambda x: stats.gamma(np.exp(x)).cdf(1),
    ),
    "while loop": (
        lambda x: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, x))[1],
        lambda x: x / 4,
    ),
}


@slow
@pytest.mark.parametrize(
    ("kind", "method"), [*((kind, "nuts") for kind in NO_SECOND_DERIVATIVE), ("ode", "svi")]
)
def test_a_model_needs_only_a_first_derivative(kind, method):
    curve, in_numpy = NO_SECOND_DERIVATIVE[kind]

    def model():
        numpyro.sample("y", dist.Normal(curve(numpyro.sample("x", dist.Normal())), 0.05), obs=0.4)

    fit = run(model, method=method)
    assert fit.converged
    assert is_plain(fit) == (kind == "while loop")
    mean, variance = moments(stats.norm(in_numpy(GRID), 0.05).logpdf(0.4) - GRID**2 / 2)
    assert_moments(fit.get_samples()["x"], mean, variance)


class Doubled(dist.Normal):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


class DoubledEvent(dist.Independent):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


class DoubledContrast(lc.ConstrainedNormal):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


@slow
def test_a_subclass_keeps_its_own_density():
    def model():
        numpyro.sample("a", Doubled(0.0, 1.0))
        numpyro.sample("b", DoubledEvent(dist.Normal(np.zeros(2), 1.0), 1))
        numpyro.sample("c", DoubledContrast(lc.sum_to_zero(2), scale=1.0))

    fit = run(model)
    assert not is_plain(fit)
    for name, variance in {"a": 0.5, "b": 0.5, "c": 0.25}.items():
        assert_moments(fit.get_samples()[name], 0, variance)


@slow
def test_a_site_of_the_users_is_not_taken_for_that_of_obs_mask():
    def model():
        depth = numpyro.sample("depth_unobserved", dist.Normal(0, 3).expand([2]))
        law = dist.Normal(depth, 3).mask(np.array([True, False]))
        numpyro.sample("depth_observed", law, obs=np.array([8.0, 0.0]))

    assert_moments(run(model).get_samples()["depth_unobserved"], [4, 0], [4.5, 9])
