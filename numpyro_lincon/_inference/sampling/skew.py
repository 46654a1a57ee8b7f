"""A bend in each whitened coordinate, which shortens its longer tail.

A horseshoe keeps its Cauchy tail where the likelihood is flat on one side, as for a group whose
counts are all zero, and the logarithm of a local scale is skewed too. Steps of one length would
wander through such a tail. The bend is a hyperbola, whose slope is bounded: under a steeper one,
such as sinh, trajectories diverge far out.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..._base.arrays import array_module
from ..._base.types import Numeric

TILTS = -0.7, -0.4, 0.4, 0.7
"""The bends that are tried. The steps in one tail are up to 5.7 times those in the other."""

KNEES = -2.0, -0.7, 0.7, 2.0
"""Where a bend may lie, in sds from the mean."""

PENALTY = 0.75
"""A bend must gain this much, times its tilt, over the root of the number of draws."""


class Skew(NamedTuple):
    """A whitened coordinate is `knee` + `bend`(a), and NUTS moves a in units of `unit`."""

    tilt: Numeric
    knee: Numeric
    unit: Numeric

    def bend(self, a: Numeric) -> Numeric:
        return a + self.tilt * (_hypotenuse(a) - 1)

    def unbend(self, whitened: Numeric) -> Numeric:
        xp, shifted = array_module(whitened), whitened - self.knee + self.tilt
        shrink = 1 - self.tilt**2
        return (shifted - self.tilt * xp.sqrt(shifted**2 + shrink)) / shrink

    def slope(self, a: Numeric) -> Numeric:
        return 1 + self.tilt * a / _hypotenuse(a)

    def pull_gradient(self, a: Numeric, gradient: Numeric) -> Numeric:
        """The gradient of the potential less the log Jacobian, from the whitened one."""
        return self.unit * (gradient * self.slope(a) - self._log_slope_derivative(a))

    def push_gradient(self, a: Numeric, gradient: Numeric) -> Numeric:
        """The inverse of `pull_gradient`."""
        return (gradient / self.unit + self._log_slope_derivative(a)) / self.slope(a)

    def _log_slope_derivative(self, a: Numeric) -> Numeric:
        return self.tilt / ((1 + a**2) * (_hypotenuse(a) + self.tilt * a))


def _hypotenuse(a: Numeric) -> Numeric:
    return array_module(a).sqrt(1 + a**2)


def no_skew(like: Numeric) -> Skew:
    zero = array_module(like).zeros_like(like)
    return Skew(zero, zero, zero + 1)


def estimate_skew(positions: Numeric, gradients: Numeric, weights: Numeric) -> Skew:
    """For each coordinate, the bend under which the gradient is nearest to a straight line.

    Args:
        positions, gradients: whitened draws about their mean, and their gradients, one to a row.
        weights: a column with 1 for a real draw, and 0 for padding.
    """
    xp, count = array_module(positions), weights.sum()

    def centred(x: Numeric) -> Numeric:
        return weights * (x - (weights * x).sum(0) / count)

    def judge(skew: Skew) -> tuple[Array, Array]:
        a = skew.unbend(positions)
        a, slopes = centred(a), centred(skew.pull_gradient(a, gradients))
        own, of_slopes = (a**2).sum(0), (slopes**2).sum(0)
        correlation = (a * slopes).sum(0) / xp.sqrt(own * of_slopes)
        loss = PENALTY * abs(skew.tilt) / count**0.5 - xp.log(correlation)
        return xp.where(xp.isfinite(loss), loss, np.inf), (own / of_slopes) ** 0.25

    tilts, knees = np.array([(0, 0), *itertools.product(TILTS, KNEES)], positions.dtype).T
    candidates = Skew(tilts, knees, np.ones_like(tilts))
    if xp is np:
        with np.errstate(all="ignore"):
            judged = [judge(Skew(*row)) for row in zip(*candidates, strict=True)]
        losses, units = jax.tree.map(lambda *x: np.stack(x), *judged)
    else:
        losses, units = lax.map(judge, candidates)
    # A coordinate that never moved has no correlation, and only rounding could choose its bend.
    best = xp.where(xp.isfinite(losses[0]), losses.argmin(0), 0)
    unit = xp.where(best > 0, xp.take_along_axis(units, best[None], 0)[0], 1)
    return Skew(xp.asarray(tilts)[best], xp.asarray(knees)[best], unit)
