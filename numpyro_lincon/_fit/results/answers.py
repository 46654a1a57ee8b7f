"""What a regression says about the mean response: effects, averages, and the size of each term."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from ..._base.input import Axis, check_choice, listing
from ..._regression import IDENTITY, CompleteRows, Design, Term, number_rows
from .averaging import FormulaFit, RowValues, weighted_means
from .quantity import Quantity, all_cells
from .questions import Setting, is_numeric, read_settings, read_table

MOST_ENTRIES = 250_000_000
"""An answer with more draws in all its rows would take over 2 GB."""

ROWS_AT_ONCE = 2**18
"""An effect is worked out on copies of the fitted rows, this many at a time."""

SLOW = 2e10
"""So many evaluations of the mean take several minutes."""


def effect(
    rng_key: Array,
    fit: FormulaFit,
    columns: Sequence[str],
    at: Mapping[str, Any] | None,
    scale: str,
) -> Quantity:
    """The mean response if every fitted row had each setting of some columns."""
    values = _row_values(fit, scale)
    varied, held = read_settings(fit, columns, at)
    settings = [*varied, *held]
    shape = tuple(len(setting.axis.levels) for setting in settings)
    _check_size(fit, math.prod(shape), "Name fewer columns, or give `at` fewer values.")
    cells, names = all_cells(shape), {setting.axis.name for setting in settings}

    def over(kept: Iterable[str], cells: np.ndarray) -> np.ndarray:
        rows, weights = _merged(fit, set(kept) - names)
        _warn_if_slow(len(rows) * len(cells) * fit.num_draws)
        size = max(ROWS_AT_ONCE // len(rows), 1)
        means = []
        for start in range(0, len(cells), size):
            copies, groups = _copies(rows, settings, cells[start : start + size])
            design, each = _design(fit, copies, names), np.resize(weights, len(copies))
            means.append(weighted_means(rng_key, fit, values, design, each, groups))
        return np.concatenate(means, 1)

    every = fit.side.columns
    if scale == "link" or fit.model.family.link is IDENTITY:
        # The other terms add the same at every setting, so one pass over their rows is enough.
        involved = _involved(fit, names)
        means = over(involved, cells) + over(every, cells[:1]) - over(involved, cells[:1])
    else:
        means = over(every, cells)
    numeric = tuple(i for i, setting in enumerate(varied) if setting.is_numeric)
    axes = [setting.axis for setting in varied]
    return _answer(fit, means, axes, cells[:, : len(varied)], numeric, scale)


def average(
    rng_key: Array, fit: FormulaFit, table: Any, by: Any, weights: Any, scale: str
) -> Quantity:
    """The weighted mean response over a table's rows, within each group of them."""
    values = _row_values(fit, scale)
    rows, names, weights = read_table(fit.side, table, by, weights)
    labelled = [rows.columns[name].as_labels() for name in names]
    axes = [Axis(name, levels) for name, (_, levels) in zip(names, labelled, strict=True)]
    codes = np.array([codes for codes, _ in labelled], np.int32).reshape(len(names), len(rows))
    groups = number_rows(codes, len(rows))
    cells = codes.T[np.unique(groups, return_index=True)[1]]
    _check_size(fit, len(cells), "Group by fewer columns, or pass a part of the table at a time.")
    if len(empty := cells[np.bincount(groups, weights) == 0]):
        found = [", ".join(str(a.levels[i]) for a, i in zip(axes, c, strict=True)) for c in empty]
        raise ValueError(
            f"`weights` is zero throughout the groups {listing(found)}, which so have no mean. "
            "Drop their rows."
        )
    design = fit.side.design(rows)
    first, weights = _first_and_total(design.distinct(design.offset, groups), weights)
    means = weighted_means(rng_key, fit, values, design.take(first), weights, groups[first])
    numeric = tuple(i for i, name in enumerate(names) if is_numeric(fit, name))
    return _answer(fit, means, axes, cells, numeric, scale)


def anova(rng_key: Array, fit: FormulaFit) -> Quantity:
    """The sd of each term's contribution over the fitted rows."""
    terms = [term for term in fit.side.terms if term.sources]
    if not terms:
        raise ValueError(
            "`anova` needs a term that varies over the rows, but the formula has none."
        )
    sds = _spreads(rng_key, fit, terms)
    is_plain = fit.model.family.link is IDENTITY
    return Quantity(
        name="",
        meaning=f"sd in {fit.response.label if is_plain else _meaning(fit, 'link')}",
        draws=sds.reshape(fit.num_chains, -1, len(terms)),
        axes=(Axis("term", tuple(term.label for term in terms)),),
        cells=all_cells((len(terms),)),
        picked=np.arange(len(terms)),
    )


