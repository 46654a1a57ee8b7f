"""What a regression says about the mean response: effects, averages, slopes and R-squared."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._base.input import Axis, check_choice, listing
from ..._base.types import Draws, Numeric
from ..._regression import (
    IDENTITY,
    CompleteRows,
    Design,
    LinearPredictor,
    first_rows,
    number_rows,
)
from .averaging import RowFunction, WeightedRows, weighted_sums
from .derivative import at_both_ends, neighbours
from .formula_fit import FormulaFit
from .quantity import Quantity, all_cells, whole_table
from .questions import Setting, is_numeric, read_settings, read_slope, read_table

MOST_ENTRIES = 250_000_000
"""An answer with more draws in all its rows would take over 2 GB."""

ROWS_AT_ONCE = 2**18
"""An effect is worked out on copies of the fitted rows, this many at a time."""


class Measure(NamedTuple):
    """What is averaged over the rows, and the words for it."""

    summand: LinearPredictor | RowFunction
    name: str
    meaning: str


class Grouping(NamedTuple):
    """The combinations of some columns' levels that occur.

    Attributes:
        cells: for each, its position along each axis.
        groups: for each row, the one that it has.
    """

    axes: list[Axis]
    cells: np.ndarray
    groups: np.ndarray


def effect(
    rng_key: Array,
    fit: FormulaFit,
    columns: Sequence[str],
    at: Mapping[str, Any] | None,
    scale: str,
    parameter: str | None,
    is_fine: bool = False,
) -> Quantity:
    """The mean response if every fitted row had each setting of some columns."""
    measure = (
        response_measure(fit, scale)
        if parameter is None
        else _parameter_measure(fit, parameter, scale)
    )
    varied, held = read_settings(fit, columns, at, is_fine)
    settings = [*varied, *held]
    shape = tuple(len(setting.axis.levels) for setting in settings)
    _check_size(fit, math.prod(shape), "Name fewer columns, or give `at` fewer values.")
    cells, names = all_cells(shape), {setting.axis.name for setting in settings}

    def over(kept: Collection[str], cells: np.ndarray) -> np.ndarray:
        first, weights = _merged(fit, set(kept) - names)

        def source(chosen: np.ndarray, weights: np.ndarray) -> Iterator[WeightedRows]:
            rows, size = fit.rows.take(first[chosen]), max(ROWS_AT_ONCE // len(chosen), 1)
            for some in np.split(cells, range(size, len(cells), size)):
                copies, groups = _copies(rows, settings, some)
                yield WeightedRows(
                    design=_design(fit, copies, names),
                    weights=np.tile(weights, len(some)),
                    groups=groups,
                    num_groups=len(some),
                    positions=np.tile(chosen, len(some)),
                )

        shares = weights / weights.sum()
        return weighted_sums(rng_key, fit, measure.summand, source, shares, len(cells))

    every, involved = fit.side.columns, _involved(fit, names)
    if isinstance(measure.summand, LinearPredictor):
        # The other terms add the same at every setting, so one pass over their rows is enough.
        means = over(involved, cells) + over(every, cells[:1]) - over(involved, cells[:1])
    else:
        means = over(every, cells)
    return _answer(fit, measure, means, [x.axis for x in varied], cells[:, : len(varied)])


def average(
    rng_key: Array, fit: FormulaFit, table: Any, by: Any, weights: Any, scale: str
) -> Quantity:
    """The weighted mean response over a table's rows, within each group of them."""
    measure = response_measure(fit, scale)
    rows, names, weights = read_table(fit.side, table, by, weights)
    axes, cells, groups = _grouping(fit, rows, names)
    if len(empty := cells[np.bincount(groups, weights) == 0]):
        found = [", ".join(str(a.levels[i]) for a, i in zip(axes, c, strict=True)) for c in empty]
        raise ValueError(
            f"`weights` is zero throughout the groups {listing(found)}, which so have no mean. "
            "Drop their rows."
        )
    design = fit.side.design(rows)
    first, weights = _first_and_total(design.distinct(design.offset, groups), weights)
    means = _means(rng_key, fit, measure.summand, design.take(first), weights, groups[first])
    return _answer(fit, measure, means, axes, cells)


