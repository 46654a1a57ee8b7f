"""The log probability beyond a value, far into the tails, with derivatives in every parameter.

JAX's incomplete gamma and beta functions underflow, and the second has no derivative in its shapes.
Both densities are log-concave, in the log and in the logit. So the tail that lies away from the
mode is an integral that a few fixed nodes resolve at any shape, and the other is its complement.

Everywhere `side` is 1 for the upper tail and -1 for the lower. Where it is 0, the result is finite
and has no meaning.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from ..._base.types import Numeric
from .beta import BetaLaw
from .gamma import GammaLaw
from .special import (
    bounded_exp,
    log_beta_kernel,
    log_expit,
    log_gamma_kernel,
    log_gumbel_cdf,
    log_normal_cdf,
    log_of,
    logit_of,
)
from .weibull import WeibullLaw

NODE_SPACING = {4: 0.3, 8: 0.13}
"""By the bytes of a float, the step of the quadrature that is right to about its rounding."""

LONGEST_STEP = 40.0
"""Further than this along a tail, the integrand is nothing, and its exponentials could overflow."""


def log_tail(law: Distribution, value: Numeric, side: Numeric) -> Array:
    """The log probability that a draw from `law` lies beyond `value`.

    A law that is not known here has only the digits that its `cdf` leaves.
    """
    if known := _TAILS.get(type(law)):
        return known(law, value, side)
    if type(law).cdf is dist.TransformedDistribution.cdf:
        for transform in reversed(law.transforms):
            value, side = transform.inv(value), side * transform.sign
        return log_tail(law.base_dist, value, side)
    below = law.cdf(value)
    return jnp.log(jnp.where(side == 0, 1.0, jnp.where(side > 0, 1 - below, below)))


def _where_censored(function: Callable[..., Array]) -> Callable[..., Array]:
    """Spare a costly tail the rows that are known not to be censored."""

    @wraps(function)
    def on_some(side: Numeric, *arguments: Numeric) -> Array:
        whole = jnp.broadcast_arrays(*arguments, side)[:-1]
        if not isinstance(side, np.ndarray) or side.shape != whole[0].shape[-1:] or side.all():
            return function(side, *whole)
        rows = np.flatnonzero(side)
        found = function(side[rows], *(x[..., rows] for x in whole))
        return jnp.zeros(whole[0].shape, found.dtype).at[..., rows].set(found)

    return on_some


def _integral(log_height: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """That of exp(`log_height`) from 0 up, where it is concave, is 0 at 0 and falls from there."""
    spacing = NODE_SPACING[slope.dtype.itemsize]
    steps = np.arange(-3.6, 4.5, spacing).reshape(-1, *[1] * slope.ndim)
    nodes = np.exp(steps - np.exp(-steps))
    # Any width gives the same integral, so it needs no derivative.
    width = lax.stop_gradient(1 / (abs(slope) + jnp.sqrt(curvature)))
    heights = jnp.exp(log_height(jnp.minimum(width * nodes, LONGEST_STEP)))
    return width * (spacing * nodes * (1 + np.exp(-steps)) * heights).sum(0)


def _either(log_p: Array, is_wanted: Numeric, log_power: Numeric = 0.0) -> Array:
    """The log of p to a power, or where that is not wanted, the log of its complement."""
    log_hazard = jnp.log(jnp.maximum(-log_p, jnp.finfo(log_p.dtype).eps)) + log_power
    return jnp.where(is_wanted, log_p * jnp.exp(log_power), log_gumbel_cdf(log_hazard))


@_where_censored
def _gamma_tail(side: Numeric, log_shape: Array, excess: Array) -> Array:
    """That of a gamma law at `excess`, the log of the value over the mean."""
    shape, x = jnp.exp(log_shape), bounded_exp(log_shape + excess)
    # The lower tail is integrated by parts once, so that it falls quickly at any shape.
    is_lower = x < shape + 1
    sign, power = jnp.where(is_lower, -1, 1), shape + is_lower
    rest = _integral(lambda s: power * sign * s - x * jnp.expm1(sign * s), power - x, x)
    factor = jnp.where(is_lower, jnp.log1p(x * rest) - log_shape, jnp.log(rest))
    return _either(log_gamma_kernel(log_shape, excess) + factor, sign == side)


@_where_censored
def _beta_tail(side: Numeric, log_odds: Array, log_concentration: Array, logit: Array) -> Array:
    """That of a beta law at the `logit` of the value. Its mean has `log_odds`."""
    # The law is mirrored where need be, so that the lower tail lies away from the mode.
    plus_one = [-log_expit(-log_concentration - log_expit(x)) for x in (log_odds, -log_odds)]
    sign = jnp.where(logit < plus_one[0] - plus_one[1], 1, -1)
    log_odds, logit, total = sign * log_odds, sign * logit, jnp.exp(log_concentration) + 1
    # At a tiny shape that tail rounds to 1. Its log is then in proportion to the shape.
    least = np.log(10 * jnp.finfo(logit.dtype).eps) / 2 - jnp.maximum(log_concentration, 0)
    held = jnp.where(log_odds < least, least, log_odds)
    log_shape = log_concentration + log_expit(held)
    # The integrand is written in y or in 1 - y, whichever is smaller and so has all its digits.
    turn = jnp.where(logit < 0, -1, 1)
    share = jnp.exp(log_expit(-turn * logit))
    power = jnp.exp(log_concentration + log_expit(-turn * held)) + (turn < 0)
    rest = _integral(
        lambda s: power * turn * s - total * jnp.log1p(share * jnp.expm1(turn * s)),
        slope=power - total * share,
        curvature=total * share * (1 - share),
    )
    factor = jnp.log1p(jnp.exp(log_concentration + log_expit(logit)) * rest) - log_shape
    log_p = log_beta_kernel(held, log_concentration, logit) + factor
    return _either(log_p, sign != side, log_expit(log_odds) - log_expit(held))


def _distance(law: Any, value: Numeric, side: Numeric) -> Array:
    """How many of a symmetric law's scales its centre lies inside the tail."""
    return side * (jnp.asarray(law.loc) - value) / law.scale


