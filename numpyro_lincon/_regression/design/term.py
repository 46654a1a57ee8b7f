"""A term's coefficients: one for each cell of its factors and each column of its covariates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._base.input import Axis
from ..._base.types import Shape, SparseMatrix
from ..._priors.constraints import LinearConstraint, labelled, sum_to_zero
from ..._priors.linalg import SparseSystem
from ..formula import Categorical
from .cells import Cells, Codes, Margin
from .covariate import Covariate, TermKind, Variable
from .resolved import Resolved

MOST_CELLS = 1_000_000
"""4,000 draws of so many coefficients take 16 GB, so a larger term is a slip."""


@dataclass(frozen=True, eq=False)
class Term:
    """One term, whose coefficients have the axes of `groups`, `cells` and `covariates`.

    Attributes:
        label: the name of its site.
        margins: the largest sets of its factors whose effects earlier terms span. The coefficients
            sum to zero within each cell of each.
        groups: for a group term, the groups.
    """

    label: str
    cells: Cells
    covariates: tuple[Covariate, ...]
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
    def sums_to_zero(self) -> bool:
        return any(covariate.sums_to_zero for covariate in self.covariates)

    @property
    def has_zero_sums(self) -> bool:
        """Whether it has any, over its factors or over its columns."""
        return bool(self.margins) or self.sums_to_zero

    @property
    def kind(self) -> TermKind | None:
        """The first of its variables that has a default prior of its own, if any."""
        kinds = (x for x in (*self.cells.factors, *self.covariates) if isinstance(x, TermKind))
        return next((kind for kind in kinds if kind.default_prior), None)

    @property
    def is_looked_up(self) -> bool:
        """Whether it is one covariate that has too many columns to build."""
        return self.is_dense and len(self.covariates) == 1 and self.covariates[0].is_looked_up

    @property
    def all_factors(self) -> tuple[Categorical, ...]:
        """The factors of its groups, and then those of its cells."""
        return (self.groups.factors if self.groups else ()) + self.cells.factors

    @property
    def sources(self) -> set[str]:
        """The columns of the data that it reads."""
        of_factors = (factor.expression.columns for factor in self.all_factors)
        return set().union(*of_factors, *(covariate.sources for covariate in self.covariates))

    @property
    def width(self) -> int:
        """The number of columns that its covariates make."""
        return math.prod(len(axis.levels) for q in self.covariates for axis in q.axes)

    @property
    def size(self) -> int:
        """The number of coefficients, for one category."""
        return (self.groups.size if self.groups else 1) * self.cells.size * self.width

    @cached_property
    def inner_axes(self) -> list[Axis]:
        return self.cells.axes + [axis for q in self.covariates for axis in q.axes]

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
        if not self.has_zero_sums:
            return sp.csr_array((0, self.cells.size * self.width))
        cells, each = self.cells, sp.eye_array(self.width)
        rows = [sp.kron(cells.spread(cells.margin(margin)).T, each) for margin in self.margins]
        shape = tuple(len(axis.levels) for axis in self.inner_axes)
        rows += [sums_along(shape, axis) for axis in self._summed_axes()]
        return sp.vstack(rows, "csr")

    def free_directions(self) -> np.ndarray:
        """Orthonormal rows that span the coefficients of one group that have the zero sums."""
        if not self.has_zero_sums:
            return np.eye(self.cells.size * self.width)
        return scipy.linalg.null_space(self.zero_sums().toarray()).T

    def _summed_axes(self) -> list[int]:
        wide = [covariate for covariate in self.covariates if covariate.names]
        return [i for i, q in enumerate(wide, len(self.cells.shape)) if q.sums_to_zero]

    def constraint(self, categories: Axis | None) -> LinearConstraint:
        """The zero sums of the term. Groups have none between them."""
        if self.groups:
            rows = sp.kron(sp.eye_array(self.groups.size), self.zero_sums(), "csr")
            return constraint_of(rows, self.axes, categories)
        left_out = [self.factors - margin for margin in self.margins]
        if self.cells.listed or any(len(factors) > 1 for factors in left_out):
            return constraint_of(self.zero_sums(), self.axes, categories)
        summed = [self.cells.crossed.index(factor) for (factor,) in left_out]
        return summing_along(summed + self._summed_axes(), self.axes, categories)


def sums_along(shape: Shape, axis: int) -> SparseMatrix:
    """One row for each sum along an axis of a table."""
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
    """The constraint that `rows` times the coefficients is `totals`, or zero in each category."""
    if categories:
        count, axes, totals = len(categories.levels), [*axes, categories], None
        rows = sp.vstack(
            [sp.kron(rows, sp.eye_array(count)), sums_along((rows.shape[1], count), 1)]
        )
    shape = tuple(len(axis.levels) for axis in axes)
    return labelled(LinearConstraint(SparseSystem(sp.csr_array(rows)), shape, totals), axes)


def label_of(product: Sequence[Variable], grouping: Sequence[Variable] = ()) -> str:
    """The name of a term, such as `x:a` or `1|g`."""
    label = ":".join(variable.label for variable in product)
    return f"{label or 1}|{label_of(grouping)}" if grouping else label or "intercept"


def build_terms(
    products: Sequence[Sequence[Variable]],
    codes: Codes,
    resolved: Resolved,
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
        covariates = tuple(
            sorted((v for v in product if isinstance(v, Covariate)), key=order.index)
        )
        earlier = spanned.setdefault(covariates, [])
        shared = list(dict.fromkeys(factors & other for other in earlier))
        margins = tuple(m for m in shared if not any(m < other for other in shared))
        earlier.append(factors)
        in_order = [v for v in product if isinstance(v, Categorical)]
        label = label_of(product, groups.factors if groups else ())
        nested = (
            frozenset()
            if factors in whole_tables
            else _nested(in_order, factor_sets, margins, codes)
        )
        listed = resolved.keep(("nested", label), [f.label for f in in_order if f in nested])
        cells = Cells.occurring(
            [f for f in in_order if f.label in listed],
            codes,
            [f for f in in_order if f.label not in listed],
        )
        terms.append(
            Term(label=label, cells=cells, covariates=covariates, margins=margins, groups=groups)
        )
        _check_size(terms[-1])
        _check_alone(label, product)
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


def _check_alone(label: str, product: Sequence[Variable]) -> None:
    for variable in product:
        if isinstance(variable, TermKind) and variable.stands_alone and len(product) > 1:
            raise ValueError(
                f"The term {label!r} is an interaction, but {variable.label!r} can only be added "
                f"with '+'. {variable.stands_alone}"
            )


def _check_size(term: Term) -> None:
    if term.size > MOST_CELLS:
        sizes = " x ".join(f"{size:,}" for size in term.shape)
        raise ValueError(
            f"The term {term.label!r} has {sizes} = {term.size:,} cells, and the limit is "
            f"{MOST_CELLS:,}. Check that no column of ids or measurements is read as a factor, or "
            "write (1 | a:b), which has only the cells that occur."
        )
