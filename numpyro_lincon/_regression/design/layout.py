"""Where each row finds its coefficients. A factor stays as codes, and never becomes columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.input import listing
from ..._base.types import Numeric
from ..formula import CompleteRows, distinct_values
from .arithmetic import joined, pick, times
from .cells import Cells, Codes
from .centring import Centring, Values, raw_columns
from .term import Term

SCREENED_ROWS = 20_000
"""A check that further rows could only pass more easily is first tried on about this many."""


class TermLayout(NamedTuple):
    """Where each row finds a term's coefficients, and what it multiplies them by.

    Attributes:
        picks: of shape (rows, width), or None if all rows share all the coefficients. New groups
            come after the fitted ones.
        columns: of shape (rows, width), or None for a column of ones.
    """

    picks: Numeric
    columns: Numeric

    def contribution(self, coefficients: Numeric) -> Numeric:
        """What the coefficients add to each row, with the rows on the last axis."""
        if self.picks is None:
            return times(coefficients, self.columns.T)
        if self.picks.shape[1] > 1:
            return (pick(coefficients, self.picks) * self.columns).sum(-1)
        picked = pick(coefficients, self.picks[:, 0])
        return picked if self.columns is None else picked * self.columns[:, 0]

    def matrix(self, size: int) -> Numeric:
        """The design matrix of `size` coefficients. It is sparse if they are looked up."""
        if self.picks is None:
            return self.columns
        entries = np.ones(self.picks.shape) if self.columns is None else self.columns
        rows = np.arange(len(entries)).repeat(entries.shape[1])
        return sp.csr_array((entries.ravel(), (rows, self.picks.ravel())), (len(entries), size))


@dataclass(frozen=True, eq=False)
class Design:
    """The predictors of some rows.

    Attributes:
        cells: for each term that has factors or groups, the cell of each row.
        values: those of each numeric variable.
        offset: the sum of the formula's offsets.
        new_groups: for each group term, how many of the rows' groups were not fitted.
        horizons: for each walk whose new groups are later levels, how far ahead they lie.
    """

    cells: Mapping[Term, np.ndarray]
    values: Values
    offset: np.ndarray
    new_groups: Mapping[Term, int]
    horizons: Mapping[Term, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: np.ndarray | slice) -> Design:
        """Some of the rows. New groups keep their numbers."""
        positions = np.asarray(rows)
        is_as_long = positions.shape == (len(self),) and positions.dtype != bool
        if is_as_long and np.array_equal(positions, np.arange(len(self))):
            return self
        return replace(
            self,
            cells={term: cell[rows] for term, cell in self.cells.items()},
            values={covariate: x[rows] for covariate, x in self.values.items()},
            offset=self.offset[rows],
        )

    def layout(self, term: Term, centring: Centring | None) -> TermLayout:
        """How the rows use a term's coefficients. Without a `centring`, the columns are raw."""
        if term.is_looked_up:
            return TermLayout(*term.covariates[0].lookup(self.values[term.covariates[0]]))
        if centring and centring.slopes:
            columns = centring.columns(term, self.values, len(self))
        elif term.covariates or term.is_dense:
            columns = raw_columns(term.covariates, self.values, len(self))
        else:
            columns = None
        if term.is_dense:
            return TermLayout(picks=None, columns=columns)
        picks = self.cells[term][:, None]
        if term.width > 1:
            picks = picks * term.width + np.arange(term.width, dtype=np.int32)
        return TermLayout(picks=picks, columns=columns)

    def total(
        self, coefficients: Mapping[Term, Numeric], centrings: Mapping[Term, Centring]
    ) -> Numeric:
        """The sum of the terms' contributions. Slopes take one product between them."""
        layouts = {term: self.layout(term, centrings.get(term)) for term in coefficients}
        dense = [term for term, x in layouts.items() if x.picks is None]
        parts = [x.contribution(coefficients[t]) for t, x in layouts.items() if x.picks is not None]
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
    columns = list(columns)
    if any(x.dtype.kind == "f" and _are_all_different(x) for x in columns):
        return np.arange(count)
    key, bound = np.zeros(count, np.int64), 1
    for column in columns:
        if column.dtype != np.int32:
            distinct, column = distinct_values(column)
            if len(distinct) == count:
                return np.arange(count)
        size = int(column.max()) + 1
        if bound * size > 2**62:
            key, bound = distinct_values(key)[1], count
        key, bound = key * size + column, bound * size
    return distinct_values(key)[1]


def _are_all_different(column: np.ndarray) -> bool:
    """Whether no number repeats. Most columns with repeats show one in their first rows."""
    parts = column[:SCREENED_ROWS], column
    return all(np.diff(np.sort(part)).all() for part in parts)


def first_rows(numbers: np.ndarray) -> np.ndarray:
    """The first row that has each of the numbers, which run from 0 without gaps."""
    first = np.full(numbers.max() + 1, len(numbers))
    np.minimum.at(first, numbers, np.arange(len(numbers)))
    return first


def screening_rows(count: int) -> list[np.ndarray]:
    """The rows on which to try a check: a fixed sample if there are many, and then all.

    What the data can tell apart in some rows, they can in all. So a check that passes on the sample
    is over, and only one that fails there reads the rest.
    """
    every = np.arange(count)
    if count <= 4 * SCREENED_ROWS:
        return [every]
    return [np.unique(np.random.default_rng(0).integers(count, size=SCREENED_ROWS)), every]


def build_design(
    terms: Iterable[Term], codes: Codes, values: Values, offset: np.ndarray, rows: CompleteRows
) -> Design:
    """Find each row's cell in each term. A nested combination that was not fitted is an error."""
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
