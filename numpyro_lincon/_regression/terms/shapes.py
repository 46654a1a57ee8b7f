"""How normal latents give a smooth that is monotone, convex or concave.

Such a curve is a sum of positive rates times steps or bends. The rates are the softplus of a walk
of order 1, so a flat or straight stretch is where the walk is far below zero. The curve's height
over the rows is a latent of its own. The data fix that far better than any rate, and it would
otherwise tie them all along a thin, curved ridge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import array_module
from ..._base.types import Numeric
from ..._priors.fields import Walk, walk_modes
from ..design import joined, times
from .smooth import Smooth

HEIGHT_LOC, WIDE_SD = -1.0, 2.5
"""A height is the softplus of this normal, whose central 90% is 0.006 to 3 spreads of the linear
predictor. The balance between two shapes has the same sd."""

LONG_GAP = 2.5
"""A gap between knots is long if it is this many times what even ones would be in one span."""

OTHER_ROWS = 0.01
"""The weight of all levels' rows in one level's height, which its own may be too few to give."""


class ShapedCurves(NamedTuple):
    """The map from a walk to curves that have a shape. Each array has one matrix for each curve.

    Attributes:
        coefficients: from the rates to the coefficients.
        heights: from the rates to a vector whose length is the curve's root mean square.
    """

    coefficients: np.ndarray
    heights: np.ndarray
    height_loc: float
    wide_sd: float

    @classmethod
    def of(cls, smooth: Smooth) -> ShapedCurves:
        coefficients = _rate_rows(smooth) @ smooth.residuals(with_line=smooth.has_free_line)
        products = smooth.state["products"] + OTHER_ROWS * smooth.state["products"].mean(0)
        squares, turns = np.linalg.eigh(products / products.sum((1, 2), keepdims=True))
        heights = coefficients @ turns * np.sqrt(squares.clip(0))[:, None]
        return cls(coefficients, heights, height_loc=HEIGHT_LOC, wide_sd=WIDE_SD)

    def at(self, walk: Numeric, normals: Numeric) -> Numeric:
        """The coefficients, in spreads of the linear predictor.

        Args:
            normals: a standard one for the height. With two shapes, a second is the balance between
                the bends and the slope at the flatter end.
        """
        xp, wide = array_module(walk), self.wide_sd * normals
        if wide.shape[-1] > 1:
            walk = joined([walk + wide[..., 1:], -wide[..., 1:]])
        rates, height = xp.logaddexp(walk, 0), xp.logaddexp(self.height_loc + wide[..., :1], 0)
        length = xp.sqrt((times(rates, self.heights) ** 2).sum(-1, keepdims=True))
        return times(rates, self.coefficients) * (height / length)


def rate_walk_root(smooth: Smooth) -> np.ndarray:
    """The matrix from standard normals to the walk, which takes even steps from knot to knot.

    The slopes have one more term, by which a curve can level off on its way to an outlier.
    """
    count = smooth.basis.size - (2 if smooth.curvature else 1)
    modes, sds = walk_modes(Walk(count, order=1, standardize=True))
    levelling = [] if smooth.curvature else [np.log(_damping(np.diff(smooth.basis.places)))]
    return np.vstack([sds[:, None] * modes, *levelling])


def _rate_rows(smooth: Smooth) -> np.ndarray:
    """Rows of coefficients, whose positive multiples add up to the curves that have the shape."""
    basis, direction, curvature = smooth.basis, smooth.direction, smooth.curvature
    if not curvature:
        return direction * basis.steps()
    weights = curvature * basis.bend_widths * _damping(basis.bend_widths) ** 2
    bends = weights[:, None] * basis.bends(side=direction * curvature or 1)
    return np.vstack([bends, direction * basis.places]) if direction else bends


def _damping(gaps: np.ndarray) -> np.ndarray:
    """The factors that make each long gap count as one of ordinary length."""
    return np.minimum(1, LONG_GAP / len(gaps) / gaps)
