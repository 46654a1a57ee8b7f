"""Read what a question names: columns, their values, groups and weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import Axis, check_same_rows, level_name, listing, row_index
from ..._regression import (
    AllSides,
    Categorical,
    Column,
    CompleteRows,
    nearest,
    normalized,
    read_column,
)
from .formula_fit import FormulaFit

GRID_POINTS = 25
"""These are few enough to read as a table."""

FINE_POINTS = 150
"""A curve that bends is drawn at this many even steps, and at as many quantiles."""


class Setting(NamedTuple):
    """The values that one column is given in turn, and the same as a column."""

    axis: Axis
    column: Column


def column_names(argument: str, names: Iterable[Any]) -> list[str]:
    found = list(names)
    for name in found:
        if not isinstance(name, str):
            raise TypeError(
                f"{argument} must be names of columns, but one is a {type(name).__name__}."
            )
    found = list(map(normalized, found))
    if len(set(found)) < len(found):
        raise ValueError(f"{argument} repeat a name: {listing(found)}. Name each column once.")
    return found


def read_settings(
    fit: FormulaFit, columns: Sequence[str], at: Mapping[str, Any] | None, is_fine: bool
) -> tuple[list[Setting], list[Setting]]:
    """The settings that make the answer's axes, and those that `at` just holds at one value."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f'`at` must map columns to values, as in {{"x": [0, 1]}}, not {at!r:.80}.')
    asked = column_names("The arguments of `effect`", columns)
    given = dict(zip(column_names("The keys of `at`", at or {}), (at or {}).values(), strict=True))
    varied: list[Setting] = []
    held: list[Setting] = []
    for name in dict.fromkeys([*asked, *given]):
        _check_used(fit, name)
        values = _as_list(name, given[name]) if name in given else None
        setting = _setting(fit, name, values, is_fine)
        (varied if name in asked or len(setting.axis.levels) > 1 else held).append(setting)
    return varied, held


def read_slope(fit: FormulaFit, column: Any, by: Any) -> tuple[str, list[str]]:
    """The column of a slope, and those that group the rows."""
    (column,), names = column_names("The arguments of `slope`", [column]), _read_by(by)
    for name in (column, *names):
        _check_used(fit, name)
    if not is_numeric(fit, column):
        raise ValueError(
            f"`slope` needs a numeric column, but the formula takes {column!r} as a factor. Use "
            f"effect({column!r}).differences()."
        )
    return column, names


def _read_by(by: Any) -> list[str]:
    names = [] if by is None else by if isinstance(by, list | tuple) else [by]
    return column_names("The entries of `by`", names)


def _check_used(fit: FormulaFit, name: str) -> None:
    if name not in (known := fit.side.columns):
        raise ValueError(
            f"The formula's predictors use no column {name!r}.{nearest(name, known)} They use "
            f"{listing(known, 12) or 'none'}. Name columns of the data, and not terms."
        )


def _as_list(name: str, values: Any) -> list[Any]:
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    is_one = is_one or getattr(values, "ndim", 1) == 0
    found = [x.item() if _is_number(x) else x for x in ([values] if is_one else values)]
    if not found or not all(isinstance(x, Hashable) for x in found):
        raise ValueError(f"at[{name!r}] is {values!r:.80}. Give one value, or a flat list of them.")
    return list(dict.fromkeys(found))


def _is_number(x: Any) -> bool:
    return getattr(x, "ndim", None) == 0 and x.dtype.kind in "biuf"


def _factor_of(side: AllSides, name: str) -> Categorical | None:
    factors = (v for v in side.variables if isinstance(v, Categorical))
    return next(
        (f for f in factors if f.expression.is_column and name in f.expression.columns), None
    )


def is_numeric(fit: FormulaFit, name: str) -> bool:
    """Whether the formula takes the column as a measurement. Numbers may also be labels."""
    is_used = name in fit.side.columns and fit.rows.columns[name].levels is None
    return is_used and not _factor_of(fit.side, name)


def _setting(fit: FormulaFit, name: str, values: list[Any] | None, is_fine: bool) -> Setting:
    column = fit.rows.columns[name]
    if is_numeric(fit, name):
        numbers = (
            _grid(column.values[fit.cases > 0], is_fine)
            if values is None
            else _numbers(name, values)
        )
        return Setting(Axis(name, tuple(numbers.tolist())), Column(numbers))
    factor = _factor_of(fit.side, name)
    levels = factor.levels if factor else column.as_labels()[1]
    if values is not None:
        known = {level_name(x): x for x in levels} | {x: x for x in levels}
        if unknown := [x for x in values if x not in known]:
            raise ValueError(
                f"at[{name!r}] has {listing(unknown)}, but the column's levels are "
                f"{listing(levels, 12)}. For a group that was not fitted, use `average`."
            )
        levels = tuple(dict.fromkeys(known[x] for x in values))
    as_column = (
        Column(np.arange(len(levels)), levels) if column.levels else Column(np.array(levels))
    )
    return Setting(Axis(name, levels), as_column)


def _grid(values: np.ndarray, is_fine: bool) -> np.ndarray:
    """A column of two values is an indicator, which has nothing between them."""
    distinct = np.unique(values).astype(float)
    if len(distinct) <= 2:
        return distinct
    return fine_grid(distinct) if is_fine else np.linspace(distinct[0], distinct[-1], GRID_POINTS)


def fine_grid(distinct: np.ndarray) -> np.ndarray:
    """Points over the range of sorted values, and more where those and so any knots crowd."""
    crowded = np.quantile(distinct, np.linspace(0, 1, FINE_POINTS))
    return np.union1d(np.linspace(distinct[0], distinct[-1], FINE_POINTS), crowded)


def _numbers(name: str, values: list[Any]) -> np.ndarray:
    if not all(isinstance(x, int | float) and np.isfinite(x) for x in values):
        raise ValueError(
            f"at[{name!r}] has {listing(values)}, but the column is numeric. Give finite numbers."
        )
    return np.array(values, float)


def read_table(
    side: AllSides, table: Any, by: Any, weights: Any
) -> tuple[CompleteRows, list[str], np.ndarray]:
    """The rows of a population, the columns that group them, and their weights."""
    names = _read_by(by)
    if isinstance(weights, str):
        rows = side.read(table, [*names, normalized(weights)])
        return rows, names, _weights(rows.columns[normalized(weights)], rows)
    rows = side.read(table, names)
    if weights is None:
        return rows, names, np.ones(len(rows))
    check_same_rows({"`table`": row_index(table), "`weights`": row_index(weights)})
    return rows, names, _weights(read_column("`weights`", weights), rows)


def _weights(column: Column, rows: CompleteRows) -> np.ndarray:
    if len(column.values) != len(rows):
        raise ValueError(
            f"`weights` has {len(column.values):,} entries, but `table` has {len(rows):,} rows. "
            "Give one for each row, or the name of a column."
        )
    if not all(isinstance(level, int | float) for level in column.levels or ()):
        labels = listing(column.levels or (), 3)
        raise ValueError(f"`weights` holds labels such as {labels}. Convert it to numbers.")
    weights = column.decoded().astype(float)
    is_bad = column.missing | np.isinf(weights) | (weights < 0)
    if is_bad.any() or not weights.any():
        found = f"negative, missing or infinite in {rows.count(is_bad)}"
        raise ValueError(
            f"`weights` is {found if is_bad.any() else 'zero in every row'}. Give each row's count "
            "or share of the population."
        )
    return weights / weights.max()
