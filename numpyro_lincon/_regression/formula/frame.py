"""The columns that a formula uses, as numbers or as coded labels."""

from __future__ import annotations

import difflib
import itertools
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from ..._base.input import (
    Levels,
    as_label_array,
    categories_of,
    check_same_rows,
    column_names,
    distinct_labels,
    entries_of,
    is_frame,
    is_missing,
    listing,
    look_up,
    missing_in,
    normalized,
    row_index,
)


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, or labels held as codes.

    Attributes:
        values: the numbers, with NaN where one is missing; or positions in `levels`, with -1.
        levels: None for numbers. Booleans and dates are labels.
        is_declared: whether the levels and their order came from a categorical type.
        is_ordered: whether that type says that the order means something.
        gaps: which values are missing, if they are integers, which have no NaN.
    """

    values: np.ndarray
    levels: Levels | None = None
    is_declared: bool = False
    is_ordered: bool = False
    gaps: np.ndarray | None = None

    @property
    def missing(self) -> np.ndarray:
        if self.gaps is not None:
            return self.gaps
        return np.asarray(self.values != self.values if self.levels is None else self.values < 0)

    def take(self, rows: np.ndarray) -> Column:
        gaps = None if self.gaps is None or not self.gaps[rows].any() else self.gaps[rows]
        return replace(self, values=self.values[rows], gaps=gaps)

    def as_meant(self) -> Column:
        """The column with float32 read as the decimals it shows, and one encoding of each label."""
        if self.values.dtype in (np.float16, np.float32):
            return replace(self, values=_as_decimals(self.values))
        if self.levels is None or len(levels := distinct_labels(self.levels)) == len(self.levels):
            return self
        return self._with_levels(levels if self.is_declared else _in_order("", levels))

    def _with_levels(self, levels: list[Any]) -> Column:
        codes = np.append(look_up("", self.levels or (), levels), np.int32(-1))
        return replace(self, values=codes[self.values], levels=tuple(levels))

    def decoded(self) -> np.ndarray:
        """The numbers as float64, or else the labels."""
        if self.levels is None:
            return np.where(self.missing, np.nan, self.values.astype(float))
        return as_label_array(self.levels)[self.values]

    def in_dictionary_order(self) -> Column:
        """The same labels, where text of no declared order is sorted with no regard to case."""
        if self.is_declared or not self.levels or not isinstance(self.levels[0], str):
            return self
        levels = sorted(self.levels, key=lambda x: unicodedata.normalize("NFD", str(x)).casefold())
        return self._with_levels(levels)

    def as_labels(self) -> tuple[np.ndarray, Levels]:
        """The codes among the levels that occur, and those levels. Whole numbers are integers."""
        used, codes = distinct_values(self.values)
        if self.levels is not None:
            return codes, tuple(self.levels[code] for code in used)
        is_whole = all(float(x).is_integer() for x in used)
        return codes, tuple(map(int, used) if is_whole else used.tolist())


Columns: TypeAlias = Mapping[str, Column]


def distinct_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that occur, in order, and the position of each entry among them.

    Integers that lie close together are counted, which is many times quicker than sorting them.
    """
    if values.dtype.kind == "i" and values.ndim == 1 and len(values):
        least = int(values.min())
        if int(values.max()) - least < 4 * len(values):
            steps = np.subtract(values, least, dtype=np.intp)
            occurs = np.bincount(steps) > 0
            found = (np.flatnonzero(occurs) + least).astype(values.dtype)
            return found, steps if occurs.all() else (np.cumsum(occurs) - 1)[steps]
    return np.unique(values, return_inverse=True)


def _as_decimals(values: np.ndarray) -> np.ndarray:
    """Narrow floats in float64, where 0.1 stays 0.1 and does not become 0.10000000149."""
    wide, precision = values.astype(float), np.finfo(values.dtype).precision
    found = wide.copy()
    with np.errstate(all="ignore"):
        for digits in (precision + 1, precision):
            unit = 10.0 ** (digits - 1 - np.floor(np.log10(abs(wide))))
            short = np.round(wide * unit) / unit
            np.copyto(found, short, where=(short.astype(values.dtype) == values) & (wide % 1 != 0))
    # Whole numbers keep their type, which tells whether ids among them have lost digits.
    return found if (wide % 1 > 0).any() else values


