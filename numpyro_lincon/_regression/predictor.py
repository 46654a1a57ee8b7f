"""A right side with its priors, and the way from their sites to a linear predictor."""

from __future__ import annotations

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from numpyro import handlers

from .._base.arrays import take
from .._base.input import Axis
from .._base.types import Draws, Numeric, Shape, SparseMatrix
from .assignment import Assignment, Widening
from .design import (
    Design,
    Restriction,
    Term,
    as_site,
    by_category,
    categories_shape,
    first_rows,
    flattened,
    joined,
    mapped,
    site_axes,
    times,
)
from .families import PredictorScale
from .formula import distinct_values
from .many_slopes import ALL_SLOPES, may_join
from .right_side import RightSide
from .terms import SITE, Coefficients, PriorContext, TermPrior

Recorder: TypeAlias = Callable[[str, Numeric, list[Axis]], Numeric | None]
"""Takes a reported site's name, value and axes. It returns what a handler adds to it, or None."""


class MergedDesign(NamedTuple):
    """The fitted rows that occurred, in cells of those that share their predictors.

    Attributes:
        design: that of the cells.
        columns: the matrix from the pool's z to the cells, if there is such a z.
        known: for each row, its offset and all else that no parameter enters.
        cell: that of each row.
        first: a row of each cell.
    """

    design: Design
    columns: np.ndarray | None
    known: np.ndarray
    cell: np.ndarray
    first: np.ndarray

    def by_row(self, linear: Numeric) -> Numeric:
        """Each row's whole linear predictor, from what varies in that of each cell."""
        varying = linear if len(self.first) == len(self.cell) else take(linear, self.cell)
        return varying + self.known if self.known.any() else varying


