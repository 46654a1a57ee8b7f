"""Laws with more zeros than a plain one has, and counts with none.

NumPyro's own draw a positive count by trial and error, which never ends at a tiny mean, and its
hurdle has no zero in the support of a continuous law.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from ..._base.types import Numeric, Shape
from .count_samplers import gamma, poisson
from .on_logs import NegativeBinomialOnLogs, PoissonOnLogs, log_chance_above_zero


class ZeroOr(Distribution):
    """Zero with these log odds, and otherwise a draw from `other`.

    If `other` has zeros too they are inflated, and if it has none this is a hurdle.
    """

    pytree_data_fields = ("other", "log_odds")

    def __init__(self, other: Distribution, log_odds: Numeric) -> None:
        shape = np.broadcast_shapes(other.batch_shape, np.shape(log_odds))
        self.other, self.log_odds = other.expand(shape), log_odds
        super().__init__(shape)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        is_count = self.other.support.is_discrete
        return constraints.nonnegative_integer if is_count else constraints.nonnegative

    @property
    def mean(self) -> Array:
        return jax.nn.sigmoid(-self.log_odds) * self.other.mean

    @property
    def variance(self) -> Array:
        between = jax.nn.sigmoid(self.log_odds) * self.other.mean**2
        return jax.nn.sigmoid(-self.log_odds) * (self.other.variance + between)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        first, second = jax.random.split(key)
        is_zero = jax.random.logistic(first, self.shape(sample_shape)) < self.log_odds
        return jnp.where(is_zero, 0, self.other.sample(second, sample_shape))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        is_zero, at_zero = value == 0, jax.nn.log_sigmoid(self.log_odds)
        if self.other.support is constraints.nonnegative_integer:
            other = jax.nn.log_sigmoid(-self.log_odds) + self.other.log_prob(value)
            return jnp.where(is_zero, jnp.logaddexp(at_zero, other), other)
        # A zero gets a stand-in at which the other law is finite, and with it the gradient.
        other = self.other.log_prob(jnp.where(is_zero, 1, value))
        return jnp.where(is_zero, at_zero, jax.nn.log_sigmoid(-self.log_odds) + other)


class ZeroTruncated(Distribution):
    """A count, given that it is not zero."""

    pytree_data_fields = ("counts",)
    support = constraints.positive_integer

    def __init__(self, counts: PoissonOnLogs | NegativeBinomialOnLogs) -> None:
        self.counts = counts
        super().__init__(counts.batch_shape)

    def _log_chance(self) -> Array:
        concentration = getattr(self.counts, "concentration", None)
        return log_chance_above_zero(self.counts.log_mean, concentration)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.counts.log_mean - self._log_chance())

    @property
    def variance(self) -> Array:
        dispersion = self.counts.variance / self.counts.mean
        return self.mean * jnp.maximum(dispersion + self.mean * jnp.expm1(self._log_chance()), 0)

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        return self.counts.log_prob(value) - self._log_chance()

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Take the count as the events in a unit of time: the first, and those that follow it."""
        keys, shape, law = jax.random.split(key, 3), self.shape(sample_shape), self.counts
        chance = jax.random.uniform(keys[0], shape) * jnp.exp(self._log_chance())
        hazard_spent = -jnp.log1p(-chance)
        if isinstance(law, PoissonOnLogs):
            rate_left = law.rate - hazard_spent
        else:
            # The gamma law of the rate is updated by the time of the first event.
            time = law.rate * jnp.expm1(hazard_spent / law.concentration)
            rate = gamma(keys[1], jnp.broadcast_to(law.concentration + 1.0, shape))
            rate_left = rate * (1 - time) / (law.rate + time)
        later = poisson(keys[2], jnp.maximum(rate_left, 0))
        return 1 + jnp.minimum(later, jnp.iinfo(later.dtype).max - 1)
