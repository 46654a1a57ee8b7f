"""Know a fitted level when it comes back in another type, as it does from a file."""

from __future__ import annotations

import datetime
import warnings
from collections import defaultdict
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from ..._base.input import Levels, listing, unseen_labels
from .disguises import DATE, PLAIN_NUMBER


def as_fitted(name: str, labels: Levels, levels: Levels, allow_new: bool) -> list[Hashable]:
    """The labels, with a level in the place of each that is that level in another type.

    So "7" is the level 7, and "2023-03-01" that day. Two texts are never taken for each other.
    """
    unseen = unseen_labels(labels, levels)
    by_value = defaultdict(list)
    for level in levels if unseen else ():
        by_value[_value(level)].append(level)
    found: dict[Hashable, Hashable] = {}
    for label in unseen:
        is_text = isinstance(label, str)
        same = [x for x in by_value.get(_value(label), ()) if not (is_text and isinstance(x, str))]
        if len(same) > 1:
            raise ValueError(
                f"`{name}` has the label {label!r}, which could be any of the levels "
                f"{listing(same)}. Pass the column in the type that it was fitted in."
            )
        if same:
            found[label] = same[0]
    if allow_new and unseen:
        _warn_of_other_types(name, [label for label in unseen if label not in found], levels)
    return [found.get(label, label) for label in labels]


def _value(label: Any) -> tuple[str, Hashable]:
    """What kind of thing a label stands for, and which one."""
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]").item()
    if isinstance(label, datetime.datetime):
        return "time" if label.tzinfo is None else "time with a zone", label
    if isinstance(label, datetime.date):
        return "time", datetime.datetime.combine(label, datetime.time())
    text = str(label).strip()
    if text.casefold() in ("true", "false"):
        return "number", int(text.casefold() == "true")
    if PLAIN_NUMBER.fullmatch(text):
        return "number", Decimal(text)
    try:
        return _value(datetime.datetime.fromisoformat(text))
    except ValueError:
        return "date as text" if DATE.fullmatch(text) else "word", text


def _warn_of_other_types(name: str, new: list[Hashable], levels: Levels) -> None:
    """Warn of new groups that may be fitted ones. A word, such as "new", asks for a new group."""
    kinds = {_value(level)[0] for level in levels}
    has_text = any(isinstance(level, str) for level in levels)
    odd = [
        label
        for label in new
        if _value(label)[0] not in (*kinds, "word")
        and not (has_text and isinstance(label, str) and kinds == {"word"})
    ]
    if odd:
        warnings.warn(
            f"`{name}` has labels such as {listing(odd, 2)}, of another type or form than its "
            f"fitted levels, such as {listing(levels, 2)}. They become new groups; convert them if "
            "they mean the fitted ones.",
            stacklevel=3,
        )
