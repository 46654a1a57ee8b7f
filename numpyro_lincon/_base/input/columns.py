"""The one reader of frames and columns, for pandas, polars and Arrow. It imports none of them."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .labelled import pandas_axes

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def is_frame(value: object) -> bool:
    """Whether `value` is a table that is in memory."""
    return hasattr(type(value), "columns") and hasattr(value, "__array__")


def is_column(value: object) -> bool:
    """Whether `value` holds an array's entries, but is not an array that JAX takes."""
    if isinstance(value, list):
        return bool(value) and all(x is None or np.isscalar(x) for x in value)
    if isinstance(value, np.ndarray):
        return np.ma.isMaskedArray(value) or value.dtype.kind not in "biufc"
    is_other = is_frame(value) or isinstance(value, jax.Array | np.generic | type)
    has_entries = hasattr(value, "shape") or _is_arrow(value)
    return not is_other and hasattr(value, "__array__") and has_entries


def _is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def column_names(frame: Any) -> list[Hashable]:
    """The names of a frame's columns, with any that are repeated."""
    return list(frame.column_names if _is_arrow(frame) else frame.columns)


def columns_of(frame: Any) -> dict[Hashable, Any]:
    """A frame's columns by their names."""
    if pandas_axes(frame):
        return dict(frame.items())
    return {name: frame[name] for name in column_names(frame)}


def entries_of(column: Any) -> list[Any]:
    """A column's entries as Python objects, which keep every digit of a long integer."""
    is_dates = isinstance(column, np.ndarray) and column.dtype.kind in "Mm"
    methods = [name for name in ("to_pylist", "tolist", "to_list") if hasattr(column, name)]
    return list(column if is_dates or not methods else getattr(column, methods[0])())


class Categories(NamedTuple):
    """The levels that a categorical type declares, and whether their order means something."""

    levels: list[Hashable]
    is_ordered: bool


def categories_of(column: Any) -> Categories | None:
    """Those of a pandas categorical, a polars Enum or an Arrow dictionary."""
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    if _is_arrow(column) and hasattr(column.type, "ordered"):
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return Categories(levels=entries_of(whole.dictionary), is_ordered=column.type.ordered)
    dtype: Any = getattr(column, "dtype", None)
    if not hasattr(getattr(dtype, "categories", None), "to_list"):
        return None
    # A polars Enum is always ordered, and has no attribute to say so.
    is_ordered = bool(getattr(dtype, "ordered", True))
    return Categories(levels=dtype.categories.to_list(), is_ordered=is_ordered)


def missing_in(column: Any) -> np.ndarray:
    """Which entries are NaN, None, masked, or missing in the way of their library."""
    if hasattr(column, "isna"):
        return np.asarray(column.isna())
    array = np.asarray(column)
    is_gap = np.vectorize(is_missing, [bool])(array) if array.dtype == object else array != array
    if _is_arrow(column):
        return is_gap | np.asarray(column.is_null())
    return is_gap | np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else is_gap


def is_missing(entry: object) -> bool:
    """Whether one entry is None, NaN, NaT or pandas' NA."""
    # pandas' NA is the one value whose comparison with itself is not a truth value.
    is_same = entry == entry
    return entry is None or not isinstance(is_same, bool | np.bool_) or not is_same


def not_numbers(column: Any) -> str | None:
    """What a column holds instead of numbers, if it does."""
    array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return None
    kinds = set(map(type, array[~missing_in(column)])) if array.dtype == object else set()
    if array.dtype.kind in "Mm" or any(issubclass(kind, _TIMES) for kind in kinds):
        return "dates or times"
    if array.dtype.kind in "UST" or any(issubclass(kind, str | bytes) for kind in kinds):
        return "strings"
    are_numbers = all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds)
    return None if array.dtype == object and are_numbers else "objects that are not numbers"


def column_array(column: Any) -> np.ndarray:
    """A new array of a column of numbers, with NaN for what is missing.

    Integers get 64 bits and a sign, so that arithmetic on them does not wrap.
    """
    array, is_gap = np.array(column), missing_in(column)
    if is_gap.any():
        return np.where(is_gap, np.nan, array).astype(float)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind in "iu" and array.max(initial=0) <= np.iinfo(np.int64).max:
        return array.astype(np.int64)
    return array.astype(float) if array.dtype == object else array
