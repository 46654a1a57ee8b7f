"""Laws of counts that take the log of their mean, as a regression has it.

Their log densities and gradients stay right where the mean itself would underflow. Each is one of
NumPyro's laws in all else.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.util import validate_sample

from ..._base.arrays import array_module
from ..._base.types import Numeric
from .counts import log_poisson, log_ways

NEGLIGIBLE = -40.0
"""The log of a number that changes nothing when it is added to 1, even in float64."""

LARGEST = 80.0
"""The log of a number that float32 still holds, with room to spare."""


def _exp_in_range(x: Numeric) -> Array:
    """A parameter that NumPyro would refuse if it were zero or infinite."""
    return jnp.exp(jnp.clip(x, -LARGEST, LARGEST))


def _log_ways_from_log(log_size: Numeric, count: Numeric) -> Array:
    """`log_ways`, with its first factor taken out, since that alone can be tiny."""
    positive = jnp.maximum(jnp.asarray(count, float), 1)
    rest = log_ways(_exp_in_range(log_size) + 1, positive - 1)
    return jnp.where(count > 0, log_size - jnp.log(positive) + rest, 0)


def log_chance_above_zero(log_mean: Numeric, concentration: Numeric = None) -> Numeric:
    """Of a negative binomial count, or without a concentration a Poisson one. In NumPy or JAX."""
    xp, log_hazard = array_module(log_mean), log_mean
    if concentration is not None:
        odds = log_mean - xp.log(concentration)
        softplus = xp.logaddexp(0, xp.maximum(odds, NEGLIGIBLE))
        log_hazard = xp.log(concentration) + xp.log(softplus) + xp.minimum(odds - NEGLIGIBLE, 0)
    # The chance is 1 - exp(-hazard), which is the hazard itself if that is tiny.
    hazard = xp.exp(xp.clip(log_hazard, NEGLIGIBLE, np.log(-NEGLIGIBLE)))
    return xp.log(-xp.expm1(-hazard)) + xp.minimum(log_hazard - NEGLIGIBLE, 0)


class PoissonOnLogs(dist.Poisson):
    """A Poisson law, from the log of its mean."""

    pytree_data_fields = ("log_mean",)

    def __init__(self, log_mean: Numeric) -> None:
        self.log_mean = log_mean
        super().__init__(_exp_in_range(log_mean))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        count = jnp.asarray(value, float)
        anchor = jnp.maximum(count, 1)
        excess = self.log_mean - jnp.log(anchor)
        growth = anchor * jnp.expm1(jnp.minimum(excess, LARGEST))
        return count * excess - growth + log_poisson(count, anchor)


class NegativeBinomialOnLogs(dist.GammaPoisson):
    """Counts with the variance mean + mean^2 / `concentration`, from the log of their mean."""

    pytree_data_fields = ("log_mean",)

    def __init__(self, log_mean: Numeric, concentration: Numeric) -> None:
        self.log_mean = log_mean
        super().__init__(concentration, _exp_in_range(jnp.log(concentration) - log_mean))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        count, log_size = jnp.asarray(value, float), jnp.log(self.concentration)
        odds = self.log_mean - log_size
        kernel = count * jax.nn.softplus(-odds) + self.concentration * jax.nn.softplus(odds)
        return _log_ways_from_log(log_size, count) - kernel


class BetaBinomialOnLogs(dist.BetaBinomial):
    """A beta-binomial law, from the logs of its two concentrations."""

    pytree_data_fields = ("log_successes", "log_failures")

    def __init__(self, log_successes: Numeric, log_failures: Numeric, trials: Numeric) -> None:
        self.log_successes, self.log_failures = log_successes, log_failures
        super().__init__(_exp_in_range(log_successes), _exp_in_range(log_failures), trials)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        return (
            _log_ways_from_log(self.log_successes, value)
            + _log_ways_from_log(self.log_failures, self.total_count - value)
            - _log_ways_from_log(
                jnp.logaddexp(self.log_successes, self.log_failures), self.total_count
            )
        )
