"""Pickle the package's classes and functions by their names, wherever their code is.

A plain pickle names each class by its module, and private modules move. A part that is packed here
names none, and one that cannot be stored or opened costs only what needs that part.
"""

from __future__ import annotations

import io
import pickle
import sys
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

PACKAGE = "numpyro_lincon"

Class = TypeVar("Class", bound=type)


def stored_by_public_name(cls: Class) -> Class:
    """Makes pickles name the class as `numpyro_lincon.Name`, wherever its code is."""
    cls.__module__ = PACKAGE
    return cls


class Lost(NamedTuple):
    """Stands for a part that could not be stored or opened.

    Attributes:
        content: its pickle, if it has one. That is stored again, for a program that can open it.
    """

    reason: str
    content: bytes | None = None


Packed = bytes | str
"""A part's pickle, or the reason why it has none."""


def pack(value: Any) -> Packed:
    if isinstance(value, Lost):
        return value.content or value.reason
    stream = io.BytesIO()
    try:
        _Packer(stream).dump(value)
    except Exception as error:  # An object's own `__reduce__` may raise anything.
        return f"could not be pickled ({error!s:.150})"
    return stream.getvalue()


def unpack(packed: Packed) -> Any:
    """The part, or `Lost`."""
    if isinstance(packed, str):
        return Lost(packed)
    try:
        return _Unpacker(io.BytesIO(packed)).load()
    except Exception as error:  # So may whatever a pickle imports or calls.
        return Lost(f"could not be loaded ({error!s:.150})", packed)


def _stored_name(value: Any) -> str:
    """A public name, or else the name after the words of its module's path, which are a hint."""
    name, path = str(value.__name__), value.__module__.split(".")[1:]
    if getattr(sys.modules[PACKAGE], name, None) is value:
        return name
    return " ".join([*(word.lstrip("_") for word in path), name])


def definitions(stored: str) -> list[Any]:
    """The package's classes or functions of this name, wherever they are now.

    If there are several, those are kept whose module's path is most like the stored one.
    """
    *hint, name = stored.split()
    if not hint and name in sys.modules[PACKAGE].__all__:
        return [getattr(sys.modules[PACKAGE], name)]
    modules = [module for path, module in list(sys.modules.items()) if _is_ours(path)]
    named = ((vars(module).get(name), module.__name__) for module in modules)
    found = [value for value, home in named if getattr(value, "__module__", None) == home]
    likeness = [len({*hint} & {*_stored_name(value).split()}) for value in found]
    return [value for value, like in zip(found, likeness, strict=True) if like == max(likeness)]


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == PACKAGE


class _Packer(pickle.Pickler):
    """Stores the package's classes and functions by name, and JAX's arrays as NumPy's."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, type | FunctionType) and _is_ours(value.__module__):
            name = _stored_name(value)
            return name if definitions(name) == [value] else None
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and isinstance(value.dtype, np.dtype):
            return jnp.asarray, (np.asarray(value),)
        return NotImplemented


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        found = definitions(name)
        if len(found) != 1:
            raise pickle.UnpicklingError(f"numpyro_lincon has {len(found)} things named {name}")
        return found[0]
