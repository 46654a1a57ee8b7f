"""Read a column of labels from any array library, without importing one."""

from __future__ import annotations

import datetime
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..types import Labels
from .checks import check_choice, listing
from .columns import categories_of, entries_of, is_missing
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
    labels = entries_of(column)
    try:
        missing = {id(label) for label in set(labels) if is_missing(label)}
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


def normalized(text: str) -> str:
    """One spelling of each accented letter, since files and keyboards differ."""
    return unicodedata.normalize("NFC", text)


def _encoded_alike(label: Hashable) -> Hashable:
    """What all encodings of one label share."""
    if isinstance(label, tuple):
        return tuple(map(_encoded_alike, label))
    return normalized(label) if isinstance(label, str) else label


def distinct_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Each label once. One that comes in several encodings gets the usual one."""
    found: dict[Hashable, Hashable] = {}
    for label in dict.fromkeys(labels):
        usual = _encoded_alike(label)
        found[usual] = usual if usual in found else label
    return list(found.values())


def _codes_of(labels: Iterable[Hashable], levels: Iterable[Hashable]) -> dict[Hashable, int]:
    """The position of each label that is a level, exactly or else in another encoding."""
    exact = {level: code for code, level in enumerate(levels)}
    if others := set(labels) - exact.keys():
        alike = {_encoded_alike(level): code for level, code in exact.items()}
        exact |= {x: alike[usual] for x in others if (usual := _encoded_alike(x)) in alike}
    return exact


def encode_labels(
    name: str, column: Labels, keep_unused: bool = False
) -> tuple[np.ndarray, list[Hashable]]:
    """Each label's position among the levels, and the levels."""
    labels = read_labels(name, column)
    if not labels:
        raise ValueError(f"`{name}` is empty. Pass at least one label.")
    used, declared = set(labels), categories_of(column)
    if declared is not None:
        levels = distinct_labels(x for x in declared.levels if keep_unused or x in used)
    else:
        try:
            levels = sorted(distinct_labels(used))  # type: ignore[type-var]
        except TypeError:
            kinds = sorted({type(label).__name__ for label in used})
            raise TypeError(
                f"`{name}` mixes {listing(kinds)}, which have no order. Convert it to one type."
            ) from None
    warn_of_lookalikes(name, levels)
    if all(isinstance(level, float) for level in levels):
        warn_of_rounded_ids(name, np.asarray(column))
    return look_up(name, labels, levels), levels


def look_up(
    name: str,
    labels: Sequence[Hashable],
    levels: Sequence[Hashable],
    owner: str = "factor",
    remedy: str = "Drop those rows, or build the factor from all the data.",
) -> np.ndarray:
    """Each label's position among the levels. One that has none is an error."""
    position = _codes_of(labels, levels)
    unseen = [label for label in dict.fromkeys(labels) if label not in position]
    if unseen:
        raise ValueError(
            f"`{name}` has labels that the {owner} has not seen: {listing(unseen)}. Its levels are "
            f"{listing(levels)}. {remedy}"
        )
    return np.array([position[label] for label in labels], np.int32)


def unseen_labels(labels: Iterable[Hashable], levels: Iterable[Hashable]) -> list[Hashable]:
    """The labels that are not levels, in order of first appearance."""
    labels = list(labels)
    known = _codes_of(labels, levels)
    return distinct_labels(label for label in labels if label not in known)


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


def warn_of_rounded_ids(name: str, labels: np.ndarray) -> None:
    """Warn of labels that are floats with more digits than their type keeps."""
    if labels.dtype.kind != "f":
        return
    kind = np.finfo(labels.dtype)
    large = np.unique(labels[abs(labels) > 2.0 ** (kind.nmant + 1)])
    # A round number such as 1e18 is an amount, and has lost nothing.
    if any(labels.dtype.type(f"{x:.{kind.precision - 3}g}") != x for x in large):
        warnings.warn(
            f"`{name}` holds ids such as {large[0]:.0f} as {labels.dtype}, which cannot keep all "
            "their digits, so different ids may have become one. Read the column as text or as "
            'integers, as pandas.read_csv does with dtype="Int64".',
            stacklevel=4,
        )


def warn_of_lookalikes(name: str, levels: Iterable[Hashable]) -> None:
    """Warn of levels that a slip of the hand may have split."""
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
