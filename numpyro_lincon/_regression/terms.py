"""A term's coefficients: one for each cell of its factors and each column of its quantities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from .._base.input import Axis
from .._base.types import Shape, SparseMatrix
from .._priors.constraints import LinearConstraint, labelled, sum_to_zero
from .._priors.linalg import SparseSystem
from .covariates import Covariate, Variable
from .formula import Categorical

Codes: TypeAlias = Mapping[Categorical, np.ndarray]
Margin: TypeAlias = frozenset[Categorical]

MOST_CELLS = 1_000_000
"""4,000 draws of so many coefficients take 16 GB, so a larger term is a slip."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of some factors' levels that have a coefficient.

    Attributes:
        listed: factors of which only some combinations count. They share the first axis.
        combinations: those, as sorted positions in the table of the `listed` factors.
        crossed: factors with an axis each.
    """

    listed: tuple[Categorical, ...] = ()
    combinations: np.ndarray | None = None
    crossed: tuple[Categorical, ...] = ()

    @classmethod
    def occurring(
        cls, listed: Sequence[Categorical], codes: Codes, crossed: Sequence[Categorical] = ()
    ) -> Cells:
        if not listed:
            return cls(crossed=tuple(crossed))
        return cls(tuple(listed), np.unique(_position(listed, codes)), tuple(crossed))

    @property
    def factors(self) -> tuple[Categorical, ...]:
        return self.listed + self.crossed

    @property
    def shape(self) -> Shape:
        first = () if self.combinations is None else (len(self.combinations),)
        return first + tuple(len(factor.levels) for factor in self.crossed)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[Axis]:
        axes = [factor.axis for factor in self.crossed]
        if not self.listed:
            return axes
        codes = Cells(self.listed, self.combinations).codes()
        columns = [[factor.levels[code] for code in codes[factor]] for factor in self.listed]
        levels = columns[0] if len(columns) == 1 else zip(*columns, strict=True)
        return [Axis(":".join(factor.label for factor in self.listed), tuple(levels)), *axes]

    def codes(self) -> dict[Categorical, np.ndarray]:
        """Each factor's level in each cell."""
        index = list(np.indices(self.shape).reshape(len(self.shape), self.size))
        if self.combinations is not None:
            sizes = [len(factor.levels) for factor in self.listed]
            index[:1] = np.unravel_index(self.combinations[index[0]], sizes)
        return dict(zip(self.factors, index, strict=True))

    def locate(self, codes: Codes, count: int) -> np.ndarray:
        """The cell of each of `count` rows, or -1 where its combination is not listed."""
        within = _position(self.crossed, codes) if self.crossed else np.zeros(count, int)
        if self.combinations is None:
            return within
        is_known = np.all([codes[factor] < len(factor.levels) for factor in self.listed], 0)
        wanted = _position(self.listed, codes)
        first = np.searchsorted(self.combinations, wanted).clip(max=len(self.combinations) - 1)
        is_known &= self.combinations[first] == wanted
        return np.where(is_known, first * math.prod(self.shape[1:]) + within, -1)

    def margin(self, margin: Margin) -> Cells:
        """The combinations of some of the factors that these cells hold."""
        return Cells.occurring([f for f in self.factors if f in margin], self.codes())

    def spread(self, source: Cells) -> SparseMatrix:
        """The matrix that gives each of these cells the value of its cell in `source`."""
        found = source.locate(self.codes(), self.size)
        (rows,) = np.nonzero(found >= 0)
        return sp.csr_array((np.ones(len(rows)), (rows, found[rows])), (self.size, source.size))


def _position(factors: Sequence[Categorical], codes: Codes) -> np.ndarray:
    sizes = [len(factor.levels) for factor in factors]
    return np.ravel_multi_index([codes[factor] for factor in factors], sizes, mode="clip")


@dataclass(frozen=True, eq=False)
class Term:
    """Its coefficients have the axes of `groups`, `cells`, `quantities` and the categories.

    Attributes:
        label: the name of its site.
        margins: the largest sets of its factors whose effects earlier terms span. The coefficients
            sum to zero within each cell of each.
        groups: for a group term, the groups.
    """

    label: str
    cells: Cells
    quantities: tuple[Covariate, ...]
    margins: tuple[Margin, ...]
    groups: Cells | None = None

    @cached_property
    def factors(self) -> Margin:
        return frozenset(self.cells.factors)

    @property
    def is_dense(self) -> bool:
        """Whether it is the intercept or slopes that all rows share."""
        return not self.factors and self.groups is None

    @property
    def is_composition(self) -> bool:
        return any(quantity.is_composition for quantity in self.quantities)

    @property
    def width(self) -> int:
        """The number of columns that its quantities make."""
        return math.prod(len(q.names) for q in self.quantities if q.names)

    @property
    def size(self) -> int:
        """The number of coefficients, for one category."""
        return (self.groups.size if self.groups else 1) * self.cells.size * self.width

    @cached_property
    def inner_axes(self) -> list[Axis]:
        return self.cells.axes + [Axis(q.label, q.names) for q in self.quantities if q.names]

    @cached_property
    def axes(self) -> list[Axis]:
        return (self.groups.axes if self.groups else []) + self.inner_axes

    @property
    def shape(self) -> Shape:
        return tuple(len(axis.levels) for axis in self.axes)

    def without_groups(self) -> Term:
        """The coefficients of one group."""
        return replace(self, label=self.label.rpartition("|")[0], groups=None)

    def zero_sums(self) -> SparseMatrix:
        """One row for each sum that is zero, over the coefficients of one group and category."""
        cells, each = self.cells, sp.eye_array(self.width)
        rows = [sp.kron(cells.spread(cells.margin(margin)).T, each) for margin in self.margins]
        shape = tuple(len(axis.levels) for axis in self.inner_axes)
        rows += [sums_along(shape, axis) for axis in self._composition_axes()]
        return sp.vstack([sp.csr_array((0, cells.size * self.width)), *rows], "csr")

    def _composition_axes(self) -> list[int]:
        wide = [quantity for quantity in self.quantities if quantity.names]
        return [i for i, q in enumerate(wide, len(self.cells.shape)) if q.is_composition]

    def constraint(self, categories: Axis | None) -> LinearConstraint:
        """The zero sums of the term. Groups have none between them."""
        if self.groups:
            rows = sp.kron(sp.eye_array(self.groups.size), self.zero_sums(), "csr")
            return constraint_of(rows, self.axes, categories)
        left_out = [self.factors - margin for margin in self.margins]
        if self.cells.listed or any(len(factors) > 1 for factors in left_out):
            return constraint_of(self.zero_sums(), self.axes, categories)
        summed = [self.cells.crossed.index(factor) for (factor,) in left_out]
        return summing_along(summed + self._composition_axes(), self.axes, categories)


