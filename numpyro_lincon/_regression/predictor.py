"""A right side with its priors, and the way from their sites to a linear predictor."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from .._base.input import Axis
from .._base.types import Draws, Numeric, Shape, SparseMatrix
from .assignment import Assignment, Widening
from .design import (
    Design,
    Resolved,
    Term,
    by_category,
    categories_shape,
    joined,
    mapped,
    read_restrictions,
    times,
)
from .families import PredictorScale
from .right_side import RightSide
from .terms import SITE, Coefficients, PriorContext, TermPrior


class LinearPredictor:
    """Samples the terms, and assembles the linear predictor from one draw of them or from many.

    Attributes:
        cell: a number for each fitted row, which rows share if the likelihood can merge them.
        distinct: the design of one row of each such cell.
        priors: those of the terms, in the order in which they are sampled.
    """

    def __init__(
        self,
        side: RightSide,
        scale: PredictorScale,
        resolved: Resolved,
        *,
        constraints: Any = None,
        categories: Axis | None = None,
        sums_offsets: bool = True,
        widen: Widening | None = None,
    ) -> None:
        self.side, self.categories = side, categories
        self.cell = side.fitted.distinct(*([] if sums_offsets else [side.fitted.offset]))
        self.distinct = side.fitted.take(np.unique(self.cell, return_index=True)[1])
        self.context = PriorContext(
            scale=scale,
            # With no term to hold the level, the others must be able to reach it.
            reach=scale.spread if side.level_term else math.hypot(scale.spread, scale.location),
            num_rows=float(side.weights.sum()),
            fixed=side.fixed,
            restrictions=read_restrictions(constraints, side.fixed, resolved),
            centrings={},
            categories=categories,
            resolved=resolved,
        )
        found = Assignment(side, self.context, len(self.distinct), widen)
        self.centrings, self.ridges = self.context.centrings, found.ridges
        self.sites, self.groups, self.pool = found.sites, found.groups, found.pool
        self.priors: list[TermPrior] = [*self.sites, *self.groups, *filter(None, [self.pool])]
        self.prior_of = {term: prior for prior in self.priors for term in prior.terms}
        if self.pool:
            weights = np.bincount(self.cell, side.weights)
            orthogonal = partial(self.pool.orthogonal_basis, self.distinct, weights)
            self.pool.basis = resolved.get("pool basis", orthogonal)
            self.pool.centre = resolved.keep("pool centre", self.pool.centre)
            self.absorb_means()

    @property
    def categories_shape(self) -> Shape:
        """The axis of categories that coefficients have before their last, or none."""
        return categories_shape(self.categories)

    def absorb_means(self) -> None:
        """Let the pool's z hold the mean of each group effect that a pooled term repeats."""
        if self.pool and self.pool.size and self.groups:
            columns = self.pool.columns(self.distinct)
            for group in self.groups:
                group.absorb(self.distinct, columns)
            self.pool.pulls = [group for group in self.groups if group.absorbed is not None]

    def site_names(self, earlier: Iterable[str]) -> list[str]:
        """The names that its sites take, given those of the sites that are sampled before."""
        stand_ins = dict.fromkeys(earlier, 1.0)
        return [name for prior in self.priors for name in prior.site_names(stand_ins)]

    def restriction_along(self, site: str, inward: np.ndarray) -> str:
        """The user's words for the inequality that has this normal in a site, or nothing."""
        return "".join(x.restriction_along(site, inward, self.context) for x in self.priors)

    def sample(self, earlier: Draws) -> Draws:
        """Sample the latent sites. They are returned by name, with the `earlier` ones."""
        values = dict(earlier)
        for prior in self.priors:
            values |= prior.sample(values)
        return values

    def centred(self, values: Draws) -> Coefficients:
        """The coefficients of the centred columns, which keep their digits in any sum."""
        return {t: x for prior in self.priors for t, x in prior.coefficients(values).items()}

    def reported(self, values: Draws) -> Coefficients:
        """The coefficients of the columns as they came, in the formula's order."""
        centred = self.centred(values)
        pooled = self.pool.shifted(values) if self.pool else {}
        found = centred | pooled
        for term in self.side.terms:
            for lower, matrix in self._shifts(term):
                if term not in pooled or lower not in pooled:
                    found[lower] = found[lower] - mapped(matrix, centred[term])
        return {term: found[term] for term in self.side.terms}

    def _shifts(self, term: Term) -> Iterator[tuple[Term, SparseMatrix]]:
        """Each lower term, with the matrix from this one's coefficients to what it gives up."""
        for lower, matrix in self.centrings[term].shifts:
            yield lower, sp.kron(sp.eye_array(term.groups.size), matrix) if term.groups else matrix

    def coefficients(
        self,
        values: Draws,
        design: Design,
        changes: Coefficients | None = None,
        rng_key: Array | None = None,
    ) -> Coefficients:
        """The centred coefficients that `design` needs.

        Args:
            values: one draw of the sites, or NumPy arrays with draws along their first axis.
            changes: what a handler has added to the reported coefficients.
            rng_key: for any new groups. With many draws it has a key for each.
        """
        found, pending = self.centred(values), dict(changes or {})
        # A term comes after all that it shifts, so each change is whole when its turn comes.
        for term in reversed(self.centrings):
            if term in pending:
                found[term] = found[term] + pending[term]
                for lower, matrix in self._shifts(term):
                    pending[lower] = pending.get(lower, 0) + mapped(matrix, pending[term])
        if self.populations(design):
            new = self._new_groups(rng_key, values, design)
            found |= {t: joined([x, new[t.label]]) for t, x in found.items() if t.label in new}
        return found

    def populations(self, design: Design) -> list[TermPrior]:
        """The priors of the group terms that have new groups in these rows."""
        return [x for x in (*self.groups, *self.sites) if design.new_groups.get(x.terms[0])]

    def _new_groups(self, rng_key: Any, values: Draws, design: Design) -> Draws:
        """By the label of each term, the coefficients of its new groups."""
        populations = self.populations(design)

        def draw(key: Array, scales: Draws) -> Draws:
            found: Coefficients = {}
            for i, prior in enumerate(populations):
                count = design.new_groups[prior.terms[0]]
                found |= prior.new_groups(jax.random.fold_in(key, i), scales, count)
            return {term.label: x for term, x in found.items()}

        if not _is_one_for_each_draw(rng_key):
            return draw(rng_key, values)
        names = {self.context.scale.noise, *(name for x in populations for name in x.scale_sites)}
        scales = {name: x for name, x in values.items() if name in names}
        return jax.device_get(jax.jit(jax.vmap(draw))(rng_key, scales))

    def linear(self, coefficients: Coefficients, design: Design) -> Numeric:
        """The linear predictor with its offset, of shape (draws, rows) and then any categories."""
        total = design.total(coefficients, self.centrings)
        total = total + design.offset if design.offset.any() else total
        return total.swapaxes(-1, -2) if self.categories else total

    def in_two_parts(self, values: Draws, design: Design) -> tuple[np.ndarray, Numeric]:
        """The same sum without the offset, for a sampler: what is known, and what varies.

        The pool's z meets the rows in one product. Any categories come first.
        """
        parts, known = [], self.pool.known(design) if self.pool else np.zeros(len(design))
        if self.pool and self.pool.size:
            columns = self.pool.columns(design, jnp.result_type(float))
            parts.append(times(by_category(values[SITE], self.categories), columns))
        beside = [x.coefficients(values) for x in self.sites]
        beside += [group.beside_pool(values) for group in self.groups]
        if beside:
            parts.append(
                design.total({t: x for each in beside for t, x in each.items()}, self.centrings)
            )
        if not parts:
            return known, jnp.zeros((*self.categories_shape, len(design)))
        return known, sum(parts[1:], parts[0])


def _is_one_for_each_draw(rng_key: Array) -> bool:
    """Whether these are several keys. One key of the old style has an axis too."""
    return jax.random.key_data(rng_key).ndim > 1
