"""Read a column of labels from any array library, without importing one."""

from __future__ import annotations

import datetime
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..types import Labels
from .checks import check_choice, listing
from .labelled import Axis, Levels


def read_labels(name: str, column: Labels) -> list[Hashable]:
    """The labels as Python objects. Missing ones are an error."""
    if (
        isinstance(column, str | bytes | set | frozenset | Mapping)
        or not isinstance(column, Iterable)
        or len(getattr(column, "shape", (0,))) != 1
    ):
        found = f"shape {column.shape}" if hasattr(column, "shape") else f"{column!r:.60}"
        raise TypeError(f"`{name}` must be one column of labels, but got {found}. Pass a 1-D list.")
    is_dates = isinstance(column, np.ndarray) and column.dtype.kind in "Mm"
    convert = getattr(column, "tolist", None) or getattr(column, "to_list", None)
    labels = list(column) if is_dates or convert is None else convert()
    try:
        missing = {id(label) for label in set(labels) if _is_missing(label)}
    except TypeError as error:
        raise TypeError(
            f"`{name}` must hold strings, integers or booleans ({error}). Pass a flat column."
        ) from None
    if missing:
        rows = [row for row, label in enumerate(labels) if id(label) in missing]
        raise ValueError(
            f"`{name}` has missing labels ({labels[rows[0]]!r}) at positions {listing(rows)}. "
            'Drop those rows, or give them a label such as "unknown".'
        )
    return labels


def _is_missing(label: object) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # Comparing pandas.NA gives no truth value.
        return True


def _categories(column: Labels) -> list[Hashable] | None:
    """The declared order of a pandas categorical or a polars Enum."""
    declared: Any = getattr(getattr(column, "dtype", None), "categories", None)
    return declared.to_list() if hasattr(declared, "to_list") else None


def encode_labels(
    name: str, column: Labels, keep_unused: bool = False
) -> tuple[np.ndarray, list[Hashable]]:
    """Each label's position among the levels, and the levels."""
    labels = read_labels(name, column)
    if not labels:
        raise ValueError(f"`{name}` is empty. Pass at least one label.")
    used, declared = set(labels), _categories(column)
    if declared is not None:
        levels = [level for level in declared if keep_unused or level in used]
    else:
        try:
            levels = sorted(used)  # type: ignore[type-var]
        except TypeError:
            kinds = sorted({type(label).__name__ for label in used})
            raise TypeError(
                f"`{name}` mixes {listing(kinds)}, which have no order. Convert it to one type."
            ) from None
    _warn_of_lookalikes(name, levels)
    return look_up(name, labels, levels), levels


def look_up(
    name: str,
    labels: Sequence[Hashable],
    levels: Sequence[Hashable],
    owner: str = "factor",
    remedy: str = "Drop those rows, or build the factor from all the data.",
) -> np.ndarray:
    position = {level: code for code, level in enumerate(levels)}
    unseen = [label for label in dict.fromkeys(labels) if label not in position]
    if unseen:
        raise ValueError(
            f"`{name}` has labels that the {owner} has not seen: {listing(unseen)}. Its levels are "
            f"{listing(levels)}. {remedy}"
        )
    return np.array([position[label] for label in labels], np.int32)


def unseen_labels(labels: Iterable[Hashable], levels: Iterable[Hashable]) -> list[Hashable]:
    """The labels that are not levels, in order of first appearance."""
    known = set(levels)
    return [label for label in dict.fromkeys(labels) if label not in known]


def look_up_or_append(
    name: str, labels: list[Hashable], levels: Sequence[Hashable], unseen: str
) -> np.ndarray:
    """`look_up`, where `unseen` is the user's choice of "error" or "append"."""
    check_choice("unseen", unseen, ("error", "append"))
    new = unseen_labels(labels, levels) if unseen == "append" else []
    spelled = {_spelling(level): level for level in levels} if new else {}
    clashes = [(label, spelled[_spelling(label)]) for label in new if _spelling(label) in spelled]
    if clashes:
        warnings.warn(
            f"`{name}` has new labels that differ from old ones only in case, spaces or type: "
            f"{listing(clashes)}. They become new levels; convert them if they mean the old ones.",
            stacklevel=3,
        )
    remedy = 'Drop those rows, or pass unseen="append" and predict with lc.extend.'
    return look_up(name, labels, [*levels, *new], remedy=remedy)


def _spelling(level: Hashable) -> str:
    return "".join(level_name(level).split()).casefold()


def as_label_array(levels: Sequence[Any]) -> np.ndarray:
    """A 1-D array, even when the levels are tuples or of mixed types."""
    if len({type(level) for level in levels}) == 1 and np.isscalar(levels[0]):
        return np.array(levels)
    return np.fromiter(levels, object, len(levels))


def _warn_of_lookalikes(name: str, levels: list[Hashable]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_spelling(level)].append(level)
    clashes = [tuple(found) for found in spellings.values() if len(found) > 1]
    if clashes:
        warnings.warn(
            f"`{name}` has labels that differ only in case or spaces: {listing(clashes)}. They are "
            "kept as separate levels; clean them first if they mean the same.",
            stacklevel=4,
        )


def level_name(level: Hashable) -> str:
    """A level as text. A nested one reads outer/inner."""
    return "/".join(map(level_name, level)) if isinstance(level, tuple) else str(level)


def _storable(levels: Levels) -> list[Hashable]:
    """The levels if netCDF can hold them, and otherwise their names."""
    first = levels[0]
    is_time = isinstance(first, np.datetime64) or (
        isinstance(first, datetime.datetime) and first.tzinfo is None
    )
    is_plain = isinstance(first, str | int | float | np.number) or is_time
    if is_plain and len(set(map(type, levels))) == 1 and not isinstance(first, bool):
        return list(levels)
    return list(map(level_name, levels))


def name_dimensions(
    sites: Mapping[str, Sequence[Axis]],
) -> tuple[dict[str, list[Hashable]], dict[str, list[str]]]:
    """ArviZ's `coords` and `dims`. Sites share a dimension if its column and levels are equal."""
    coords: dict[str, list[Hashable]] = {}
    dims: dict[str, list[str]] = {}
    for site, axes in sites.items():
        dims[site] = []
        for axis in axes:
            # A netCDF name cannot hold a slash.
            name, levels = f"{axis.name or site}_level".replace("/", "_"), _storable(axis.levels)
            while name in dims[site] or coords.get(name, levels) != levels:
                name += "_"
            coords[name] = levels
            dims[site].append(name)
    return coords, dims
