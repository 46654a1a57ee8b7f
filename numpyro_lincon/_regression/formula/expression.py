"""A value computed from columns, such as `log(x)`, that treats new rows as it did the fitted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.input import listing
from . import released, steps
from .frame import Column, CompleteRows, any_by_row, read_column
from .splines import Spline, greville_abscissae
from .steps import Step
from .syntax import read_steps
from .tokens import Token, error_at, written

ROWS_TRIED = 50
"""This many rows are worked out again on their own, to see whether each depends on the others."""

_COLUMN = "c0"


@dataclass(frozen=True)
class Expression:
    """A column, or steps on columns. Two are equal if they were read alike, fitted or not.

    Every attribute is a plain container or an array, so that a pickle can hold them as they are.

    Attributes:
        label: as it was written.
        source: the steps as they were read, each as a plain tuple.
        columns: the names of those that it reads.
        code: the steps that are run, once it is fitted.
        state: what they learned from the fitted rows, such as a mean or a spline's knots.
        is_released: whether `source` and `code` are instead text, for the rules in `released`.
    """

    label: str = field(compare=False)
    source: Any
    columns: tuple[str, ...]
    code: Any = field(default=None, compare=False)
    state: dict[Any, Any] = field(default_factory=dict, compare=False)
    is_released: bool = field(default=False, compare=False)

    @classmethod
    def of_column(cls, name: str, is_released: bool = False) -> Expression:
        return cls(label=name, source=_COLUMN, columns=(name,), is_released=is_released)

    @property
    def is_column(self) -> bool:
        return bool(self.source == _COLUMN)

    @property
    def minds_margin(self) -> bool:
        """Whether it is to be read otherwise where the model lacks the term's margin."""
        return not (self.is_column or self.is_released) and steps.minds_margin(_steps(self.source))

    @property
    def spline(self) -> Spline | None:
        """What basis this fitted expression is, if it is one call of a spline."""
        if self.is_column:
            return None
        if self.is_released:
            return released.spline_of(self.code, self.state)
        code = _steps(self.code)
        if (step := steps.outermost(code)).function != "spline":
            return None
        state = self.state[len(code) - 1 - code[::-1].index(step)]
        if state["function"] != "bs":
            return Spline(function=state["function"])
        whole, kept = state["combination"].shape
        abscissae = greville_abscissae(state["knots"], state["degree"])
        return Spline(function="bs", abscissae=abscissae, drops_first=kept < whole)

    def fitted(
        self,
        rows: CompleteRows,
        by_row: bool = True,
        weights: np.ndarray | None = None,
        lacks_margin: bool = False,
    ) -> Expression:
        """A copy that has learned from these rows, each counted as often as its weight says.

        With `by_row`, or with weights, each row's value must not depend on the other rows.
        """
        if self.is_column or self.code is not None:
            return self
        for name in self.columns:
            Expression.of_column(name).evaluate(rows)  # One infinity would spoil every summary.
        with self._explaining(rows):
            if self.is_released:
                text, state = released.learn(self.source, self.columns, rows)
                return replace(self, code=text, state=state)
            weights = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
            code, learned = steps.learn(_steps(self.source), rows, weights, lacks_margin)
        fitted = replace(self, code=tuple(map(tuple, code)), state=learned)
        whole = fitted.array(rows)
        if (by_row or (weights != 1).any()) and len(rows) > 2:
            some = np.linspace(len(rows) - 1, 1, min(len(rows) // 2, ROWS_TRIED)).astype(int)
            if not _agree(fitted.array(rows.take(some)), whole[some]):
                raise ValueError(
                    f"The value of {self.label} in a row depends on the other rows, so it could "
                    f"not be {'worked out for new ones' if by_row else 'weighted'}. Compute it "
                    "first, as a column of `data`."
                )
        return fitted

    @contextmanager
    def _explaining(self, rows: CompleteRows) -> Iterator[None]:
        """Turn whatever goes wrong inside into an error about this expression."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (Warning, ImportError):
            raise
        except Exception as error:
            raise ValueError(self._failure(rows, error)) from error

    def _failure(self, rows: CompleteRows, error: Exception) -> str:
        for name in self.columns if isinstance(error, TypeError) else ():
            levels = rows.columns[name].levels
            if levels and not all(isinstance(level, int | float) for level in levels):
                return (
                    f"Cannot work out {self.label}: column {name!r} holds labels, text or dates, "
                    f"such as {listing(levels, 3)}. Convert it to numbers. ({error!s:.200})"
                )
        return (
            f"Cannot work out {self.label}: {f'{error!s:.400}'.rstrip('.')}. Correct the call, or "
            "compute it first as a column of `data`."
        )

    def array(self, rows: CompleteRows) -> np.ndarray:
        """One value, or one row of values, for each row."""
        with self._explaining(rows):
            if self.is_released:
                value = np.asarray(released.run(self.code, self.columns, self.state, rows))
            else:
                value = np.asanyarray(steps.run(_steps(self.code), self.state, rows))
        if value.shape[:1] != (len(rows),) or value.ndim > 2 or not value.size:
            raise ValueError(
                f"{self.label} has shape {value.shape}, but there are {len(rows):,} rows. Write "
                "something that has a value for each row."
            )
        return value

    def evaluate(self, rows: CompleteRows) -> Column:
        """The result as a column, whose values have a second axis if it is a basis."""
        if self.is_column:
            column = rows.columns[self.columns[0]]
        elif (value := self.array(rows)).ndim == 2 and value.dtype.kind in "biuf":
            column = Column(np.ma.filled(value.astype(float), np.nan))
        else:
            column = read_column(self.label, value)
        is_float = column.values.dtype.kind == "f"
        is_bad = ~np.isfinite(column.values) if is_float else column.missing
        if is_bad.any():
            raise ValueError(self._not_finite(rows, any_by_row(is_bad)))
        return column

    def _not_finite(self, rows: CompleteRows, is_bad: np.ndarray) -> str:
        if self.is_column:
            return (
                f"Column {self.label!r} is infinite in {rows.count(is_bad)}. Correct or drop them."
            )
        first = rows.take(np.flatnonzero(is_bad)[:1]).columns
        found = ", ".join(f"{name} = {first[name].decoded()[0]}" for name in self.columns)
        remedy = "Correct or drop those rows, or change the expression"
        if "log" in self.label:
            remedy += ": a log needs numbers above zero, and log1p(x) allows zeros"
        return f"{self.label} is not finite in {rows.count(is_bad)}, first where {found}. {remedy}."


def _steps(plain: Sequence[tuple[Any, ...]]) -> list[Step]:
    return list(map(Step._make, plain))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
        return np.array_equal(first, second)
    size = np.max(abs(second), where=np.isfinite(second), initial=0)
    return np.allclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True)


def read_expression(
    tokens: Sequence[Token], names: Mapping[str, str], as_released: bool = False
) -> Expression:
    """An expression that is not fitted yet. `names` gives the column that each name means."""
    label = written(tokens)
    if as_released:
        text, columns = released.read_code(tokens, names)
        return Expression(label=label, source=text, columns=columns, is_released=True)
    found = read_steps(tokens, names)
    columns = tuple(step.detail for step in found if step.function == "column")
    if not columns:
        raise error_at(tokens[0], f"{label} uses no column of `data`. Name one.")
    source = _COLUMN if len(found) == 1 else tuple(map(tuple, found))
    return Expression(label=label, source=source, columns=columns)


def read_literal(tokens: Sequence[Token]) -> Any:
    """The value of an option: a number, a boolean, text or None, or a tuple of those."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple) or np.ndim(value):
            return tuple(map(plain, value))
        return np.asarray(value).item()

    with np.errstate(all="ignore"):
        return plain(steps.run(read_steps(tokens, {}), {}, CompleteRows({}, np.zeros(0))))
