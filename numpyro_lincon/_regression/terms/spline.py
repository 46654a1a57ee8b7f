"""A spline's basis as a term, and the random walk on its coefficients: a P-spline."""

from __future__ import annotations

import numpy as np

from ..design import Covariate, WalkBasis


class SplineBasis(Covariate):
    """The columns of `bs`, `ns`, `cr` or `cc`."""

    def walk_basis(self) -> WalkBasis:
        """Lay the walk over the whole basis, so that neither end of the curve is pinned.

        Its points are Greville's abscissae, at which a straight walk gives a straight curve. The
        basis sums to one, so where its first column is dropped, the others lose that coefficient.
        """
        spline = self.parts[0].spline
        if spline is None or spline.abscissae is None or (np.diff(spline.abscissae) <= 0).any():
            raise ValueError(
                f"The prior of {self.label!r} is a walk, but those coefficients do not follow the "
                "curve from left to right. Write bs(x, df=10), with knots that are all different."
            )
        matrix = np.eye(len(spline.abscissae))
        if spline.drops_first:
            matrix = matrix[:, 1:] - matrix[:, :1]
        return WalkBasis(locations=spline.abscissae, matrix=matrix)