def _student_t(law: Any, value: Numeric, side: Numeric) -> Array:
    """Both tails together are the lower tail of a beta law with the shapes df / 2 and 1 / 2."""
    distance, log_df = _distance(law, value, side), jnp.log(law.df)
    size = jnp.where(distance < 0, -distance, distance) + jnp.finfo(distance.dtype).eps ** 2
    both = _beta_tail(-abs(side), log_df, jnp.log((law.df + 1) / 2), log_df - 2 * jnp.log(size))
    return jnp.where(distance < 0, both - np.log(2), jnp.log1p(-jnp.exp(both) / 2))


def _by_hazard(log_hazard: Array, side: Numeric) -> Array:
    return jnp.where(side > 0, -bounded_exp(log_hazard), log_gumbel_cdf(log_hazard))


def _weibull(law: Any, value: Numeric, side: Numeric) -> Array:
    return _by_hazard(law.concentration * (log_of(value) - jnp.log(law.scale)), side)


def _gamma(law: Any, value: Numeric, side: Numeric) -> Array:
    excess = log_of(value) + jnp.log(law.rate / law.concentration)
    return _gamma_tail(side, jnp.log(law.concentration), excess)


def _beta(law: Any, value: Numeric, side: Numeric) -> Array:
    first, second = law.concentration1, law.concentration0
    log_odds = law.log_odds if isinstance(law, BetaLaw) else jnp.log(first / second)
    return _beta_tail(side, log_odds, jnp.log(first + second), logit_of(value))


_TAILS: dict[type, Callable[[Any, Numeric, Numeric], Array]] = {
    dist.Normal: lambda *given: log_normal_cdf(_distance(*given)),
    dist.Logistic: lambda *given: log_expit(_distance(*given)),
    dist.Exponential: lambda law, value, side: _by_hazard(jnp.log(law.rate * value), side),
    dist.StudentT: _student_t,
    **dict.fromkeys((dist.Weibull, WeibullLaw), _weibull),
    **dict.fromkeys((dist.Gamma, GammaLaw), _gamma),
    **dict.fromkeys((dist.Beta, BetaLaw), _beta),
}
