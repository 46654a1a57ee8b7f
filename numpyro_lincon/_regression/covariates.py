"""The numeric variables of a formula."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.input import Levels, listing
from .formula import (
    Atom,
    Categorical,
    CompleteRows,
    Expression,
    any_by_row,
    levels_of,
    numbers_of,
    refuse_disguised_numbers,
)


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column of numbers, or several, such as a spline's basis or a composition's logs.

    Attributes:
        names: of the columns. None if there is just one, and the coefficient has no axis for it.
        pseudocount: None unless it is a composition.
    """

    label: str
    parts: tuple[Expression, ...]
    names: Levels | None = None
    pseudocount: float | None = None

    @property
    def is_composition(self) -> bool:
        return self.pseudocount is not None

    @property
    def columns(self) -> set[str]:
        return {name for part in self.parts for name in part.columns}

    def evaluate(self, rows: CompleteRows) -> np.ndarray:
        """Shape (rows, columns)."""
        values = np.column_stack([numbers_of(part, rows) for part in self.parts])
        return self._centred_logs(values, rows) if self.is_composition else values

    def _centred_logs(self, amounts: np.ndarray, rows: CompleteRows) -> np.ndarray:
        """Slopes that sum to zero cannot see a row's mean log, so it is taken out."""
        if amounts.shape[1] != len(self.parts):
            raise ValueError(f"Each part of {self.label} must be one column. Name them one by one.")
        shifted = amounts + self.pseudocount
        for is_bad, problem, remedy in (
            (amounts < 0, "negative values", "Pass counts or shares, not their logs."),
            (shifted == 0, "zeros, which have no log,", "Write composition(..., pseudocount=0.5)."),
        ):
            if is_bad.any():
                labels = [self.parts[j].label for j in np.flatnonzero(is_bad.any(0))]
                raise ValueError(
                    f"{self.label} has {problem} in {rows.count(any_by_row(is_bad))}, in the "
                    f"columns {listing(labels)}. {remedy}"
                )
        logs = np.log(shifted)
        return logs - logs.mean(1, keepdims=True)


Variable: TypeAlias = Categorical | Covariate


def fit_variable(atom: Atom, rows: CompleteRows, is_grouping: bool = False) -> Variable:
    """Numbers make slopes, and anything else a factor. Whatever groups the rows is a factor."""
    parts = tuple(part.fitted(rows) for part in atom.parts)
    if atom.kind == "composition":
        return Covariate(atom.label, parts, tuple(part.label for part in parts), atom.pseudocount)
    (expression,) = parts
    column, is_asked = expression.evaluate(rows), is_grouping or atom.kind == "factor"
    if column.values.ndim == 2 and is_asked:
        raise ValueError(f"{expression.label} has several columns, so it is no factor. Name one.")
    if column.levels is None and not is_asked:
        names = tuple(range(column.values.shape[1])) if column.values.ndim == 2 else None
        return Covariate(atom.label, parts, names)
    if not is_asked:
        refuse_disguised_numbers(expression.label, column)
    return Categorical(
        expression.label, expression, levels_of(expression.label, column), column.is_declared
    )
