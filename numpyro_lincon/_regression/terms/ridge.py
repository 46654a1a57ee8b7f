"""Terms with the default prior, a weak ridge.

The small ones are pooled into one vector of standard normals. One site and one matrix then stand
for any number of them, which keeps the compiled program small.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._base.types import Draws, Numeric
from ..._priors import ridge
from ..design import (
    PIECE_ROWS,
    Design,
    Term,
    by_category,
    cut,
    free_shape,
    sample_normals,
    stacked,
    times,
)
from .groups import GroupEffects
from .protocol import Coefficients, PrintedLine, PriorContext, TermPrior, WeakRidge, side_by_side
from .site import OwnSite

SITE = "fixed_base"

MOST_COEFFICIENTS, MOST_DIMENSIONS = 256, 48
"""A larger factor or table is a site of its own, whose cost grows only with its size."""

FEW_DIMENSIONS, MOST_ENTRIES = 4, 1_000_000
"""On many rows, looking up a level is cheaper than a product with more than a few columns."""

CHUNK = 2**21
"""The number of entries in the dense pieces of a design that are built at once."""


def is_small(term: Term, num_rows: int) -> bool:
    """Whether a term is cheaper in the pool than as a site of its own."""
    if term.is_dense or term.size > MOST_COEFFICIENTS:
        return term.is_dense
    count = len(term.free_directions())
    return count <= FEW_DIMENSIONS or (
        count <= MOST_DIMENSIONS and count * num_rows <= MOST_ENTRIES
    )


@dataclass(eq=False, kw_only=True)
class LargeRidge(OwnSite):
    """A factor or table that is too large for the pool."""

    printed: str

    @classmethod
    def of(cls, term: Term, prior: WeakRidge, context: PriorContext) -> LargeRidge:
        is_shifted, sds = context.is_shifted(term), prior.sds
        wide = term.shape[len(term.cells.shape) :] + (1,) * bool(context.categories)
        scale = float(sds[0]) if len(sds) == 1 else sds.reshape(wide)
        return cls(
            name=f"{term.label}_centred" if is_shifted else term.label,
            terms=[term],
            prior=ridge,
            axes=term.axes,
            categories=context.categories,
            arguments=(term.constraint(context.categories),),
            options={"scale": scale, "loc": prior.loc, "compensate": False},
            printed=prior.text(is_shifted),
        )

    def text(self) -> str:
        return self.printed


class Pool(TermPrior):
    """Terms whose coefficients, side by side, are `centre` + z `basis` for a standard normal z.

    Attributes:
        sds: the sd that each coefficient has before any zero sum or equation.
        pulls: the group effects whose mean the sampled z holds too.
    """

    def __init__(self, ridges: Mapping[Term, WeakRidge], context: PriorContext) -> None:
        self.terms, self.ridges, self._context = list(ridges), ridges, context
        self.pulls: list[GroupEffects] = []
        self.centre, self.sds = side_by_side(ridges)
        # A zero sum ties only coefficients that have the same sd, so scaling keeps it.
        self.basis = scipy.linalg.block_diag(*(x.free_directions() for x in ridges)) * self.sds
        if equations := [x for x in context.restrictions_on(self.terms) if x.is_equation]:
            A, b = stacked(equations, self.terms)
            A, b = A @ self.basis.T, b - A @ self.centre
            sizes = np.linalg.norm(A, axis=1)
            sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
            A, b = A / sizes[:, None], b / sizes
            self.centre = self.centre + np.linalg.lstsq(A, b, rcond=1e-12)[0] @ self.basis
            self.basis = scipy.linalg.null_space(A, 1e-12).T @ self.basis
        # A coefficient that the constraints pin must not vary by a rounding error.
        self.basis[:, np.linalg.norm(self.basis, axis=0) < 1e-12 * self.sds] = 0

    @property
    def size(self) -> int:
        """The length of z, for one category."""
        return len(self.basis)

    def by_term(self, flat: Numeric) -> Coefficients:
        """Cut coefficients that lie side by side into those of each term."""
        return dict(zip(self.terms, cut(flat, [term.size for term in self.terms]), strict=True))

    def known(self, design: Design) -> np.ndarray:
        """Each row's share of the linear predictor at z = 0."""
        return design.total(self.by_term(self.centre), self._context.centrings)

    def columns(self, design: Design, dtype: np.dtype | type = float) -> np.ndarray:
        """The matrix from z to the rest of that share, of shape (size, rows)."""
        columns = np.empty((self.size, len(design)), dtype)
        step = min(CHUNK // (self.size + 1) + 1, PIECE_ROWS)
        directions = self.by_term(self.basis)
        for start in range(0, len(design), step):
            part = slice(start, start + step)
            columns[:, part] = design.take(part).total(directions, self._context.centrings)
        return columns

    def orthogonal_basis(self, design: Design, weights: np.ndarray) -> np.ndarray:
        """A basis with orthogonal columns. It keeps the prior of z, and eases its posterior."""
        if not 1 < self.size <= len(design):
            return self.basis
        columns = self.columns(design)
        columns *= np.sqrt(weights)
        return np.linalg.eigh(columns @ columns.T)[1].T @ self.basis

    def _pull(self, values: Draws) -> Numeric:
        pulls = [group.pull(values) for group in self.pulls]
        return sum(pulls[1:], pulls[0]) if pulls else 0.0

    def sample(self, earlier: Draws) -> Draws:
        if not self.size:
            return {}
        return {
            SITE: sample_normals(SITE, self.size, self._context.categories, self._pull(earlier))
        }

    def site_names(self, earlier: Draws) -> list[str]:
        return [SITE, *super().site_names(earlier)]

    def coefficients(self, values: Draws) -> Coefficients:
        return self._affine(values, self.centre, self.basis)

    def shifted(self, values: Draws) -> Coefficients:
        """The coefficients with the shifts among these terms, which are made once, in float64."""
        both = self.by_term(np.vstack([self.centre, self.basis]))
        shifted = dict(both)
        for term in self.terms:
            for lower, matrix in self._context.centrings[term].shifts:
                if lower in shifted:
                    shifted[lower] = shifted[lower] - both[term] @ matrix.T
        whole = np.hstack(list(shifted.values()))
        return self._affine(values, whole[0], whole[1:])

    def _affine(self, values: Draws, centre: np.ndarray, basis: np.ndarray) -> Coefficients:
        categories = self._context.categories
        z = values[SITE] if self.size else np.zeros(free_shape(0, categories))
        population = z - self._pull(values) if self.pulls else z
        varying = times(by_category(population, categories), basis)
        return self.by_term(varying + centre if centre.any() else varying)

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        return [line._replace(prior=self.ridges[term].text(self._context.is_shifted(term)))]