def without_padding(name: str) -> str:
    """A column's name without the spaces around it, or the mark that starts a file."""
    return name.removeprefix("\ufeff").strip()


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that offers the known name most like `name`, or nothing if none is close."""
    folded = {option.casefold().strip(): option for option in known}
    close = difflib.get_close_matches(name.casefold().strip(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def any_by_row(is_bad: np.ndarray) -> np.ndarray:
    return np.asarray(is_bad.reshape(len(is_bad), -1).any(1))


def count_rows(is_bad: np.ndarray, positions: np.ndarray | None = None) -> str:
    """How many rows are at fault, and where the first are, for a message."""
    rows = np.flatnonzero(is_bad) if positions is None else positions[is_bad]
    return f"{len(rows):,} row{'s' * (len(rows) != 1)} (at {listing(rows, 5)}, counted from 0)"


class Frame:
    """A user's frame. A column is read only when it is asked for, so the others may hold anything.

    With `as_released`, floats and labels stay as they came, as a pickle of format 1 needs them.

    Attributes:
        names: the columns' names, as text.
    """

    def __init__(self, data: Any, as_released: bool = False) -> None:
        if not is_frame(data) and not isinstance(data, Mapping):
            raise TypeError(
                "`data` must be a pandas or polars DataFrame, an Arrow table or a mapping of "
                f"columns, but got a {type(data).__name__}. Read a file first, and call .collect() "
                "on a lazy frame."
            )
        self._data, self._as_released = data, as_released
        self._keys = column_names(data) if is_frame(data) else list(data)
        self.names = [normalized(str(key)) for key in self._keys]
        self._exact, self._unpadded = defaultdict(list), defaultdict(list)
        for name, key in zip(self.names, self._keys, strict=True):
            self._exact[name].append(key)
            self._unpadded[without_padding(name)].append(key)

    def __contains__(self, name: str) -> bool:
        return without_padding(name) in self._unpadded

    def __len__(self) -> int:
        """The number of rows, for when no column is needed."""
        if is_frame(self._data):
            return int(self._data.shape[0])
        return len(self.read(self.names[:1])[self.names[0]].values) if self.names else 0

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The named columns, which must be of one length."""
        given = {name: self._find(name) for name in names}
        if not is_frame(self._data):
            check_same_rows({f"column {name!r}": row_index(x) for name, x in given.items()})
        columns = {name: read_column(f"Column {name!r}", x) for name, x in given.items()}
        lengths = {name: len(column.values) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The columns differ in length: {lengths!s:.300}. Give each one entry for each row."
            )
        if self._as_released:
            return {
                name: replace(x, values=x.decoded()) if x.values.dtype.kind == "f" else x
                for name, x in columns.items()
            }
        return {name: column.as_meant() for name, column in columns.items()}

    def _find(self, name: str) -> Any:
        if name not in self:
            raise unknown_column(name, self.names)
        keys = self._exact.get(name) or self._unpadded[without_padding(name)]
        if len(keys) > 1:
            raise ValueError(f"`data` has several columns named {name!r}. Rename or drop some.")
        return self._data[keys[0]]

    def empty_among(self, is_blank: np.ndarray) -> np.ndarray:
        """Which of the marked rows have nothing in any column. In a lone column that is a gap."""
        is_empty = is_blank & (len(self._keys) > 1)
        for key in self._keys:
            if not is_empty.any():
                break
            try:
                is_empty &= read_column("", self._data[key]).missing
            except (TypeError, ValueError, KeyError):  # A column that is not used may be anything.
                return np.zeros_like(is_empty)
        return is_empty


def unknown_column(name: str, names: list[str]) -> ValueError:
    """The error for a column that is not there, with the likely cause."""
    advice = "In a formula, put a name with symbols in `backticks`."
    marks = ";\t|," + " " * (len(names) == 1)
    for mark, header in itertools.product(marks, names):
        if mark in header and name in (part.strip(" \"'\ufeff") for part in header.split(mark)):
            return ValueError(
                f"`data` has no column {name!r}, but has one named {header!r:.200}, so its file "
                f"was read with the wrong separator. Read it with sep={mark!r} in pandas, or "
                f"separator={mark!r} in polars."
            )
    if any(re.fullmatch(r"Unnamed: [1-9]\d*|_duplicated_\d+", other) for other in names):
        advice = "If its file has lines above the header, skip them when you read it."
    return ValueError(
        f"`data` has no column {name!r}.{nearest(name, names)} Its columns are "
        f"{listing(names, 12) or 'none'}. {advice}"
    )


def read_column(what: str, given: Any) -> Column:
    """A column of any library, or a list. `what` names it in messages."""
    if isinstance(given, Column):
        return given
    declared = categories_of(given)
    # NumPy would turn a list that mixes numbers and text into text.
    array = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given)
    if array.ndim != 1:
        found = f"shape {array.shape}" if array.ndim else f"the single value {given!r:.40}"
        raise TypeError(f"{what} has {found}. Give it one entry for each row.")
    is_masked = np.ma.isMaskedArray(given) and given.mask.any()
    # A library hands over integers with gaps as floats, which drop the last digits of long ones.
    may_be_rounded = array.dtype == float and np.isnan(array).any() and (abs(array) >= 2**53).any()
    if declared is not None or may_be_rounded or (is_masked and array.dtype.kind in "iu"):
        entries = entries_of(given)
    elif array.dtype.kind in "iuf":
        return Column(np.where(missing_in(given), np.nan, array) if is_masked else array.copy())
    elif array.dtype == bool and not is_masked:
        labels, codes = distinct_values(array.astype(np.int8))
        return Column(codes.astype(np.int32), levels=tuple(map(bool, labels)))
    else:
        array = array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "Mm" else array
        entries = (np.ma.masked_array(array, given.mask) if is_masked else array).tolist()
    try:
        present = {entry for entry in set(entries) if not _is_blank(entry)}
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} holds lists or other containers. Give each row one number or label."
        ) from None
    if declared is None and all(map(_is_number, present)):
        return _numbers(entries, present)
    levels = _in_order(what, list(present)) if declared is None else declared.levels
    position = {level: code for code, level in enumerate(levels) if level in present}
    dtype = getattr(given, "dtype", None)
    return Column(
        values=np.fromiter(map(position.get, entries, itertools.repeat(-1)), np.int32),
        levels=tuple(levels),
        is_declared=declared is not None or type(dtype).__name__.startswith("Categorical"),
        is_ordered=declared is not None and declared.is_ordered,
    )


