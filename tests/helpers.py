"""Run models, and compare draws within their Monte Carlo error."""

import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

KEY = jax.random.key(0)


def trace(model, *args, seed=0, **kwargs):
    return handlers.trace(handlers.seed(model, seed)).get_trace(*args, **kwargs)


def shapes(model):
    """Each site's shape, found without computing."""

    def values():
        return {n: s["value"] for n, s in trace(model).items() if s["type"] != "plate"}

    return {name: value.shape for name, value in jax.eval_shape(values).items()}


def prior_draws(model, count):
    def draw(key):
        return {n: s["value"] for n, s in trace(model, seed=key).items() if s["type"] != "plate"}

    return jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(KEY, count)))


def nuts(model, *args, num_samples=2000, num_warmup=400, seed=0, **options):
    """One chain, compiled as a whole."""

    def run(key):
        kernel = NUTS(model, **options)
        mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
        mcmc.run(key, *args)
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"].sum()

    samples, divergences = jax.device_get(jax.jit(run)(jax.random.key(seed)))
    return {**samples, "divergences": divergences}


def standard_error(draws):
    draws = np.asarray(draws, float)
    with np.errstate(all="ignore"):
        ess = np.nan_to_num(effective_sample_size(draws[None]), nan=1.0)
    return draws.std(0) / np.sqrt(np.where(ess > 0, np.minimum(ess, len(draws)), len(draws)))


def assert_mean(draws, expected):
    """Within 4.5 standard errors, which a right answer misses once in 150,000."""
    miss = abs(np.mean(draws, 0, dtype=float) - expected)
    np.testing.assert_array_less(miss, 4.5 * standard_error(draws) + 1e-5)


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_same_mean(first, second):
    error = np.hypot(standard_error(first), standard_error(second))
    np.testing.assert_array_less(abs(first.mean(0) - second.mean(0)), 4.5 * error + 1e-5)
