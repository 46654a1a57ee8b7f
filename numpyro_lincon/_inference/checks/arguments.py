"""A model's arguments: copies of them, and the other forms in which a model may need them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterator, MutableMapping
from enum import Enum, auto
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ..._base.input import (
    check_same_rows,
    column_array,
    columns_of,
    is_column,
    is_frame,
    missing_in,
    not_numbers,
    pandas_axes,
    row_index,
)


class FrameArgument(dict[Hashable, Any]):
    """A frame's columns, for a model that uses them as arrays. Its length is that of the rows."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The frame has no column {name!r}.")
        return self[name]

    def __len__(self) -> int:
        return len(next(iter(self.values()), ()))

    @property
    def columns(self) -> list[Hashable]:
        return list(self.keys())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)


def map_data(function: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """`value` with `function` applied to each array, column and frame in it, and to its name.

    A container in which nothing is replaced stays the same object.
    """
    is_array = isinstance(value, np.ndarray | jax.Array) or sp.issparse(value)
    if is_array or is_frame(value) or is_column(value):
        return function(name, value)
    is_record = isinstance(value, SimpleNamespace) or (
        dataclasses.is_dataclass(value) and not isinstance(value, type)
    )
    if isinstance(value, MutableMapping):
        parts, label = dict(value.items()), "{}[{!r}]"
    elif isinstance(value, list | tuple):
        parts, label = dict(enumerate(value)), "{}[{}]"
    elif is_record and not type(value).__module__.startswith("numpyro"):
        parts, label = dict(getattr(value, "__dict__", {})), "{}.{}"
    else:
        return value
    new = {key: map_data(function, label.format(name, key), x) for key, x in parts.items()}
    if all(new[key] is x for key, x in parts.items()):
        return value
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(new.values())
    if isinstance(value, MutableMapping) and not hasattr(value, "copy"):
        return new
    rebuilt = copy.copy(value)
    (vars(rebuilt) if is_record else rebuilt).update(new)
    return rebuilt


def data_in(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each array and column in an argument, those of frames included, with its name."""
    found: list[tuple[str, Any]] = []

    def note(label: str, x: Any) -> Any:
        found.append((label, x))
        return x

    map_data(note, name, value)
    for label, x in found:
        if is_frame(x):
            yield from ((f"{label}[{key!r}]", column) for key, column in columns_of(x).items())
        elif not sp.issparse(x) and not _is_key(x):
            yield label, x


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def private_copy(_: str, x: Any) -> Any:
    """A copy that later edits do not reach, and that is tied to no device.

    Signed integers get the widest type that there is, so that arithmetic on them does not wrap.
    """
    if isinstance(x, jax.core.Tracer) or _is_key(x):
        return x
    if isinstance(x, jax.Array):
        if x.weak_type and not x.committed:
            return x
        return jax.device_put(private_copy(_, np.asarray(x)))
    if isinstance(x, np.ndarray):
        return x.astype(np.int64) if x.dtype.kind == "i" else x.copy("K")
    if type(x).__module__.startswith("polars"):
        # A clone would share its memory with the NumPy array that it was made from.
        return x[np.arange(len(x))]
    return copy.deepcopy(x)


class Form(Enum):
    """The ways to hand an argument to a model, from the least changed to the most."""

    AS_GIVEN = auto()
    ARRAYS = auto()  # Columns become NumPy arrays, and a frame a `FrameArgument` of them.
    MATRIX = auto()  # A frame becomes one array.
    JAX = auto()  # All arrays become JAX's, which a latent can index or bound.
    STAND_IN = auto()  # Ones replace what is not numbers, to learn whether that is what fails.


def forms_of(name: str, value: Any) -> list[Form]:
    """The forms that would make a difference to an argument."""
    data = [x for _, x in data_in(name, value)]
    numeric = [x for x in data if not not_numbers(x)]
    has_frame = map_data(lambda _, x: None if is_frame(x) else x, name, value) is not value
    applies = {
        Form.AS_GIVEN: True,
        Form.ARRAYS: any(map(is_column, numeric)),
        Form.MATRIX: has_frame and len(numeric) == len(data),
        Form.JAX: any(not isinstance(x, jax.Array) for x in numeric),
        Form.STAND_IN: any(map(fault_of, data)),
    }
    return [form for form in Form if applies[form]]


def fault_of(column: Any) -> str | None:
    """What a column holds that a model cannot compute with."""
    return not_numbers(column) or ("missing values" if missing_in(column).any() else None)


def in_form(form: Form, name: str, value: Any) -> Any:
    def convert(label: str, x: Any) -> Any:
        if is_frame(x):
            table = FrameArgument(
                {key: convert(label, column) for key, column in columns_of(x).items()}
            )
            return np.column_stack(list(table.values())) if form is Form.MATRIX else table
        if isinstance(x, jax.Array) or sp.issparse(x):
            return x
        if form is Form.STAND_IN and fault_of(x):
            return np.ones(np.shape(x), int)
        if not_numbers(x):
            return x
        array = column_array(x) if is_column(x) else x
        return jax.device_put(array) if form is Form.JAX else array

    return value if form is Form.AS_GIVEN else map_data(convert, name, value)


def check_alignment(arguments: dict[str, Any]) -> None:
    """Arrays pair their rows by position, so columns that become arrays must be in one order."""
    columns = (item for name, value in arguments.items() for item in data_in(name, value))
    check_same_rows({f"`{name}`": row_index(x) for name, x in columns if pandas_axes(x)})