def slope(rng_key: Array, fit: FormulaFit, column: str, by: Any, scale: str) -> Quantity:
    """The mean over the fitted rows of the mean response's derivative in a column."""
    measure = response_measure(fit, scale)
    column, names = read_slope(fit, column, by)
    kept = (
        _involved(fit, {column})
        if isinstance(measure.summand, LinearPredictor)
        else fit.side.columns
    )
    first, weights = _merged(fit, {*kept, *names})
    rows = fit.rows.take(first)
    axes, cells, groups = _grouping(fit, rows, names)
    ends = neighbours(fit.side, rows, column)
    design = fit.side.design(at_both_ends(rows, column, ends))
    means = _means(rng_key, fit, measure.summand, design, weights, groups, [-1, 1] / np.diff(ends))
    found = _answer(fit, measure, means, axes, cells)
    return found._replace(name=column, meaning=f"slope of {measure.meaning} in {column}")


def r2(rng_key: Array, fit: FormulaFit) -> Quantity:
    """The variance of the expected responses, as a share of itself and the residual variance."""
    family, (kept,) = fit.model.family, np.nonzero(fit.weights)
    if fit.response.kind in ("labels", "tallies"):
        raise ValueError(
            f'`r2` needs a response that has a variance, but family="{family.name}" gives '
            "categories. Compare models by LOO, with `to_arviz`."
        )
    response, weights = fit.response.take(kept), fit.weights[kept]
    # Squares about a far origin would lose their digits.
    origin = np.average(response.values, weights=weights)

    def moments(eta: Numeric, parameters: Draws, positions: np.ndarray) -> np.ndarray:
        own = response.take(positions)
        mean = family.mean(eta, parameters) * (1 if own.trials is None else own.trials) - origin
        try:
            variance = family.law(eta, parameters, own).variance
        except NotImplementedError:
            raise ValueError(
                "`r2` needs the residual variance, but the family's distribution has no "
                "`variance`. Give it one, or compare models by LOO, with `to_arviz`."
            ) from None
        return np.stack(np.broadcast_arrays(mean, mean**2, variance), -1)

    design, groups = fit.side.design(fit.rows).take(kept), np.zeros(len(kept), int)
    mean, square, residual = _means(rng_key, fit, moments, design, weights, groups)[:, 0].T
    count = max(weights.sum(), len(weights), 2)
    explained = (square - mean**2).clip(min=0) * count / (count - 1)
    if (is_infinite := ~np.isfinite(residual)).any():
        warnings.warn(
            f"The response has no finite variance in {is_infinite.sum():,} of {fit.num_draws:,} "
            "draws, as with a Student-t of 2 degrees of freedom or fewer. `r2` is 0 in those, and "
            "says little of such a model. Compare models by LOO, with `to_arviz`.",
            stacklevel=4,
        )
    shares = explained / (explained + np.where(is_infinite, np.inf, residual))
    return whole_table("r2", "share of the variance", shares.reshape(fit.num_chains, -1), ())


def response_measure(fit: FormulaFit, scale: str) -> Measure:
    """The expected response, or on the link's scale the linear predictor."""
    check_choice("scale", scale, ("response", "link"))
    family, response = fit.model.family, fit.response
    event = response.label
    if response.kind == "successes" and response.levels:
        event += f" = {response.levels[1]}"
    elif response.kind == "successes" and response.trials is not None:
        event = fit.model.response_atom.parts[0].label
    meaning = f"probability of {event}" if response.is_categorical else f"mean {event}"
    if family.link is IDENTITY and family.mean_is_inverse_link:
        return Measure(fit.model.predictor, name=response.label, meaning=meaning)
    if scale == "link":
        words = family.link.words if family.mean_is_inverse_link else "linear predictor of"
        return Measure(fit.model.predictor, name=response.label, meaning=f"{words} {event}")
    return Measure(
        lambda eta, parameters, _: family.mean(eta, parameters),
        name=response.label,
        meaning=meaning,
    )


def _parameter_measure(fit: FormulaFit, name: str, scale: str) -> Measure:
    check_choice("scale", scale, ("response", "link"))
    known = fit.model.parameter_predictors
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"`parameter` is {name!r:.60}, but must be one that has a formula, and this model has "
            f"{listing(list(known)) or 'none'}. One without is the same in every row: see "
            "`fit.summary()`."
        )
    link = fit.model.family.parameters[name].link
    if link is IDENTITY:
        return Measure(known[name], name=name, meaning=name)
    if scale == "link":
        return Measure(known[name], name=name, meaning=f"{link.name} of {name}")
    return Measure(lambda _, parameters, __: parameters[name], name=name, meaning=name)


