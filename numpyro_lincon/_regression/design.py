"""Where each row finds its coefficients. A factor stays as codes, and never becomes columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.input import listing
from .._base.types import Numeric
from .arithmetic import joined, pick, times
from .centring import Centring, Values, raw_columns
from .formula import CompleteRows
from .terms import Cells, Codes, Term


class RowLayout(NamedTuple):
    """A row's share of a term is the coefficients of its `cell`, times its `columns`.

    Attributes:
        cell: None if all rows share the coefficients. New groups come after the fitted ones.
        columns: of shape (rows, width), or None for a column of ones.
    """

    cell: np.ndarray | None
    columns: np.ndarray | None

    def contribution(self, coefficients: Numeric) -> Numeric:
        """With the rows on the last axis."""
        if self.columns is None:
            return pick(coefficients, np.asarray(self.cell))
        if self.cell is None:
            return times(coefficients, self.columns.T)
        width = self.columns.shape[1]
        if width == 1:
            return pick(coefficients, self.cell) * self.columns[:, 0]
        index = self.cell[:, None] * width + np.arange(width, dtype=np.int32)
        return (pick(coefficients, index) * self.columns).sum(-1)


@dataclass(frozen=True, eq=False)
class Design:
    """The predictors of some rows.

    Attributes:
        cells: for each term that has factors or groups, as in a `RowLayout`.
        values: those of each numeric variable.
        offset: the sum of the formula's offsets.
        new_groups: for each group term, how many of the rows' groups were not fitted.
    """

    cells: Mapping[Term, np.ndarray]
    values: Values
    offset: np.ndarray
    new_groups: Mapping[Term, int]

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: np.ndarray | slice) -> Design:
        """Some of the rows. New groups keep their numbers."""
        return Design(
            cells={term: cell[rows] for term, cell in self.cells.items()},
            values={quantity: x[rows] for quantity, x in self.values.items()},
            offset=self.offset[rows],
            new_groups=self.new_groups,
        )

    def layout(self, term: Term, centring: Centring | None) -> RowLayout:
        """Without a `centring`, the columns are as they came."""
        if centring and centring.slopes:
            columns = centring.columns(term, self.values, len(self))
        elif term.quantities or term.is_dense:
            columns = raw_columns(term.quantities, self.values, len(self))
        else:
            columns = None
        return RowLayout(self.cells.get(term), columns)

    def total(
        self, coefficients: Mapping[Term, Numeric], centrings: Mapping[Term, Centring]
    ) -> Numeric:
        """The sum of the terms' contributions. Slopes take one product between them."""
        layouts = {term: self.layout(term, centrings.get(term)) for term in coefficients}
        dense = [term for term in layouts if term.is_dense]
        parts = [x.contribution(coefficients[t]) for t, x in layouts.items() if not t.is_dense]
        if dense:
            columns = joined([layouts[term].columns for term in dense])
            parts.append(times(joined([coefficients[term] for term in dense]), columns.T))
        return sum(parts[1:], parts[0])

    def distinct(self, *others: np.ndarray) -> np.ndarray:
        """A number for each row, which those share that agree in all predictors and in `others`."""
        numeric = (column for x in self.values.values() for column in x.T)
        return number_rows([*self.cells.values(), *others, *numeric], len(self))


def number_rows(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Numbers from 0 without gaps, which are equal where all the columns are."""
    key, bound = np.zeros(count, np.int64), 1
    for column in columns:
        if column.dtype != np.int32:
            distinct, column = np.unique(column, return_inverse=True)
            if len(distinct) == count:
                return np.arange(count)
        size = int(column.max()) + 1
        if bound * size > 2**62:
            key, bound = np.unique(key, return_inverse=True)[1], count
        key, bound = key * size + column, bound * size
    return np.unique(key, return_inverse=True)[1]


def build_design(
    terms: Iterable[Term], codes: Codes, values: Values, offset: np.ndarray, rows: CompleteRows
) -> Design:
    cells, new_groups = {}, {}
    for term in terms:
        if term.is_dense:
            continue
        cell = term.cells.locate(codes, len(rows))
        if (cell < 0).any():
            raise ValueError(_unseen_combination(term, codes, cell < 0, rows))
        if term.groups:
            group, new_groups[term] = _locate_groups(term.groups, codes, len(rows))
            cell = group * term.cells.size + cell
        cells[term] = cell.astype(np.int32)
    return Design(cells=cells, values=values, offset=offset, new_groups=new_groups)


def _locate_groups(groups: Cells, codes: Codes, count: int) -> tuple[np.ndarray, int]:
    found = groups.locate(codes, count)
    is_new = found < 0
    if not is_new.any():
        return found, 0
    new = number_rows([codes[factor][is_new] for factor in groups.factors], int(is_new.sum()))
    found[is_new] = math.prod(groups.shape) + new
    return found, int(new.max()) + 1


def _unseen_combination(term: Term, codes: Codes, is_bad: np.ndarray, rows: CompleteRows) -> str:
    first = [factor.levels[codes[factor][is_bad][0]] for factor in term.cells.listed]
    return (
        f"The nested term {term.label!r} was not fitted to the combination of levels in "
        f"{rows.count(is_bad)}, first {listing(first)}. Drop those rows, or fit a group term such "
        "as (1 | a/b), whose new levels can be predicted."
    )
