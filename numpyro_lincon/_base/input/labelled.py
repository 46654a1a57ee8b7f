"""Read pandas objects by their labels, without importing pandas."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..types import Numeric

Levels: TypeAlias = tuple[Hashable, ...]


class Axis(NamedTuple):
    """The labels of one axis of the coefficients, and the column that they came from."""

    name: str
    levels: Levels


def pandas_axes(value: object) -> list[Any]:
    """The index of a Series, the index and columns of a DataFrame, and nothing otherwise."""
    return list(getattr(value, "axes", [])) if hasattr(value, "iloc") else []


def is_unlabelled(index: Any) -> bool:
    """Whether an index only counts its entries, as pandas does by default."""
    return index.dtype.kind in "iu" and bool((np.asarray(index) == np.arange(len(index))).all())


def positions(index: Iterable[Hashable], levels: Collection[Hashable]) -> list[int] | None:
    """Where each level stands in `index`, or None if the two hold different labels."""
    labels = list(index)
    where = {label: position for position, label in enumerate(labels)}
    if len(labels) != len(levels) or where.keys() != set(levels):
        return None
    return [where[level] for level in levels] if len(where) == len(labels) else None


def by_label(name: str, value: Numeric, *levels: Collection[Hashable] | None) -> Numeric:
    """A pandas object as an array whose last axes follow `levels`. Anything else is unchanged.

    Where the levels are None, the labels must be sorted, because that is how `Factor` orders them.
    """
    axes = pandas_axes(value)
    if not axes:
        return value
    array = np.asarray(value)
    for axis, (index, wanted) in enumerate(zip(axes[::-1], levels[::-1], strict=False), 1):
        order = None if wanted is None else positions(index, wanted)
        if order is not None:
            array = array.take(order, -axis)
        elif wanted is not None and not _only_counts_rows(index, wanted):
            raise ValueError(
                f"`{name}` has the labels {_show(index)}, but needs {_show(wanted)}. Give it those "
                "labels, in any order, or pass .to_numpy() to have it read by position."
            )
        elif not index.is_monotonic_increasing:
            raise ValueError(
                f"`{name}` has labels that are out of order ({_show(index)}), and nothing here "
                "says which coefficient each belongs to. Sort it with .sort_index(), as lc.Factor "
                "sorts its levels, or pass .to_numpy() to have it read by position."
            )
    return array


def _only_counts_rows(index: Any, levels: Collection[Hashable]) -> bool:
    """Row numbers, which filtering may have left with gaps, name no level."""
    if index.dtype.kind not in "iu":
        return False
    return is_unlabelled(index) or set(index).isdisjoint(levels)


def _show(labels: Iterable[Hashable]) -> str:
    first = list(itertools.islice(labels, 6))
    return ", ".join(map(str, first[:5])) + ", ..." * (len(first) > 5)


def check_same_rows(indexes: Mapping[str, Any]) -> None:
    """Refuse pandas columns that hold the same rows in different orders. None is no index."""
    given = [(name, index) for name, index in indexes.items() if index is not None]
    for (first, one), (second, other) in itertools.combinations(given, 2):
        if not one.equals(other) and positions(one, other) is not None:
            raise ValueError(
                f"{first} and {second} have the same row labels in different orders ({_show(one)} "
                f"and {_show(other)}). Take both from one table, or align them with .reindex()."
            )


def row_index(value: object) -> Any:
    return next(iter(pandas_axes(value)), None)