def _means(
    rng_key: Array,
    fit: FormulaFit,
    summand: LinearPredictor | RowFunction,
    design: Design,
    weights: np.ndarray,
    groups: np.ndarray,
    factors: np.ndarray | None = None,
) -> np.ndarray:
    """The weighted mean in each group of rows.

    Args:
        factors: of shape (rows, k), if each row stands for that combination of k in the `design`.
    """
    factors = np.ones((len(groups), 1)) if factors is None else factors
    width, totals = factors.shape[1], np.bincount(groups, weights)

    def source(chosen: np.ndarray, weights: np.ndarray) -> Iterator[WeightedRows]:
        order = np.argsort(groups[chosen], kind="stable")
        rows = chosen[order]
        yield WeightedRows(
            design=design.take((width * rows[:, None] + np.arange(width)).ravel()),
            weights=(weights[order, None] * factors[rows]).ravel(),
            groups=groups[rows].repeat(width),
            num_groups=len(totals),
            positions=rows.repeat(width),
        )

    return weighted_sums(rng_key, fit, summand, source, weights / totals[groups], width)


def _grouping(fit: FormulaFit, rows: CompleteRows, names: list[str]) -> Grouping:
    labelled = [rows.columns[name].as_labels() for name in names]
    axes = [Axis(name, levels) for name, (_, levels) in zip(names, labelled, strict=True)]
    codes = np.array([codes for codes, _ in labelled], np.int32).reshape(len(names), len(rows))
    groups = number_rows(codes, len(rows))
    cells = codes.T[first_rows(groups)]
    _check_size(fit, len(cells), "Group by fewer columns, or by columns with fewer values.")
    return Grouping(axes=axes, cells=cells, groups=groups)


def _involved(fit: FormulaFit, names: set[str]) -> set[str]:
    """The columns that share a term or an offset with one of these."""
    offsets = (set(offset.columns) for offset in fit.side.offsets)
    parts = [*(term.sources for term in fit.side.terms), *offsets]
    return set().union(*(columns for columns in parts if columns & names))


def _merged(fit: FormulaFit, names: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """One fitted row for each combination of these columns, with the weight of all that have it."""
    columns = (fit.rows.columns[name].values for name in sorted(names))
    return _first_and_total(number_rows(columns, len(fit.rows)), fit.cases)


def _first_and_total(numbers: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each number that has any weight: its first row that does, and the sum of its weights."""
    (kept,) = np.nonzero(weights)
    numbers = number_rows([numbers[kept]], len(kept))
    return kept[first_rows(numbers)], np.bincount(numbers, weights[kept])


def _copies(
    rows: CompleteRows, settings: list[Setting], cells: np.ndarray
) -> tuple[CompleteRows, np.ndarray]:
    """The rows once for each cell, with the columns set to its values, and the cell of each."""
    groups = np.arange(len(cells)).repeat(len(rows))
    copies = rows.take(np.tile(np.arange(len(rows)), len(cells))) if len(cells) > 1 else rows
    changed = {s.axis.name: s.column.take(cells[groups, i]) for i, s in enumerate(settings)}
    return CompleteRows({**copies.columns, **changed}, copies.positions), groups


def _design(fit: FormulaFit, copies: CompleteRows, names: set[str]) -> Design:
    try:
        return fit.side.design(copies)
    except ValueError as error:
        raise ValueError(
            f"Setting {listing(sorted(names))} in every fitted row makes rows that the model "
            "cannot predict. Give `at` other values, or for nested factors use "
            f"`average(data, by=...)`, which keeps each row as it is. The cause: {error}"
        ) from None


def _answer(
    fit: FormulaFit, measure: Measure, means: np.ndarray, axes: list[Axis], cells: np.ndarray
) -> Quantity:
    """Label `means`, of shape (draws, cells). Any categories become the last axis."""
    numeric = tuple(i for i, axis in enumerate(axes) if is_numeric(fit, axis.name))
    if means.ndim == 3:
        count = means.shape[2]
        axes = [*axes, Axis(fit.response.label, fit.response.levels or ())]
        cells = np.column_stack([cells.repeat(count, 0), np.tile(np.arange(count), len(cells))])
    return Quantity(
        name=":".join(axis.name for axis in axes) or measure.name,
        meaning=measure.meaning,
        draws=means.reshape(fit.num_chains, -1, len(cells)),
        axes=tuple(axes),
        cells=cells,
        picked=np.arange(len(cells)),
        numeric=numeric,
    )


def _check_size(fit: FormulaFit, count: int, remedy: str) -> None:
    is_by_category = fit.response.kind in ("labels", "tallies")
    count *= len(fit.response.levels or ()) if is_by_category else 1
    if count * fit.num_draws > MOST_ENTRIES:
        raise ValueError(
            f"The answer would have {count:,} rows of {fit.num_draws:,} draws, and the most for so "
            f"many draws is {MOST_ENTRIES // fit.num_draws:,}. {remedy}"
        )
