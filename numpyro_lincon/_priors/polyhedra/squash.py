"""A smooth map from the line onto an interval, whose ends may be infinite.

It is a softplus at each end: a straight line inside, and within a `knee` of an end an exponential.
The line keeps a likelihood's ridges straight, and the exponential takes out the funnel between a
small slack and its scale. Any knee gives the same law.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.types import Numeric

FAR = 1e30
"""The distance in knees to an end that is infinite."""


class End(NamedTuple):
    """One end of each interval. `gap` is the distance in knees from it to the anchor."""

    inward: float
    bound: Numeric
    gap: Numeric


class Squash(NamedTuple):
    """The map t -> about `anchor + knee * t`, bent to stay between the ends.

    Attributes:
        anchor: the point of the interval nearest to 0, so that a far end costs no digits.
        ends: those that are finite in some interval.
        log_peak: the log slope, but for the ends' own parts.
    """

    anchor: Numeric
    knee: Numeric
    ends: list[End]
    log_peak: Numeric

    @staticmethod
    def onto(lower: Numeric, upper: Numeric, knee: Numeric, dtype: np.dtype) -> Squash:
        """An infinite `knee` stands for a quarter of the interval's width, or else for 1."""
        xp = jnp if any(isinstance(x, Array) for x in (lower, upper, knee)) else np
        ends = [(1.0, _inward(lower, 1.0, dtype)), (-1.0, _inward(upper, -1.0, dtype))]
        (_, lower), (_, upper) = ends
        is_closed = xp.isfinite(lower) & xp.isfinite(upper)
        width = xp.where(is_closed, upper, 1) - xp.where(is_closed, lower, 0)
        knee = xp.where(is_closed, xp.minimum(knee, width / 4), knee)
        knee = xp.where(upper > lower, xp.where(xp.isinf(knee), 1, knee), np.nan).astype(dtype)
        anchor = xp.minimum(xp.maximum(lower, 0), upper).astype(dtype)
        found = []
        for inward, bound in ends:
            if isinstance(bound, Array) or np.isfinite(bound).any():
                finite = xp.where(xp.isfinite(bound), bound, 0).astype(dtype)
                gap = xp.where(xp.isfinite(bound), inward * (anchor - finite) / knee, FAR)
                found.append(End(inward=inward, bound=finite, gap=gap.astype(dtype)))
        log_peak = xp.log(knee) + xp.where(is_closed, xp.log(-xp.expm1(-width / knee)), 0)
        return Squash(anchor=anchor, knee=knee, ends=found, log_peak=log_peak.astype(dtype))

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """The values, and the logs of the slopes there."""
        line, bend, log_slope = self.anchor + self.knee * t, 0 * t, self.log_peak + 0 * t
        for inward, bound, gap in self.ends:
            depth = gap + inward * t
            is_inside = depth > 0
            # A softplus is the greater of its two straight lines, plus this.
            excess = jnp.log1p(jnp.exp(jnp.where(is_inside, -depth, depth)))
            line, bend = jnp.where(is_inside, line, bound), bend + inward * excess
            log_slope += jnp.where(is_inside, 0, depth) - excess
        return line + self.knee * bend, log_slope

    def inverse(self, values: Array) -> Array:
        """A value at an end, where a slack has underflowed, counts as just inside."""
        t = (values - self.anchor) / self.knee
        for inward, bound, gap in self.ends:
            slack = jnp.where(gap < FAR, inward * (values - bound) / self.knee, FAR)
            t += inward * jnp.log(-jnp.expm1(-jnp.maximum(slack, jnp.finfo(t.dtype).tiny)))
        return t


def _inward(bound: Numeric, inward: float, dtype: np.dtype) -> Numeric:
    """The bound in `dtype`, rounded toward the inside of its interval."""
    if isinstance(bound, Array):
        return bound.astype(dtype)
    with np.errstate(over="ignore"):
        near = bound.astype(dtype)
    is_outside = np.isfinite(near) & (inward * near < inward * bound)
    return np.where(is_outside, np.nextafter(near, np.array(inward * np.inf, dtype)), near)