def _spreads(rng_key: Array, fit: FormulaFit, terms: list[Term]) -> np.ndarray:
    """For each draw, each term's sd. With categories it is the root mean square of their sds."""
    design, shares = fit.side.design(fit.rows), fit.cases / fit.cases.sum()
    moments = {}
    for term in terms:
        size = term.size + design.new_groups.get(term, 0) * term.size // max((*term.shape, 1)[0], 1)
        columns = design.layout(term, fit.model.predictor.centrings[term]).matrix(size)
        moments[term] = shares @ columns, columns.T @ (columns * shares[:, None])
    sds = np.empty((fit.num_draws, len(terms)))
    for tile in fit.tiles(rng_key, design):
        for j, (term, (means, products)) in enumerate(moments.items()):
            found = tile.coefficients[term]
            flat = found.reshape(-1, found.shape[-1])
            variances = ((flat @ products) * flat).sum(1) - (flat @ means) ** 2
            sds[tile.positions, j] = np.sqrt(variances.reshape(len(found), -1).mean(1).clip(min=0))
    return sds


def _row_values(fit: FormulaFit, scale: str) -> RowValues:
    check_choice("scale", scale, ("response", "link"))
    return fit.model.family.mean if scale == "response" else lambda linear, _: linear


def _involved(fit: FormulaFit, names: set[str]) -> set[str]:
    """The columns that share a term or an offset with one of these."""
    offsets = (set(offset.columns) for offset in fit.side.offsets)
    parts = [*(term.sources for term in fit.side.terms), *offsets]
    return set().union(*(columns for columns in parts if columns & names))


def _merged(fit: FormulaFit, names: Collection[str]) -> tuple[CompleteRows, np.ndarray]:
    """One fitted row for each combination of these columns, with the weight of all that have it."""
    columns = (fit.rows.columns[name].values for name in sorted(names))
    first, weights = _first_and_total(number_rows(columns, len(fit.rows)), fit.cases)
    return fit.rows.take(first), weights


def _first_and_total(numbers: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each number that has any weight: its first row that does, and the sum of its weights."""
    (kept,) = np.nonzero(weights)
    _, first, inverse = np.unique(numbers[kept], return_index=True, return_inverse=True)
    return kept[first], np.bincount(inverse, weights[kept])


def _copies(
    rows: CompleteRows, settings: list[Setting], cells: np.ndarray
) -> tuple[CompleteRows, np.ndarray]:
    """The rows once for each cell, with the columns set to its values, and the cell of each."""
    groups, own = np.divmod(np.arange(len(cells) * len(rows)), len(rows))
    copies = rows.take(own)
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
    fit: FormulaFit,
    means: np.ndarray,
    axes: list[Axis],
    cells: np.ndarray,
    numeric: tuple[int, ...],
    scale: str,
) -> Quantity:
    """Label `means`, of shape (draws, cells). Any categories become the last axis."""
    if means.ndim == 3:
        count = means.shape[2]
        axes = [*axes, Axis(fit.response.label, fit.response.levels or ())]
        cells = np.column_stack([cells.repeat(count, 0), np.tile(np.arange(count), len(cells))])
    return Quantity(
        name=":".join(axis.name for axis in axes) or fit.response.label,
        meaning=_meaning(fit, scale),
        draws=means.reshape(fit.num_chains, -1, len(cells)),
        axes=tuple(axes),
        cells=cells,
        picked=np.arange(len(cells)),
        numeric=numeric,
    )


def _meaning(fit: FormulaFit, scale: str) -> str:
    response, link = fit.response, fit.model.family.link
    event = response.label
    if response.kind == "successes" and response.levels:
        event += f" = {response.levels[1]}"
    elif response.kind == "successes" and response.trials is not None:
        event = fit.model.response_atom.parts[0].label
    if scale == "link" and link is not IDENTITY:
        return f"{link.words} {event}"
    return f"probability of {event}" if response.is_categorical else f"mean {event}"


def _check_size(fit: FormulaFit, count: int, remedy: str) -> None:
    is_by_category = fit.response.kind in ("labels", "tallies")
    count *= len(fit.response.levels or ()) if is_by_category else 1
    if count * fit.num_draws > MOST_ENTRIES:
        raise ValueError(
            f"The answer would have {count:,} rows of {fit.num_draws:,} draws, and the most for so "
            f"many draws is {MOST_ENTRIES // fit.num_draws:,}. {remedy}"
        )


def _warn_if_slow(evaluations: int) -> None:
    if evaluations > SLOW:
        warnings.warn(
            f"This effect takes {evaluations:.0e} evaluations of the mean, which is minutes or "
            "more. Give `at` fewer values, or use `average` on a sample of the rows.",
            stacklevel=5,
        )
