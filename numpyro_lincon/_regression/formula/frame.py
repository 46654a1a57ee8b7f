"""Read the columns of a pandas or polars frame, or of a mapping, without importing either."""

from __future__ import annotations

import difflib
import numbers
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from ..._base.input import Levels, as_label_array, check_same_rows, listing, row_index


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, or labels held as codes.

    Attributes:
        values: the numbers, with NaN where one is missing; or positions in `levels`, with -1.
        levels: None for numbers. Booleans and dates are labels.
        is_declared: whether the levels and their order came from a categorical type.
        is_ordered: whether that type says that the order means something.
    """

    values: np.ndarray
    levels: Levels | None = None
    is_declared: bool = False
    is_ordered: bool = False

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def take(self, rows: np.ndarray) -> Column:
        return replace(self, values=self.values[rows])

    def decoded(self) -> np.ndarray:
        """The numbers as float64, or else the labels."""
        if self.levels is None:
            return self.values.astype(float)
        return as_label_array(self.levels)[self.values]

    def in_dictionary_order(self) -> Column:
        """The same labels, where text of no declared order is sorted with no regard to case."""
        if self.is_declared or not self.levels or not isinstance(self.levels[0], str):
            return self
        levels = sorted(self.levels, key=lambda x: unicodedata.normalize("NFD", str(x)).casefold())
        codes = np.array([*map(levels.index, self.levels), -1], np.int32)
        return replace(self, values=codes[self.values], levels=tuple(levels))

    def as_labels(self) -> tuple[np.ndarray, Levels]:
        """The codes among the levels that occur, and those levels. Whole numbers are integers."""
        used, codes = np.unique(self.values, return_inverse=True)
        if self.levels is not None:
            return codes, tuple(self.levels[code] for code in used)
        is_whole = all(float(x).is_integer() for x in used)
        return codes, tuple(map(int, used) if is_whole else used.tolist())


Columns: TypeAlias = Mapping[str, Column]


def normalized(text: str) -> str:
    """One spelling of each accented letter, since files and keyboards differ."""
    return unicodedata.normalize("NFC", text)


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

    Attributes:
        names: the columns' names, as text.
    """

    def __init__(self, data: Any) -> None:
        is_frame = hasattr(type(data), "columns") and hasattr(type(data), "shape")
        if not is_frame and not isinstance(data, Mapping):
            raise TypeError(
                "`data` must be a pandas or polars DataFrame, or a mapping of columns, but got a "
                f"{type(data).__name__}. Read a file first, and call .collect() on a lazy frame."
            )
        self._data, self._is_frame = data, is_frame
        self._keys = list(data.columns if is_frame else data)
        self.names = [normalized(str(key)) for key in self._keys]
        self._key_of = dict(zip(self.names, self._keys, strict=True))
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}

    def __contains__(self, name: str) -> bool:
        return name in self._key_of

    def __len__(self) -> int:
        """The number of rows, for when no column is needed."""
        if self._is_frame:
            return int(self._data.shape[0])
        return len(self.read(self.names[:1])[self.names[0]].values) if self.names else 0

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        given = {name: self._find(name) for name in names}
        if not self._is_frame:
            check_same_rows({f"column {name!r}": row_index(x) for name, x in given.items()})
        columns = {name: read_column(f"Column {name!r}", x) for name, x in given.items()}
        lengths = {name: len(column.values) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The columns differ in length: {lengths!s:.300}. Give each one entry for each row."
            )
        return columns

    def _find(self, name: str) -> Any:
        if name not in self._key_of:
            raise unknown_column(name, self.names)
        if name in self._repeated:
            raise ValueError(f"`data` has several columns named {name!r}. Rename or drop some.")
        return self._data[self._key_of[name]]


def unknown_column(name: str, names: list[str]) -> ValueError:
    return ValueError(
        f"`data` has no column {name!r}.{nearest(name, names)} Its columns are "
        f"{listing(names, 12) or 'none'}. In a formula, put a name with symbols in `backticks`."
    )


def read_column(what: str, given: Any) -> Column:
    """`what` names the column in messages."""
    if isinstance(given, Column):
        return given
    dtype = getattr(given, "dtype", None)
    categories: Any = getattr(dtype, "categories", None)
    declared = categories.to_list() if hasattr(categories, "to_list") else None
    # NumPy would turn a list that mixes numbers and text into text.
    array = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given)
    if array.ndim != 1:
        found = f"shape {array.shape}" if array.ndim else f"the single value {given!r:.40}"
        raise TypeError(f"{what} has {found}. Give it one entry for each row.")
    if declared is None and array.dtype.kind in "iuf":
        return Column(array.astype(float) if array.dtype.kind == "f" else array.copy())
    if array.dtype.kind in "Mm":
        array = array.astype(f"{array.dtype.kind}8[us]")
    entries = array.tolist()
    try:
        present = [entry for entry in set(entries) if not _is_missing(entry)]
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} holds lists or other containers. Give each row one number or label."
        ) from None
    if declared is None and all(map(_is_number, present)):
        if all(isinstance(entry, numbers.Integral) for entry in entries):
            return Column(np.array(entries, np.int64))
        return Column(np.array([np.nan if _is_missing(x) else float(x) for x in entries]))
    is_declared = declared is not None and set(present) <= set(declared)
    levels = declared if declared is not None and is_declared else _in_order(what, present)
    position = {level: code for code, level in enumerate(levels) if not _is_missing(level)}
    return Column(
        values=np.array([position.get(entry, -1) for entry in entries], np.int32),
        levels=tuple(levels),
        is_declared=is_declared or type(dtype).__name__.startswith("Categorical"),
        # A polars Enum is always ordered, and has no attribute to say so.
        is_ordered=is_declared and bool(getattr(dtype, "ordered", True)),
    )


def _is_number(entry: object) -> bool:
    return isinstance(entry, numbers.Real | Decimal) and not isinstance(entry, bool)


def _is_missing(entry: Any) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    try:
        return entry is None or bool(entry != entry)
    except TypeError:  # Comparing pandas.NA gives no truth value.
        return True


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


def missing_rows(columns: Columns, size: int, remedy: str | None) -> np.ndarray:
    """Whether each row lacks a value. With a `remedy` to offer, any that does is an error."""
    gaps = {name: column.missing for name, column in columns.items() if column.missing.any()}
    if gaps and remedy:
        found = [f"{name!r} in {count_rows(gap)}" for name, gap in list(gaps.items())[:8]]
        rest = f"; and {len(gaps) - len(found)} more columns" * (len(gaps) > len(found))
        raise ValueError(f"`data` has missing values: {'; '.join(found)}{rest}. {remedy}")
    return np.any([np.zeros(size, bool), *gaps.values()], 0)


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
    needed = {name: column for name, column in columns.items() if name not in groups}
    kept = np.flatnonzero(~missing_rows(needed, size, remedy))
    if not len(kept):
        empty = [name for name, column in columns.items() if column.missing.all()]
        reason = f", as each lacks a value in one of {listing(empty or list(columns))}" * bool(size)
        raise ValueError(f"`data` has no rows to use{reason}. Pass at least one complete row.")
    rows = CompleteRows(columns, np.arange(size))
    return rows if len(kept) == size else replace(rows.take(kept), num_dropped=size - len(kept))
