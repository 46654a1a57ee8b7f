"""The small terms whose prior is the default ridge, as one vector of standard normals.

One site and one matrix stand for any number of them, which keeps the compiled program small.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._base.input import Axis
from .._base.types import Draws, Numeric
from .arithmetic import by_category, cut, times
from .centring import Centring
from .design import Design
from .equations import Equation, as_matrix
from .terms import Term

SITE = "fixed_base"

MOST_COEFFICIENTS, MOST_DIMENSIONS = 256, 48
"""A larger factor or table is a site of its own, whose cost grows only with its size."""

FEW_DIMENSIONS, MOST_ENTRIES = 4, 1_000_000
"""On many rows, looking up a level is cheaper than a product with more than a few columns."""

CHUNK = 2**21
"""The number of entries in the dense pieces of a design that are built at once."""


def free_directions(term: Term) -> np.ndarray:
    """Orthonormal rows that span the coefficients that have the term's zero sums."""
    sums = term.zero_sums()
    return scipy.linalg.null_space(sums.toarray()).T if sums.shape[0] else np.eye(sums.shape[1])


def is_small(term: Term, num_rows: int) -> bool:
    if term.is_dense or term.size > MOST_COEFFICIENTS:
        return term.is_dense
    count = len(free_directions(term))
    return count <= FEW_DIMENSIONS or (
        count <= MOST_DIMENSIONS and count * num_rows <= MOST_ENTRIES
    )


@dataclass(eq=False)
class Pool:
    """The terms' centred coefficients, side by side, are `centre` + z `basis`."""

    terms: list[Term]
    centrings: Mapping[Term, Centring]
    categories: Axis | None
    centre: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(
        cls,
        priors: Mapping[Term, tuple[float, np.ndarray]],
        equations: Sequence[Equation],
        centrings: Mapping[Term, Centring],
        categories: Axis | None,
    ) -> Pool:
        """`priors` has each term's mean, and the sd for each of its columns."""
        terms = list(priors)
        centre = np.hstack([np.full(term.size, priors[term][0]) for term in terms])
        sds = np.hstack([np.tile(priors[term][1], term.cells.size) for term in terms])
        # A zero sum ties only coefficients that have the same sd, so scaling keeps it.
        basis = scipy.linalg.block_diag(*map(free_directions, terms)) * sds
        if equations:
            A, b = as_matrix(equations, terms)
            A, b = A[: len(equations)] @ basis.T, b[: len(equations)]
            sizes = np.linalg.norm(A, axis=1)
            sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
            A, b = A / sizes[:, None], b / sizes
            centre = centre + np.linalg.lstsq(A, b, rcond=1e-12)[0] @ basis
            basis = scipy.linalg.null_space(A, 1e-12).T @ basis
        # A coefficient that the constraints pin must not vary by a rounding error.
        basis[:, np.linalg.norm(basis, axis=0) < 1e-12 * sds] = 0
        return cls(terms, centrings, categories, centre, basis)

    def __len__(self) -> int:
        return len(self.basis)

    def _by_term(self, flat: Numeric) -> dict[Term, Numeric]:
        return dict(zip(self.terms, cut(flat, [term.size for term in self.terms]), strict=True))

    def known(self, design: Design) -> np.ndarray:
        """Each row's share of the linear predictor at z = 0."""
        return design.total(self._by_term(self.centre), self.centrings)

    def columns(self, design: Design, dtype: np.dtype | type = float) -> np.ndarray:
        """The matrix from z to the rest of that share, of shape (len(z), rows)."""
        columns, step = np.empty((len(self), len(design)), dtype), CHUNK // (len(self) + 1) + 1
        for start in range(0, len(design), step):
            part = slice(start, start + step)
            columns[:, part] = design.take(part).total(self._by_term(self.basis), self.centrings)
        return columns

    def rotate(self, design: Design, weights: np.ndarray) -> None:
        """Make the columns orthogonal. The prior of z is the same, and its posterior is simpler."""
        if 1 < len(self) <= len(design):
            columns = self.columns(design)
            columns *= np.sqrt(weights)
            self.basis = np.linalg.eigh(columns @ columns.T)[1].T @ self.basis

    def centred(self, values: Draws) -> dict[Term, Numeric]:
        return self._affine(values, self.centre, self.basis)

    def shifted(self, values: Draws) -> dict[Term, Numeric]:
        """With the shifts among these terms, which are made here once and in float64."""
        both = self._by_term(np.vstack([self.centre, self.basis]))
        shifted = dict(both)
        for term in self.terms:
            for lower, matrix in self.centrings[term].shifts:
                if lower in shifted:
                    shifted[lower] = shifted[lower] - both[term] @ matrix.T
        whole = np.hstack(list(shifted.values()))
        return self._affine(values, whole[0], whole[1:])

    def _affine(self, values: Draws, centre: np.ndarray, basis: np.ndarray) -> dict[Term, Numeric]:
        varying = times(by_category(values[SITE], self.categories), basis)
        return self._by_term(varying + centre if centre.any() else varying)
