"""Special functions in NumPy or JAX, whose values and derivatives keep their digits in float32."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ..._base.arrays import array_module
from ..._base.types import Numeric

LARGEST_EXPONENT = 60.0
"""Beyond it an exponential goes on in a line, so that sums of it stay finite in float32."""

LARGE_SHAPE = 20.0
"""From here on, three terms of Stirling's series are right to 1e-12."""

TINY_LOG_SHAPE = -36.0
"""A gamma law's shape below this is lost beside 1, even in float64."""

FAR_NORMAL, MILLS_LEVELS = 8.0, 12
"""From this many sds on, that many levels of Laplace's continued fraction are right to 1e-15."""


def special_functions(x: Numeric) -> Any:
    """SciPy's special functions for a NumPy array, and JAX's for one of its own."""
    return scipy.special if array_module(x) is np else jax.scipy.special


def bounded_exp(x: Numeric) -> Numeric:
    """exp(x), which never overflows. Where it differs, a likelihood is below exp(-1e26)."""
    xp = array_module(x)
    held = xp.where(x < LARGEST_EXPONENT, x, LARGEST_EXPONENT)
    return xp.exp(held) * (1 + (x - held))


def positive_exp(x: Array) -> Array:
    """exp(x) as a law's parameter. Zero would be refused, so it stays above."""
    return jnp.maximum(jnp.exp(x), jnp.finfo(x.dtype).tiny)


def log_complement(log_p: Numeric) -> Numeric:
    """log(1 - p) from log p."""
    xp, is_small = array_module(log_p), log_p < -1
    small, large = xp.where(is_small, log_p, -1.0), xp.where(is_small, -1.0, log_p)
    return xp.where(is_small, xp.log1p(-xp.exp(small)), xp.log(-xp.expm1(large)))


def log_gumbel_cdf(x: Numeric) -> Numeric:
    """log(1 - exp(-exp(x))), the log distribution function of the smallest extreme value."""
    xp, hazard, is_low = array_module(x), bounded_exp(x), x < -7
    low = xp.where(is_low, hazard, 0.0)
    series = x - low / 2 + low**2 / 24
    return xp.where(is_low, series, log_complement(-xp.where(is_low, 1.0, hazard)))


def log_normal_cdf(x: Numeric) -> Numeric:
    """The log of the standard normal distribution function.

    The derivative of JAX's own is the difference of two squares, which float32 loses in the tail.
    """
    xp = array_module(x)
    if xp is np:
        return scipy.special.log_ndtr(x)
    size = xp.where(x < 0, -x, x)
    is_far = size > FAR_NORMAL
    far, near = xp.where(is_far, size, FAR_NORMAL), xp.where(is_far, FAR_NORMAL, size)
    fraction = far
    for level in range(MILLS_LEVELS, 0, -1):
        fraction = far + level / fraction
    log_far = -(far**2) / 2 - xp.log(fraction * (2 * np.pi) ** 0.5)
    log_tail = xp.where(is_far, log_far, xp.log(jax.scipy.special.erfc(near * 0.5**0.5) / 2))
    return xp.where(x < 0, log_tail, xp.log1p(-xp.exp(log_tail)))


def log_of(x: Numeric) -> Numeric:
    """The log, which for data is taken in float64."""
    return array_module(x).log(x)


def logit_of(p: Numeric) -> Numeric:
    """The logit, which for data is taken in float64."""
    return log_of(p) - array_module(p).log1p(-p)


def log_expit(x: Numeric) -> Numeric:
    """The log of the probability that has the log odds x."""
    return -array_module(x).logaddexp(0, -x)


def log_gamma_normalizer(shape: Numeric) -> Numeric:
    """shape log(shape) - shape - log Gamma(shape), whose terms nearly cancel at a large shape."""
    xp = array_module(shape)
    is_small = shape < LARGE_SHAPE
    small, large = xp.where(is_small, shape, LARGE_SHAPE), xp.where(is_small, LARGE_SHAPE, shape)
    direct = small * xp.log(small) - small - special_functions(shape).gammaln(small)
    series = (1 / 12 - (1 / 360 - large**-2 / 1260) * large**-2) / large
    return xp.where(is_small, direct, xp.log(large / (2 * np.pi)) / 2 - series)


def log_gamma_kernel(log_shape: Numeric, excess: Numeric) -> Numeric:
    """The log density of log(y / mean) at `excess`, where y has a gamma law."""
    xp, is_near = array_module(log_shape + excess), excess < 1
    # A shape that would underflow leaves a normalizer that is its log.
    held = xp.where(log_shape < TINY_LOG_SHAPE, TINY_LOG_SHAPE, log_shape)
    shape = xp.exp(log_shape)
    near = shape * (excess - xp.expm1(xp.where(is_near, excess, 0.0)))
    far = shape * (excess + 1) - bounded_exp(log_shape + excess)
    return xp.where(is_near, near, far) + log_gamma_normalizer(xp.exp(held)) + (log_shape - held)


def log_beta_kernel(log_odds: Numeric, log_concentration: Numeric, logit: Numeric) -> Numeric:
    """The log density of logit(y) at `logit`, where y has a beta law whose mean has `log_odds`.

    It is that of two gamma variables, given their sum. No large terms cancel in it.
    """
    total = -log_gamma_normalizer(array_module(log_concentration).exp(log_concentration))
    for sign in (1, -1):
        log_mean = log_expit(sign * log_odds)
        excess = log_expit(sign * logit) - log_mean
        total = total + log_gamma_kernel(log_concentration + log_mean, excess)
    return total
