"""Draw counts of any size, in float32 as in float64.

The acceptance tests of the usual rejection samplers subtract terms as large as the counts, so in
float32 their spread goes wrong from about a million on. They serve here for small counts alone. A
count that the integers in force cannot hold comes back as the largest of them.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

LARGE_VARIANCE = 1000.0
"""Above it, the Cornish-Fisher expansion misplaces a quantile by about 1e-4 of a count."""

RANK = 4096
"""A binomial count with less than the `LARGE_VARIANCE` of the rarer outcome never comes near it."""


@jax.jit
def poisson(key: Array, rate: Array) -> Array:
    """A Poisson count for each rate."""
    is_large = rate > LARGE_VARIANCE
    small = jax.random.poisson(key, jnp.where(is_large, 0, rate))
    large = _cornish_fisher(jax.random.normal(jax.random.fold_in(key, 2), rate.shape), rate, 0.0)
    return jnp.where(is_large, large, small)


@jax.jit
def gamma(key: Array, concentration: Array) -> Array:
    """A gamma draw with rate 1 for each concentration, to mix counts over."""
    is_large = concentration > RANK
    small = jax.random.gamma(key, jnp.where(is_large, 1, concentration))
    z = jax.random.normal(jax.random.fold_in(key, 2), concentration.shape)
    return jnp.where(is_large, _wilson_hilferty(z, concentration), small)


@jax.jit
def binomial(key: Array, total: Array, success: Array, failure: Array) -> Array:
    """The successes in `total` trials, whose odds are `success` to `failure`.

    The odds keep the digits of a probability that is near 1. All three have one shape.
    """
    normal_key, small_key = jax.random.split(key)
    first, second = jax.random.normal(normal_key, (2, *total.shape))
    trials = total.astype(float)
    rarer = jnp.where(
        success + failure == 0, 0, jnp.minimum(success, failure) / (success + failure)
    )
    is_large = trials * rarer * (1 - rarer) > LARGE_VARIANCE
    # Take the trials as uniform numbers. Given the one of a high rank, which has a beta law, the
    # rarer outcomes are a binomial count among the few numbers below it.
    has_many = trials > 2 * RANK
    bound = 1 / (1 + _wilson_hilferty(second, trials + 1 - RANK) / _wilson_hilferty(first, RANK))
    small = jax.random.binomial(
        small_key,
        jnp.where(has_many, RANK - 1, trials),
        jnp.where(is_large, 0, jnp.where(has_many, rarer / bound, rarer)),
    )
    count = jnp.where(is_large, _cornish_fisher(first, trials * rarer, rarer), small.astype(int))
    count = jnp.where(success <= failure, count, total.astype(int) - count)
    most = jnp.iinfo(count.dtype).max
    return jnp.where(total.astype(int) == most, most, count)


@jax.jit
def multinomial(key: Array, total: Array, weights: Array) -> Array:
    """`total` trials, shared out in proportion to `weights` along their last axis.

    Each category takes a binomial share of what the earlier ones left, so the time does not grow
    with the total.
    """

    def share_out(left: Array, category: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own_key, own, later = category
        count = binomial(own_key, left, own, later)
        return left - count, count

    weights = jnp.moveaxis(weights, -1, 0)
    later = jax.lax.cumsum(weights[1:], reverse=True)
    categories = jax.random.split(key, len(later)), weights[:-1], later
    last, counts = jax.lax.scan(share_out, total.astype(int), categories)
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


def _cornish_fisher(z: Array, mean: Array, prob: Array | float) -> Array:
    """A binomial count at the normal quantile `z`. With a `prob` of 0 it is a Poisson count."""
    sd, skew, kurtosis = jnp.sqrt(mean * (1 - prob)), 1 - 2 * prob, 1 - 6 * prob * (1 - prob)
    third_order = kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36 - z / 24
    deviation = sd * z + skew * (z**2 - 1) / 6 + third_order / sd
    # The parts are added as integers, which hold more digits than the floats do.
    whole = jnp.floor(mean)
    count = whole.astype(int) + jnp.floor(mean - whole + deviation + 0.5).astype(int)
    most = jnp.iinfo(count.dtype).max
    return jnp.where(mean + abs(deviation) < 0.999 * most, count, most)


def _wilson_hilferty(z: Array, concentration: Array | float) -> Array:
    """A gamma draw at the normal quantile `z`, for a concentration in the thousands or more."""
    return concentration * (1 + (z / (3 * concentration**0.5) - 1 / (9 * concentration))) ** 3
