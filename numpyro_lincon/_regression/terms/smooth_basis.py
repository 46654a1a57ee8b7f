"""The B-splines of a penalized smooth, and the walk on their coefficients."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._priors.fields import Walk, walk_modes
from ..formula import greville_abscissae, spline_basis

BY_DISTANCE = 0.3
"""The share of the knots that is spread by distance. The rest are spread by rank.

By rank alone, one cubic would reach from the last of the ordinary values to a far outlier.
"""

OPEN_ROUGHNESS, CYCLIC_ROUGHNESS = 420.0, 720.0
"""If a curve's second derivative is white noise of this variance, then on [0, 1] the curve departs
from the nearest line, or from its mean if it is cyclic, by 1 in mean square."""


class SmoothBasis(NamedTuple):
    """B-splines that sum to one, so that a coefficient is about the curve's height at its place.

    Attributes:
        knots: all of them, with the outer ones.
        span: the length over which a scale of 1 bends the curve by 1. It is the period, or twice
            the interquartile range of the distinct values, which is their range if they are even.
    """

    knots: np.ndarray
    degree: int
    span: float
    period: float | None = None

    @classmethod
    def open(cls, distinct: np.ndarray, size: int) -> SmoothBasis:
        """A basis over these sorted values. It is cubic, unless there are just three B-splines."""
        lower, middle, upper = np.quantile(distinct, [0.25, 0.5, 0.75])
        distance, degree = np.arcsinh((distinct - middle) / (upper - lower)), min(3, size - 1)
        progress = (1 - BY_DISTANCE) * np.linspace(0, 1, len(distinct))
        progress += BY_DISTANCE * (distance - distance[0]) / np.ptp(distance)
        inner = np.interp(np.linspace(0, 1, size - degree + 1)[1:-1], progress, distance)
        knots = np.r_[distinct[0], middle + (upper - lower) * np.sinh(inner), distinct[-1]]
        return cls(knots=np.pad(knots, degree, "edge"), degree=degree, span=2 * (upper - lower))

    @classmethod
    def cyclic(cls, period: float, size: int) -> SmoothBasis:
        """A cubic basis with even knots, whose ends join."""
        knots = period * np.arange(-3, size + 4) / size
        return cls(knots=knots, degree=3, span=period, period=period)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1 - self.degree * bool(self.period)

    @property
    def places(self) -> np.ndarray:
        """Where each coefficient of an open basis lies, in spans from the first."""
        return greville_abscissae((self.knots - self.knots[0]) / self.span, self.degree)

    @property
    def bend_widths(self) -> np.ndarray:
        """For each inner coefficient, the length in spans whose curvature its bend stands for."""
        ends = self.knots[self.degree + 1 : -2] - self.knots[2 : -self.degree - 1]
        return ends / (self.degree - 1) / self.span

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The B-splines at x. Beyond the ends they go on in a line, or repeat."""
        wrapped = np.arange(len(self.knots) - self.degree - 1) % self.size
        return spline_basis(
            x,
            function="cc" if self.period else "ns",
            knots=self.knots,
            degree=self.degree,
            combination=np.eye(self.size)[wrapped],
            extrapolation="extend",
        )

    def steps(self) -> np.ndarray:
        """Rows of coefficients, each of which has the slope 1 between two neighbours only."""
        return np.diff(self.places)[:, None] * np.triu(np.ones((self.size - 1, self.size)), 1)

    def bends(self, side: int = 1) -> np.ndarray:
        """Rows of coefficients, each of which rises from an inner one, to the right or the left."""
        return np.maximum(side * (self.places - self.places[1:-1, None]), 0)

    def walk_root(self) -> np.ndarray:
        """The matrix from standard normals to a walk of order 2, whose scale is 1 for any size."""
        if self.period:
            modes, sds = walk_modes(Walk(self.size, order=2, standardize=False, cyclic=True))
            return math.sqrt(CYCLIC_ROUGHNESS / self.size**3) * sds[:, None] * modes
        return np.sqrt(OPEN_ROUGHNESS * self.bend_widths)[:, None] * self.bends()