def sums_along(shape: Shape, axis: int) -> SparseMatrix:
    before, after = (
        sp.eye_array(math.prod(shape[:axis])),
        sp.eye_array(math.prod(shape[axis + 1 :])),
    )
    return sp.kron(sp.kron(before, np.ones((1, shape[axis]))), after, "csr")


def summing_along(summed: list[int], axes: list[Axis], categories: Axis | None) -> LinearConstraint:
    """Zero sums along some of the axes, or none, and along any categories."""
    if categories:
        summed, axes = [*summed, len(axes)], [*axes, categories]
    shape = tuple(len(axis.levels) for axis in axes)
    if not summed:
        return constraint_of(sp.csr_array((0, math.prod(shape))), axes, None)
    return labelled(sum_to_zero(shape, axis=summed), axes)


def constraint_of(
    rows: SparseMatrix, axes: list[Axis], categories: Axis | None, totals: np.ndarray | None = None
) -> LinearConstraint:
    """`rows` times the coefficients is `totals`, or zero. With categories it is zero for each."""
    if categories:
        count, axes, totals = len(categories.levels), [*axes, categories], None
        rows = sp.vstack(
            [sp.kron(rows, sp.eye_array(count)), sums_along((rows.shape[1], count), 1)]
        )
    shape = tuple(len(axis.levels) for axis in axes)
    return labelled(LinearConstraint(SparseSystem(sp.csr_array(rows)), shape, totals), axes)


def label_of(product: Sequence[Variable], grouping: Sequence[Variable] = ()) -> str:
    label = ":".join(variable.label for variable in product)
    return f"{label or 1}|{label_of(grouping)}" if grouping else label or "intercept"


def build_terms(
    products: Sequence[Sequence[Variable]],
    codes: Codes,
    groups: Cells | None = None,
    whole_tables: Iterable[Margin] = (),
) -> list[Term]:
    """The terms of the fixed part, or of one group term, each constrained by those before it.

    Args:
        whole_tables: sets of factors whose prior needs every cell.
    """
    order = list(dict.fromkeys(itertools.chain(*products)))
    factor_sets = [frozenset(v for v in p if isinstance(v, Categorical)) for p in products]
    spanned: dict[tuple[Covariate, ...], list[Margin]] = {}
    terms = []
    for product, factors in zip(products, factor_sets, strict=True):
        quantities = tuple(
            sorted((v for v in product if isinstance(v, Covariate)), key=order.index)
        )
        earlier = spanned.setdefault(quantities, [])
        shared = list(dict.fromkeys(factors & other for other in earlier))
        margins = tuple(m for m in shared if not any(m < other for other in shared))
        earlier.append(factors)
        in_order = [v for v in product if isinstance(v, Categorical)]
        nested = (
            frozenset()
            if factors in whole_tables
            else _nested(in_order, factor_sets, margins, codes)
        )
        cells = Cells.occurring(
            [f for f in in_order if f in nested], codes, [f for f in in_order if f not in nested]
        )
        label = label_of(product, groups.factors if groups else ())
        terms.append(Term(label, cells, quantities, margins, groups))
        _check_size(terms[-1])
    return terms


def _nested(
    factors: list[Categorical], factor_sets: list[Margin], margins: tuple[Margin, ...], codes: Codes
) -> Margin:
    """The factors of a term of which only the combinations that occur get a coefficient.

    Those are a factor that the formula never has without some others, as in `a/b`, and the others.
    Cells that never occur would otherwise blur the outer effects, which are means over the cells.
    """
    nested: Margin = frozenset()
    for factor in factors:
        nest = frozenset.intersection(*(others for others in factor_sets if factor in others))
        every = math.prod(len(member.levels) for member in nest)
        if len(nest) > 1 and Cells.occurring(list(nest), codes).size < every:
            nested |= nest
    # Sums that cross each other stay simple only on a whole table.
    inside = [margin & nested for margin in margins]
    is_chain = all(a <= b or b <= a for a, b in itertools.combinations(inside, 2))
    return nested if is_chain else frozenset()


def _check_size(term: Term) -> None:
    if term.size > MOST_CELLS:
        sizes = " x ".join(f"{size:,}" for size in term.shape)
        raise ValueError(
            f"The term {term.label!r} has {sizes} = {term.size:,} cells, and the limit is "
            f"{MOST_CELLS:,}. Check that no column of ids or measurements is read as a factor, or "
            "write (1 | a:b), which has only the cells that occur."
        )