class LinearPredictor:
    """Samples the terms, and assembles the linear predictor from one draw of them or from many.

    Its methods take and give sites by their names in the model. The terms' priors know them
    without the prefix.

    Attributes:
        prefix: what the names of its sites have in front.
        cell: a number for each fitted row, which rows share if the likelihood can merge them.
        distinct: the design of one row of each such cell.
        priors: those of the terms, in the order in which they are sampled.
    """

    def __init__(
        self,
        side: RightSide,
        scale: PredictorScale,
        restrictions: list[Restriction],
        *,
        categories: Axis | None = None,
        sums_offsets: bool = True,
        widen: Widening | None = None,
    ) -> None:
        self.side, self.prefix, self.categories = side, side.prefix, categories
        self._merged: dict[tuple[bool, np.dtype], MergedDesign] = {}
        resolved = side.resolved
        self.cell = side.fitted.distinct(*([] if sums_offsets else [side.fitted.offset]))
        self.distinct = side.fitted.take(first_rows(self.cell))
        self.context = PriorContext(
            scale=scale,
            # With no term to hold the level, the others must be able to reach it.
            reach=scale.spread if side.level_term else math.hypot(scale.spread, scale.location),
            num_rows=float(side.weights.sum()),
            fixed=side.fixed,
            restrictions=restrictions,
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
        return [self.prefix + name for x in self.priors for name in x.site_names(stand_ins)]

    def restriction_along(self, site: str, inward: np.ndarray) -> str:
        """The user's words for the inequality that has this normal in a site, or nothing."""
        texts = (
            prior.restriction_along(name, inward, self.context)
            for name in self.own({site: None})
            for prior in self.priors
        )
        return "".join(texts)

    def own(self, values: Draws) -> Draws:
        """The sites that have its prefix, without that."""
        size = len(self.prefix)
        return {name[size:]: x for name, x in values.items() if name.startswith(self.prefix)}

    def _scope(self) -> AbstractContextManager[Any]:
        return handlers.scope(prefix=self.prefix, divider="") if self.prefix else nullcontext()

    def sample(self, earlier: Draws) -> Draws:
        """Sample the latent sites. They are returned by name, with the `earlier` ones."""
        values = self.own(earlier)
        with self._scope():
            for prior in self.priors:
                values |= prior.sample(values)
        return earlier | {self.prefix + name: x for name, x in values.items()}

    def centred(self, values: Draws) -> Coefficients:
        """The coefficients of the centred columns, which keep their digits in any sum."""
        own = self.own(values)
        return {t: x for prior in self.priors for t, x in prior.coefficients(own).items()}

    def reported(self, values: Draws) -> Coefficients:
        """The coefficients of the columns as they came, in the formula's order."""
        centred = self.centred(values)
        pooled = self.pool.shifted(self.own(values)) if self.pool else {}
        found = centred | pooled
        for lower, (terms, matrix) in self._gathered_shifts.items():
            found[lower] = found[lower] - mapped(matrix, joined([centred[t] for t in terms]))
        return {term: found[term] for term in self.side.terms}

    @cached_property
    def _gathered_shifts(self) -> dict[Term, tuple[list[Term], SparseMatrix]]:
        """For each lower term, those that shift it outside the pool, and one matrix from them."""
        pooled = set(self.pool.terms if self.pool else ())
        matrices: dict[Term, dict[Term, SparseMatrix]] = defaultdict(dict)
        for term in self.side.terms:
            for lower, matrix in self._shifts(term):
                if not {term, lower} <= pooled:
                    matrices[lower][term] = matrices[lower].get(term, 0) + matrix
        return {lower: (list(x), sp.hstack(list(x.values()))) for lower, x in matrices.items()}

    def report(self, reported: Coefficients, record: Recorder) -> Coefficients:
        """Hand each term that is no sampled site to `record`, and return what handlers added."""
        categories, changes = self.categories, {}
        derived = {t: x for t, x in reported.items() if not self.prior_of[t].is_site(t)}
        slopes = [term for term in derived if not term.shape and not categories]
        if may_join(len(slopes)):
            axis = Axis("slope", tuple(term.label for term in slopes))
            record(self.prefix + ALL_SLOPES, joined(list(map(derived.pop, slopes))), [axis])
        for term, flat in derived.items():
            value = as_site(flat, term.shape, categories)
            change = record(self.prefix + term.label, value, site_axes(term.axes, categories))
            if change is not None:
                changes[term] = flattened(change, term.shape, categories)
        return changes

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
            new = self._new_groups(rng_key, self.own(values), design)
            for term in [term for term in found if term.label in new]:
                found[term] = self.prior_of[term].extended(found[term], new[term.label], design)
        return found

    def populations(self, design: Design) -> list[TermPrior]:
        """The priors of the group terms and walks that have new groups in these rows."""
        return [x for x in (*self.groups, *self.sites) if design.new_groups.get(x.terms[0])]

    def _new_groups(self, rng_key: Any, values: Draws, design: Design) -> Draws:
        """By the label of each term, the coefficients of its new groups."""
        populations = self.populations(design)
        # The formulas of one model share a key, and their new effects must be independent.
        first = zlib.crc32(self.prefix.encode()) // 2

        def draw(key: Array, scales: Draws) -> Draws:
            found: Coefficients = {}
            for i, prior in enumerate(populations, first):
                found |= prior.new_groups(jax.random.fold_in(key, i), scales, design)
            return {term.label: x for term, x in found.items()}

        if not _is_one_for_each_draw(rng_key):
            return draw(rng_key, values)
        names = {self.context.scale.noise, *(name for x in populations for name in x.scale_sites)}
        scales = {name: x for name, x in values.items() if name in names}
        return jax.device_get(jax.jit(jax.vmap(draw))(rng_key, scales))

    def linear(self, coefficients: Coefficients, design: Design) -> Numeric:
        """The linear predictor with its offset, of shape (draws, rows) and then any categories."""
        own = {term: coefficients[term] for term in coefficients if term in self.prior_of}
        total = design.total(own, self.centrings)
        total = total + self.side.offset_in(design) if self.side.offsets else total
        return total.swapaxes(-1, -2) if self.categories else total

    def mean_over_rows(self, values: Draws, changes: Coefficients) -> Numeric:
        """The mean of the linear predictor over the fitted rows."""
        coefficients = self.coefficients(values, self.distinct, changes)
        offset, columns = self._column_means
        return offset + sum(times(x, columns[term]) for term, x in coefficients.items())

    @cached_property
    def _column_means(self) -> tuple[float, Coefficients]:
        """The means of the offset and of each term's centred columns."""
        design, weights = self.side.fitted, self.side.weights
        shares = weights / weights.sum()
        return float(shares @ self.side.offset_in(design)), {
            term: shares @ design.layout(term, self.centrings[term]).matrix(term.size)
            for term in self.side.terms
        }

    def merged(self, is_by_row: bool) -> MergedDesign:
        """The fitted rows that occurred, merged where they agree unless `is_by_row`.

        A fit runs its model several times, so this is worked out once for each precision.
        """
        dtype = jnp.result_type(float)
        if (is_by_row, dtype) not in self._merged:
            fitted, kept = self.side.fitted, np.flatnonzero(self.side.weights)
            numbers = kept if is_by_row else self.cell[kept]
            cell = distinct_values(numbers)[1]
            first = first_rows(cell)
            if len(first) == len(kept):
                first = cell = np.arange(len(kept))
            design = fitted.take(kept[first])
            known = self.pool.known(design)[cell] if self.pool else 0.0
            self._merged[is_by_row, dtype] = MergedDesign(
                design=design,
                columns=self.pool.columns(design, dtype) if self.pool and self.pool.size else None,
                known=self.side.offset_in(fitted)[kept] + known,
                cell=cell,
                first=first,
            )
        return self._merged[is_by_row, dtype]

    def in_cells(self, values: Draws, merged: MergedDesign) -> Numeric:
        """For a sampler, each cell's linear predictor less what is known. Categories come first.

        The pool's z meets the rows in one product.
        """
        values, parts = self.own(values), []
        if merged.columns is not None:
            parts.append(times(by_category(values[SITE], self.categories), merged.columns))
        beside = [x.coefficients(values) for x in self.sites]
        beside += [group.beside_pool(values) for group in self.groups]
        if beside:
            coefficients = {term: x for each in beside for term, x in each.items()}
            parts.append(merged.design.total(coefficients, self.centrings))
        if not parts:
            return jnp.zeros((*self.categories_shape, len(merged.design)))
        return sum(parts[1:], parts[0])


def _is_one_for_each_draw(rng_key: Array) -> bool:
    """Whether these are several keys. One key of the old style has an axis too."""
    return jax.random.key_data(rng_key).ndim > 1
