"""Read columns and frames as arrays, without importing pandas or polars."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .labelled import pandas_axes

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") and hasattr(value, "__array__")


def is_column(value: object) -> bool:
    """Whether `value` holds an array's entries, but is not an array that JAX takes."""
    if isinstance(value, list):
        return bool(value) and all(x is None or np.isscalar(x) for x in value)
    if isinstance(value, np.ndarray):
        return np.ma.isMaskedArray(value) or value.dtype.kind not in "biufc"
    is_other = is_frame(value) or isinstance(value, jax.Array | np.generic | type)
    return not is_other and hasattr(value, "__array__") and hasattr(value, "shape")


def columns_of(frame: Any) -> dict[Hashable, Any]:
    return dict(frame.items()) if pandas_axes(frame) else {x.name: x for x in frame}


def missing_in(column: Any) -> np.ndarray:
    """Which entries are NaN, None, masked, or missing in the way of their library."""
    if hasattr(column, "isna"):
        return np.asarray(column.isna())
    array = np.asarray(column)
    if array.dtype == object:
        is_missing = np.vectorize(_is_missing, otypes=[bool])(array)
    else:
        is_missing = array != array
    return is_missing | np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else is_missing


def _is_missing(entry: object) -> bool:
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
    array, is_missing = np.array(column), missing_in(column)
    if is_missing.any():
        return np.where(is_missing, np.nan, array).astype(float)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind in "iu" and array.max(initial=0) <= np.iinfo(np.int64).max:
        return array.astype(np.int64)
    return array.astype(float) if array.dtype == object else array
