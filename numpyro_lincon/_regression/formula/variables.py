"""The factors and numeric variables of a formula, as the fitted rows define them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..._base.input import Axis, Levels, encode_labels, listing, look_up, look_up_or_append
from .expression import Expression
from .frame import Column, CompleteRows

_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DRESSED_NUMBER = re.compile(r"[-+\u2212(]?[$€£¥]?\s?-?(?:\d[\d.,'\s]*|[.,]\d+)\s?[%$€£¥]?[-)]?")
_SIGN_OR_COMMA = re.compile(r"[-,\u2212(]")
_GAP_MARKS = {"na", "n/a", "#n/a", "nan", "null", "none", "nd", "missing", ".", "-", "--", "?"}

MOST_NUMBERED_LEVELS = 12
"""Text such as "1", "2", "3" is taken for labels up to this many, the number of months."""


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
        """Each row's level. With `allow_new`, unseen labels get the codes after the last."""
        gaps = [rows.columns[name].missing for name in self.expression.columns]
        if allow_new and (is_blank := np.any(gaps, 0)).any():
            codes = np.zeros(len(rows), np.int32)
            if not is_blank.all():
                codes[~is_blank] = self.encode(rows.take(np.flatnonzero(~is_blank)), True)
            codes[is_blank] = max(len(self.levels), codes.max() + 1) + np.arange(is_blank.sum())
            return codes
        codes, labels = self.expression.evaluate(rows).as_labels()
        if allow_new:
            return look_up_or_append(self.label, list(labels), self.levels, "append")[codes]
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
    odd = [label for label in labels if not _PLAIN_NUMBER.fullmatch(str(label))]
    raise ValueError(
        f"{expression.label!r} must hold numbers, but holds text or labels such as "
        f"{listing(odd or labels, 3)}. {_CONVERT}"
    )


_CONVERT = (
    "Convert it to numbers, as pandas.read_csv does with its options thousands=, decimal= and "
    "na_values=."
)


def levels_of(label: str, column: Column) -> Levels:
    """The levels that occur, of which there must be two."""
    levels = column.as_labels()[1]
    if len(levels) < 2:
        raise ValueError(
            f"{label!r} has the one level {levels[0]!r} in the rows that are used, so there is "
            "nothing to compare. Remove it from the formula, or pass rows with other levels."
        )
    encode_labels(label, list(levels))  # This warns of labels that differ only in case or spaces.
    return levels


def refuse_disguised_numbers(label: str, column: Column) -> None:
    """Raise if labels that nobody declared to be a factor seem to be measurements."""
    if column.is_declared:
        return
    levels = column.as_labels()[1]
    if isinstance(levels[0], datetime.date | datetime.timedelta):
        raise ValueError(
            f"{label!r} holds dates or times, such as {levels[0]}. Convert it to a number, such as "
            f"days since the first, or write C({label}) for one level each."
        )
    texts = [level.strip() for level in levels if isinstance(level, str)]
    filled = [text for text in texts if text.casefold() not in _GAP_MARKS]
    numeric = [t for t in filled if _PLAIN_NUMBER.fullmatch(t) or _DRESSED_NUMBER.fullmatch(t)]
    # A few entries such as "<0.5" do not make the others labels.
    if len(numeric) < max(2, 0.8 * len(filled)):
        return
    dressed = [text for text in numeric if not _PLAIN_NUMBER.fullmatch(text)]
    is_many = len(numeric) > min(MOST_NUMBERED_LEVELS, len(column.values) / 2)
    if is_many or len(filled) < len(texts) or any(map(_SIGN_OR_COMMA.search, dressed)):
        odd = [text for text in texts if text not in set(numeric)][:2]
        examples = listing([*(dressed or numeric)[:3], *odd])
        raise ValueError(
            f"{label!r} holds numbers as text, such as {examples}, "
            f"and would become a factor with {len(levels):,} levels. {_CONVERT} If they are "
            f"labels, write C({label})."
        )
