"""Log densities of counts by Stirling's series, in which no large terms cancel.

They keep their digits in float32 at any count. They also spare a fit JAX's log-beta function, which
takes more time, to compile and to run, than all the rest of a small model.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import xlog1py
from numpyro.distributions.util import validate_sample

from ..._base.types import Numeric

_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360

_SHIFT_AND_TERMS = {4: (4, 3), 8: (10, 6)}
"""By the bytes of a float: from the first number on, that many terms are right to rounding."""


def _beyond_stirling(x: Numeric) -> Numeric:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi)/2. The recurrence first moves x up."""
    shift, count = _SHIFT_AND_TERMS[max(4, x.dtype.itemsize)]
    inverse, series = 1 / (x + shift), 0.0
    for coefficient in reversed(_SERIES[:count]):
        series = coefficient + series * inverse * inverse
    passed = math.prod((x + i) * inverse for i in range(1, shift))
    return series * inverse + (x + 0.5) * jnp.log1p(shift / x) - shift - jnp.log(passed)


def log_poisson(count: Array, mean: Array) -> Array:
    """The log Poisson probability of a count, which need not be whole, in its saddle-point form."""
    positive = jnp.where(count > 0, count, 1)
    excess = (mean - positive) / positive
    log_ratio = jnp.where(abs(excess) < 0.5, jnp.log1p(excess), jnp.log(mean / positive))
    at_mode = -0.5 * jnp.log(2 * np.pi * positive) - _beyond_stirling(positive)
    return jnp.where(count > 0, at_mode - positive * (excess - log_ratio), -mean)


def log_multinomial(counts: Array, probs: Array) -> Array:
    """The log probability of the counts along the last axis: Poisson ones, given their total."""
    total = counts.sum(-1)
    return log_poisson(counts, total[..., None] * probs).sum(-1) - log_poisson(total, total)


def log_dirichlet_ratio(concentration: Array, counts: Array, probs: Array) -> Array:
    """The log Dirichlet density at `probs` before the `counts` were seen, less that afterwards.

    By Bayes' rule it turns a likelihood at any `probs` into the marginal likelihood.
    """

    def log_density(a: Array) -> Array:
        return log_multinomial(a, probs) + jnp.log(a).sum(-1) - jnp.log(a.sum(-1))

    return log_density(concentration) - log_density(concentration + counts)


def log_ways(size: Numeric, count: Numeric) -> Array:
    """log Gamma(`size` + `count`) / (Gamma(`size`) `count`!). No large terms cancel in it."""
    size, other = jnp.asarray(size, float), jnp.asarray(count, float) + 1
    total = size + other
    ways = (size - 0.5) * jnp.log1p(other / size) + (other - 0.5) * jnp.log1p(size / other)
    rest = _beyond_stirling(total) - _beyond_stirling(size) - _beyond_stirling(other)
    return ways + rest + 0.5 * jnp.log(total / (2 * np.pi)) - jnp.log(size + count)


class _QuickGammaPoisson(dist.GammaPoisson):
    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        size, rate, count = (jnp.asarray(x, float) for x in (self.concentration, self.rate, value))
        return log_ways(size, count) - size * jnp.log1p(1 / rate) - xlog1py(count, rate)


def with_quick_density(fn: dist.Distribution) -> dist.Distribution | None:
    """The same distribution, if it takes its density from NumPyro's `GammaPoisson`."""
    if type(fn).log_prob is not dist.GammaPoisson.log_prob:
        return None
    quick = object.__new__(_QuickGammaPoisson)
    quick.__dict__ = dict(vars(fn))
    return quick