def _numbers(entries: list[Any], present: set[Any]) -> Column:
    """Numbers that came as Python objects. Integers keep all their digits, even beside a gap."""
    gaps = np.array([entry not in present for entry in entries], bool)
    if not present or not all(map(_is_integer, present)):
        return Column(np.array([float(x) if x in present else np.nan for x in entries]))
    values = [int(entry) if entry in present else 0 for entry in entries]
    fits = min(values) >= -(2**63) and max(values) < 2**63
    return Column(np.array(values, np.int64 if fits else object), gaps=gaps if gaps.any() else None)


def _is_integer(entry: object) -> bool:
    is_whole_decimal = isinstance(entry, Decimal) and entry.as_tuple().exponent == 0
    return is_whole_decimal or isinstance(entry, numbers.Integral)


def _is_number(entry: object) -> bool:
    return isinstance(entry, numbers.Real | Decimal) and not isinstance(entry, bool)


def _is_blank(entry: Any) -> bool:
    return not entry.strip() if isinstance(entry, str) else is_missing(entry)


def _in_order(what: str, labels: list[Any]) -> list[Hashable]:
    if any(isinstance(label, complex) for label in labels):
        raise TypeError(f"{what} holds complex numbers. Pass real ones.")
    try:
        return sorted(label.item() if isinstance(label, np.generic) else label for label in labels)
    except TypeError:
        examples = {type(label).__name__: label for label in sorted(labels, key=str)}
        raise TypeError(
            f"{what} mixes {listing(list(examples))}, such as {listing(list(examples.values()))}. "
            "Convert it to numbers or to text, with None for what is missing."
        ) from None


@dataclass(frozen=True)
class CompleteRows:
    """Columns without missing values.

    Attributes:
        positions: where each row stood in the user's frame, for messages.
    """

    columns: Columns
    positions: np.ndarray
    num_dropped: int = 0

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: np.ndarray) -> CompleteRows:
        return CompleteRows(
            {n: column.take(rows) for n, column in self.columns.items()}, self.positions[rows]
        )

    def count(self, is_bad: np.ndarray) -> str:
        return count_rows(is_bad, self.positions)


def read_rows(
    table: Frame,
    names: Iterable[str],
    remedy: str | None,
    groups: Collection[str] = (),
    skip_empty: bool = False,
) -> CompleteRows:
    """The named columns. Incomplete rows are an error if there is a `remedy`, or else left out.

    The columns in `groups` may have gaps, each of which asks for a new group. With `skip_empty`,
    a row that has nothing in any column of the table is no observation, and is left out.
    """
    for name in groups:
        if name not in table:
            raise ValueError(
                f"{unknown_column(name, table.names)} To predict for a new group from the "
                f"population, add the column {name!r} with None, or with a new label."
            )
    columns = table.read(names)
    size = len(next(iter(columns.values())).values) if columns else len(table)
    gaps = {name: column.missing for name, column in columns.items() if name not in groups}
    is_empty = table.empty_among(np.all([np.full(size, skip_empty), *gaps.values()], 0))
    if remedy:
        _refuse_gaps({name: gap & ~is_empty for name, gap in gaps.items()}, remedy)
    kept = np.flatnonzero(~np.any([is_empty, *gaps.values()], 0))
    if not len(kept):
        empty = [name for name, column in columns.items() if column.missing.all()]
        reason = f", as each lacks a value in one of {listing(empty or list(columns))}" * bool(size)
        raise ValueError(f"`data` has no rows to use{reason}. Pass at least one complete row.")
    rows = CompleteRows(columns, np.arange(size))
    return rows if len(kept) == size else replace(rows.take(kept), num_dropped=size - len(kept))


def _refuse_gaps(gaps: Mapping[str, np.ndarray], remedy: str) -> None:
    if found := [f"{name!r} in {count_rows(gap)}" for name, gap in gaps.items() if gap.any()]:
        rest = f"; and {len(found) - 8} more columns" * (len(found) > 8)
        raise ValueError(f"`data` has missing values: {'; '.join(found[:8])}{rest}. {remedy}")
