"""Read a response in the way that its family needs, and refuse one that does not suit."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._base.arrays import is_concrete
from ..._base.input import Levels, listing, look_up
from ..._base.types import Numeric
from ..formula import (
    Atom,
    Column,
    CompleteRows,
    any_by_row,
    count_rows,
    numbers_of,
    read_column,
    refuse_disguised_numbers,
)


class Response(NamedTuple):
    """A response as its site holds it.

    Attributes:
        kind: "numbers", "counts", "successes", "labels" or "tallies", which are counts by category.
        values: labels are held as their positions in `levels`, unless they are integers.
        trials: each row's total, if the response came from `cbind`.
        levels: the categories. For successes that came as labels, failure and then success.
        se: each row's known standard error.
        censoring: -1 where the response is at most its value, 1 where at least, and otherwise 0.
    """

    label: str
    kind: str
    values: Numeric
    trials: Numeric = None
    levels: Levels | None = None
    se: Numeric = None
    censoring: Numeric = None

    @property
    def by_row(self) -> dict[str, Numeric]:
        """The fields that it has with an entry for each row."""
        fields = {name: getattr(self, name) for name in ("values", "trials", "se", "censoring")}
        return {name: x for name, x in fields.items() if x is not None}

    @property
    def is_categorical(self) -> bool:
        """Whether its mean is a probability, or one for each category."""
        return self.kind not in ("numbers", "counts")

    @property
    def numbers(self) -> np.ndarray | None:
        """The integers that stand for the categories, unless those are their positions."""
        if self.kind != "labels" or not all(type(level) is int for level in self.levels or ()):
            return None
        numbers = np.array(self.levels)
        return None if np.array_equal(numbers, np.arange(len(numbers))) else numbers

    def tallies(self) -> Numeric:
        """How often each row has each category, with the categories last."""
        if self.kind == "tallies":
            return self.values
        every = np.arange(len(self.levels or ())) if self.numbers is None else self.numbers
        return self.values[:, None] == every

    def spread_about(self, centre: np.ndarray, weights: np.ndarray) -> float:
        """The root mean square of the values about `centre`, and of any standard errors."""
        spread = math.sqrt(np.average((self.values - centre) ** 2, weights=weights))
        if self.se is not None:
            return math.hypot(spread, np.average(self.se**-2, weights=weights) ** -0.5)
        if not spread > 1e-14 * abs(level := np.average(centre, weights=weights)):
            raise ValueError(
                f"The response {self.label!r} is {level:g} in every row, so there is nothing to "
                "explain. Pass rows in which it varies."
            )
        return spread

    def take(self, rows: np.ndarray) -> Response:
        """The response in some of the rows."""
        return self._replace(**{name: x[rows] for name, x in self.by_row.items()})

    def replaced(self, y: Any, count: int) -> Response:
        """The same kind of response, with the values that were passed as `y`."""
        if self.censoring is not None and np.shape(y) == (count, 2):
            return self._with_codes(np.asarray(y, float) if is_concrete(y) else y)
        has_totals = self.kind == "tallies" or (self.kind == "successes" and np.ndim(y) == 2)
        shape = (count, len(self.levels or "sf")) if has_totals else (count,)
        if np.shape(y) != shape:
            raise ValueError(
                f"`y` has shape {np.shape(y)}, but {self.label} has shape {shape} in these rows. "
                "Pass one response for each row, and use lc.batch_mcmc to fit several."
            )
        values: Numeric = self._checked(y) if is_concrete(y) else jnp.asarray(y)
        if has_totals:
            counted = values if self.kind == "tallies" else values[:, 0]
            return self._replace(values=counted, trials=values.sum(1))
        trials = 1 if self.trials is None else self.trials
        if self.kind == "successes" and is_concrete(values) and (values > trials).any():
            raise ValueError(
                f"`y` has more successes than trials in {count_rows(values > trials)}. Correct "
                "them, or pass two columns: successes and failures."
            )
        if self.censoring is not None and self.values is not None and is_concrete(values):
            self._check_limits(values)
        return self._replace(values=values)

    def _with_codes(self, y: Numeric) -> Response:
        """A censored response from two columns: its values, and their censoring."""
        values, codes = y[:, 0], y[:, 1]
        if not is_concrete(y):
            return self._replace(values=values, censoring=codes)
        if (is_bad := ~np.isin(codes, (-1, 0, 1))).any():
            raise ValueError(
                f"The second column of `y` is its censoring, but is not -1, 0 or 1 in "
                f"{count_rows(is_bad)}. Correct them."
            )
        return self._replace(values=self._checked(values), censoring=codes.astype(int))

    def _check_limits(self, values: np.ndarray) -> None:
        """Warn if the censored rows do not hold the fitted limits, in these units or in others."""
        rows = np.flatnonzero(self.censoring)
        old, new = (np.unique(x[rows], return_inverse=True)[1] for x in (self.values, values))
        if (old != new).any() and not np.allclose(values[rows], self.values[rows], 1e-6, 0):
            warnings.warn(
                f"`y` has other limits than {self.label} in its {len(rows):,} censored rows, but "
                "those rows stay censored, and the others do not. If `y` was drawn afresh, censor "
                "it, and pass two columns: the values, and -1, 0 or 1 for their censoring.",
                stacklevel=2,
            )

    def _checked(self, y: Any) -> np.ndarray:
        if np.ndim(y) == 2:
            return _whole("`y`", np.asarray(y, float), None)
        column = read_column("`y`", y)
        is_bad = column.missing | np.isinf(column.values)
        if is_bad.any():
            raise ValueError(f"`y` is missing or infinite in {count_rows(is_bad)}. Correct them.")
        codes, labels = column.as_labels() if column.levels or self.kind == "labels" else (0, ())
        is_text = not all(isinstance(label, int | float) for label in labels)
        if is_text and not self.levels:
            raise TypeError(f"`y` holds labels such as {listing(labels, 3)}. Pass numbers.")
        if is_text or self.kind == "labels":
            known = self.levels or ()
            are_positions = not is_text and self.numbers is None and not column.levels
            known = tuple(range(len(known))) if are_positions else known
            codes = look_up("y", labels, known, "model", "Pass only those.")[codes]
            return codes if self.numbers is None else self.numbers[codes]
        values = column.decoded().astype(float)
        return values if self.kind == "numbers" else _whole("`y`", values, None)


def _whole(what: str, values: np.ndarray, positions: np.ndarray | None) -> np.ndarray:
    """Counts, as integers. Those that were computed from shares may be off by a rounding."""
    nearest = np.round(values)
    is_bad = ~(abs(values - nearest) <= 1e-9 * np.maximum(nearest, 1)) | (nearest < 0)
    if is_bad.any():
        rows = count_rows(any_by_row(is_bad), positions)
        raise ValueError(
            f"{what} must hold counts, but is negative or not whole in {rows}, such as "
            f'{values[is_bad][0]:g}. Correct them, or use family="gaussian". For a rate, give the '
            "count, and add offset(log(exposure))."
        )
    return nearest.astype(np.int64) if nearest.max() < 2**31 else nearest


def single_column(atom: Atom, rows: CompleteRows, family: str) -> Column:
    """Evaluate a response that must be one column."""
    if atom.kind == "cbind":
        raise ValueError(
            f'The response {atom.label} has several columns, which family="{family}" cannot take. '
            'Use family="binomial" or "categorical".'
        )
    column = atom.parts[0].evaluate(rows)
    if column.values.ndim > 1:
        raise ValueError(f"The response {atom.label} has several columns. Name one.")
    return column


def read_numbers(atom: Atom, rows: CompleteRows, family: str) -> Response:
    """Read a response of any numbers."""
    column = single_column(atom, rows, family)
    if column.levels and not isinstance(column.levels[0], int | float):
        refuse_disguised_numbers(atom.label, column)
        labels = sorted(column.levels, key=lambda label: str(label)[:1].isdigit())
        raise ValueError(
            f"The response {atom.label!r} holds labels such as {listing(labels, 3)}, but "
            f'family="{family}" needs numbers. Convert it, or use family="binomial", "categorical" '
            'or "ordinal".'
        )
    return Response(atom.label, "numbers", numbers_of(atom.parts[0], rows))


def read_counts(atom: Atom, rows: CompleteRows, family: str) -> Response:
    """Read a response of whole numbers from 0 up."""
    values = read_numbers(atom, rows, family).values
    return Response(
        atom.label, "counts", _whole(f"The response {atom.label!r}", values, rows.positions)
    )


def count_columns(atom: Atom, rows: CompleteRows) -> np.ndarray:
    """The columns of a `cbind`."""
    columns = [numbers_of(part, rows) for part in atom.parts]
    if (trials := dict(atom.options).get("trials")) and (is_bad := columns[1] < -1e-6).any():
        raise ValueError(
            f"The response {atom.label!r} is above its trials {trials!r} in {rows.count(is_bad)}. "
            "Give the successes, and then all the trials, as in k | trials(n)."
        )
    return np.column_stack(
        [
            _whole(f"{part.label!r} in {atom.label}", values, rows.positions)
            for part, values in zip(atom.parts, columns, strict=True)
        ]
    )
