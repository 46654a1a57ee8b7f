"""Special functions in NumPy or JAX, whose values and derivatives keep their digits in float32."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import scipy.special

from ..._base.arrays import array_module
from ..._base.types import Numeric

LARGEST_EXPONENT = 60.0
"""Beyond it an exponential goes on in a line, so that sums of it stay finite in float32."""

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
