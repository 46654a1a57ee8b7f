"""The factors and numeric variables of a formula, as the fitted rows define them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..._base.input import (
    Axis,
    Levels,
    listing,
    look_up,
    look_up_or_append,
    warn_of_lookalikes,
    warn_of_rounded_ids,
)
from .disguises import (
    CONVERT,
    PLAIN_NUMBER,
    refuse_disguised_measurements,
    refuse_disguised_numbers,
)
from .expression import Expression
from .frame import Column, CompleteRows
from .matching import as_fitted


@dataclass(eq=False)
class Categorical:
    """A factor. `is_declared` says whether the order of its levels came from a categorical type."""

    label: str
    expression: Expression
    levels: Levels
    is_declared: bool

    @property
    def axis(self) -> Axis:
        return Axis(self.label, self.levels)

    def encode(self, rows: CompleteRows, allow_new: bool = False) -> np.ndarray:
        """Each row's level.

        With `allow_new`, unseen labels get the codes after the last, and then each row that has no
        label gets one of its own.
        """
        gaps = [rows.columns[name].missing for name in self.expression.columns]
        if allow_new and (is_blank := np.any(gaps, 0)).any():
            codes = np.zeros(len(rows), np.int32)
            if not is_blank.all():
                codes[~is_blank] = self.encode(rows.take(np.flatnonzero(~is_blank)), True)
            codes[is_blank] = max(len(self.levels), codes.max() + 1) + np.arange(is_blank.sum())
            return codes
        column = self.expression.evaluate(rows)
        if not self.expression.is_released:
            warn_of_rounded_ids(self.label, column.values)
        codes, given = column.as_labels()
        labels = as_fitted(self.label, given, self.levels, allow_new)
        if allow_new:
            return look_up_or_append(self.label, labels, self.levels, "append")[codes]
        remedy = f"Drop those rows, or fit (1 | {self.label}), whose new levels can be predicted."
        return look_up(self.label, labels, self.levels, "model", remedy)[codes]

    def adopt_levels(self, nodes: list[Hashable]) -> None:
        """Take a map's nodes as the levels, in its order, with those that have no rows."""
        remedy = "Spell them as the map does, or build the graph with those nodes as `levels`."
        look_up(self.label, self.levels, nodes, "graph", remedy)
        self.levels = tuple(nodes)


def factor_of(expression: Expression, rows: CompleteRows, is_asked: bool) -> Categorical:
    """The factor of a fitted expression. `is_asked` says that it stands in C() or makes groups."""
    column = expression.evaluate(rows)
    if column.values.ndim == 2:
        raise ValueError(f"{expression.label} has several columns, so it is no factor. Name one.")
    if not is_asked:
        if not expression.is_released:
            refuse_disguised_measurements(expression.label, column)
        refuse_disguised_numbers(expression.label, column)
    return Categorical(
        label=expression.label,
        expression=expression,
        levels=levels_of(expression.label, column),
        is_declared=column.is_declared,
    )


def numbers_of(expression: Expression, rows: CompleteRows) -> np.ndarray:
    """The values as float64, where only numbers will do. Booleans count as 0 and 1."""
    column = expression.evaluate(rows)
    if column.levels is None:
        return column.values.astype(float)
    labels = column.as_labels()[1]
    if all(isinstance(label, bool | int | float) for label in labels):
        return column.decoded().astype(float)
    odd = [label for label in labels if not PLAIN_NUMBER.fullmatch(str(label))]
    raise ValueError(
        f"{expression.label!r} must hold numbers, but holds text or labels such as "
        f"{listing(odd or labels, 3)}. {CONVERT}"
    )


def levels_of(label: str, column: Column) -> Levels:
    """The levels that occur, of which there must be two."""
    levels = column.as_labels()[1]
    if len(levels) < 2:
        raise ValueError(
            f"{label!r} has the one level {levels[0]!r} in the rows that are used, so there is "
            "nothing to compare. Remove it from the formula, or pass rows with other levels."
        )
    warn_of_lookalikes(label, levels)
    return levels
