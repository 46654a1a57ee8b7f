"""Differences between the cells of a quantity, draw by draw."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._base.input import Axis
from .quantity import Quantity, whole_table

MOST_PAIRS = 5000
"""All the pairs of 100 rows. Nobody reads more, and 4,000 draws of these take 160 MB."""


def all_pairs(quantity: Quantity) -> Quantity:
    count = len(quantity.picked)
    if count * (count - 1) // 2 > MOST_PAIRS:
        raise ValueError(
            f"These {count:,} rows make {count * (count - 1) // 2:,} pairs, and the most is "
            f"{MOST_PAIRS:,}. Name a `reference` row, as in "
            f"differences(reference={quantity.labels()[0]!r}), or work with `draws`."
        )
    earlier, later = np.triu_indices(count, 1)
    return _listed(quantity, later, earlier)


def against_row(quantity: Quantity, row: int) -> Quantity:
    others = np.delete(np.arange(len(quantity.picked)), row)
    return _listed(quantity, others, np.full_like(others, row))


def against_level(quantity: Quantity, level: Any, unknown: str) -> Quantity:
    """Each cell less the one at `level` of its axis, which `{column: level}` can name.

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
    ((axis, position),) = found
    cells = quantity.positions
    row_of = {tuple(cell): row for row, cell in enumerate(cells.tolist())}
    partners = np.where(np.arange(cells.shape[1]) == axis, position, cells).tolist()
    pairs = [(row, row_of.get(tuple(cell), row)) for row, cell in enumerate(partners)]
    # A cell whose partner is not in the table has nothing to be compared with.
    rows, references = np.array([p for p in pairs if p[0] != p[1]], int).reshape(-1, 2).T
    levels = tuple(f"{name} - {names[axis][position]}" for name in names[axis])
    axes = list(quantity.axes)
    axes[axis] = Axis(axes[axis].name, levels)
    return Quantity(
        name=quantity.name,
        meaning=_meaning(quantity),
        draws=_subtract(quantity, rows, references),
        axes=tuple(axes),
        cells=cells[rows],
        picked=np.arange(len(rows)),
        numeric=tuple(i for i in quantity.numeric if i != axis),
    )


def _listed(quantity: Quantity, rows: np.ndarray, references: np.ndarray) -> Quantity:
    names = quantity.cell_names()
    if len(quantity.axes) > 1:
        names = [f"({name})" for name in names]
    levels = tuple(f"{names[i]} - {names[j]}" for i, j in zip(rows, references, strict=True))
    axis = Axis(", ".join(axis.name for axis in quantity.axes if axis.name), levels)
    draws = _subtract(quantity, rows, references)
    return whole_table(quantity.name, _meaning(quantity), draws, (axis,))


def _subtract(quantity: Quantity, rows: np.ndarray, references: np.ndarray) -> np.ndarray:
    # Booleans cannot be subtracted, and unsigned integers would wrap.
    found = quantity.draws[..., quantity.picked[rows]].astype(np.result_type(quantity.draws, "f4"))
    found -= quantity.draws[..., quantity.picked[references]]
    return found


def _meaning(quantity: Quantity) -> str:
    return f"difference in {quantity.meaning}"
