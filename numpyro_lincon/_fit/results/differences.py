"""Differences and ratios between the cells of a quantity, draw by draw."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import Axis, listing
from .quantity import Quantity, whole_table

MOST_PAIRS = 5000
"""All the pairs of 100 rows. Nobody reads more, and 4,000 draws of these take 160 MB."""


class Contrast(NamedTuple):
    """A way to compare two cells, with the word and the symbol that label the result."""

    name: str
    symbol: str
    operation: np.ufunc


DIFFERENCE = Contrast(name="difference", symbol="-", operation=np.subtract)
RATIO = Contrast(name="ratio", symbol="/", operation=np.divide)


def all_pairs(quantity: Quantity, contrast: Contrast) -> Quantity:
    count = len(quantity.picked)
    if count * (count - 1) // 2 > MOST_PAIRS:
        raise ValueError(
            f"These {count:,} rows make {count * (count - 1) // 2:,} pairs, and the most is "
            f"{MOST_PAIRS:,}. Name a `reference` row, as in "
            f"{contrast.name}s(reference={quantity.labels()[0]!r}), or work with `draws`."
        )
    earlier, later = np.triu_indices(count, 1)
    return _listed(quantity, contrast, later, earlier)


def against_row(quantity: Quantity, contrast: Contrast, row: int) -> Quantity:
    others = np.delete(np.arange(len(quantity.picked)), row)
    return _listed(quantity, contrast, others, np.full_like(others, row))


def against_level(quantity: Quantity, contrast: Contrast, level: Any, unknown: str) -> Quantity:
    """Each cell against the one at `level` of its axis, which `{column: level}` can name.

    Args:
        unknown: the error if no axis has that level.
    """
    names, column = quantity.level_names(), None
    if isinstance(level, Mapping) and len(level) == 1:
        ((column, level),) = level.items()
    found = [
        (i, next(j for j, own in enumerate(axis.levels) if level in (own, names[i][j])))
        for i, axis in enumerate(quantity.axes)
        if column in (None, axis.name)
        if isinstance(level, Hashable) and (level in axis.levels or level in names[i])
    ]
    if not found:
        raise ValueError(unknown)
    if len(found) > 1:
        name = quantity.axes[found[0][0]].name
        remedy = f"Name its column, as in { ({name: level}) }, or" if name else "Name"
        raise ValueError(
            f"`reference` is {level!r}, which is a level of {len(found)} of the table's axes. "
            f"{remedy} one row, such as {quantity.labels()[0]!r}."
        )
    return _along(quantity, contrast, *found[0])


def _along(quantity: Quantity, contrast: Contrast, axis: int, position: int) -> Quantity:
    cells, names = quantity.positions, quantity.level_names()
    row_of = {tuple(cell): row for row, cell in enumerate(cells.tolist())}
    partners = np.where(np.arange(cells.shape[1]) == axis, position, cells).tolist()
    pairs = [(row, row_of.get(tuple(cell), row)) for row, cell in enumerate(partners)]
    # A cell whose partner is not in the table has nothing to be compared with.
    rows, references = np.array([p for p in pairs if p[0] != p[1]], int).reshape(-1, 2).T
    levels = tuple(f"{name} {contrast.symbol} {names[axis][position]}" for name in names[axis])
    axes = list(quantity.axes)
    axes[axis] = Axis(axes[axis].name, levels)
    return Quantity(
        name=quantity.name,
        meaning=_meaning(quantity, contrast),
        draws=_compare(quantity, contrast, rows, references),
        axes=tuple(axes),
        cells=cells[rows],
        picked=np.arange(len(rows)),
        numeric=tuple(i for i in quantity.numeric if i != axis),
        walks=quantity.walks,
    )


def _listed(
    quantity: Quantity, contrast: Contrast, rows: np.ndarray, references: np.ndarray
) -> Quantity:
    names = quantity.cell_names()
    if len(quantity.axes) > 1:
        names = [f"({name})" for name in names]
    pairs = zip(rows, references, strict=True)
    levels = tuple(f"{names[i]} {contrast.symbol} {names[j]}" for i, j in pairs)
    axis = Axis(", ".join(axis.name for axis in quantity.axes if axis.name), levels)
    draws = _compare(quantity, contrast, rows, references)
    return whole_table(quantity.name, _meaning(quantity, contrast), draws, (axis,))


def _compare(
    quantity: Quantity, contrast: Contrast, rows: np.ndarray, references: np.ndarray
) -> np.ndarray:
    # Booleans cannot be subtracted, and unsigned integers would wrap.
    found = quantity.draws[..., quantity.picked[rows]].astype(np.result_type(quantity.draws, "f4"))
    others = quantity.draws[..., quantity.picked[references]]
    if contrast is RATIO:
        _warn_of_division_by_zero(quantity, references, others)
    with np.errstate(divide="ignore", invalid="ignore"):
        return contrast.operation(found, others, out=found)


def _warn_of_division_by_zero(
    quantity: Quantity, references: np.ndarray, draws: np.ndarray
) -> None:
    reaches_zero = (draws.min((0, 1)) <= 0) & (draws.max((0, 1)) >= 0)
    if reaches_zero.any():
        labels = quantity.labels()
        warnings.warn(
            f"The draws of {listing([labels[i] for i in np.unique(references[reaches_zero])])} "
            "reach zero, so a ratio to that has no stable mean or sd. Report its interval alone, "
            "or use `differences`. For numbers on a log or logit scale, take "
            "`differences().map(np.exp)`.",
            stacklevel=7,
        )


def _meaning(quantity: Quantity, contrast: Contrast) -> str:
    return f"{contrast.name} in {quantity.meaning}"
