"""What a fit remembers of the model and the data that it came from."""

from __future__ import annotations

import dis
import warnings
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpyro.primitives import Messenger

from ..._base.input import Axis, listing
from ..._base.pickles import Lost
from ..._base.types import Arguments, Model
from ..._priors.handlers import Role

Axes: TypeAlias = tuple[Axis | None, ...]
"""The levels along the last axes of a site."""


class Origin(NamedTuple):
    """The arguments that the model was fitted to, and what it said of its sites.

    Attributes:
        helpers: the role of each site that a prior made for itself.
        notes: what a reader of the fit should know, such as why it has not converged.
        in_float64: whether the fit went on in float64, although JAX's setting was float32.
        walks: by site that is a random walk, its locations if they were given.
    """

    args: tuple[Any, ...]
    kwargs: Arguments
    order: list[str]
    axes: dict[str, Axes]
    helpers: Mapping[str, Role]
    discrete: list[str]
    notes: tuple[str, ...] = ()
    in_float64: bool = False
    walks: Mapping[str, np.ndarray | None] | None = None


def lost_arguments(origin: Origin) -> dict[Any, Lost]:
    """The arguments that did not survive pickling, by position or name."""
    every = [*enumerate(origin.args), *origin.kwargs.items()]
    return {key: value for key, value in every if isinstance(value, Lost)}


def warn_of_changed_data(model: Model, then: Mapping[str, int], method: str) -> None:
    """Warn if the model's `outside_data` are no longer what they were `then`."""
    now = outside_data(model)
    if changed := [name for name, checksum in then.items() if now.get(name, checksum) != checksum]:
        warnings.warn(
            f"The model reads {listing(changed)} from outside its arguments, and that has "
            f"changed since the fit, so `{method}` may use data that were never fitted. "
            "Restore it. A fit keeps its own copy of data that are passed as arguments.",
            stacklevel=3,
        )


def outside_data(model: Model | None) -> dict[str, int]:
    """A checksum of each array or table that the model reads other than through its arguments.

    A fit can copy its arguments, but not the globals and closures of a function. It can only
    notice later that they have changed.
    """
    return dict(_checksums("model", model, set()))


def _checksums(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, int]]:
    if isinstance(value, np.ndarray | jax.Array) or hasattr(value, "to_numpy"):
        if not hasattr(value, "columns"):
            yield from _checksum(name, value)
            return
        # A frame may gain columns harmlessly, so each has its own entry.
        for column in value.columns:
            yield from _checksum(f"{name}[{column!r}]", value[column])
    elif id(value) not in seen:
        seen.add(id(value))
        for inner_name, inner in _parts(name, value):
            yield from _checksums(inner_name, inner, seen)


def _checksum(name: str, value: Any) -> Iterator[tuple[str, int]]:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    if not is_key and not isinstance(value, type):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            yield name, zlib.crc32(array.tobytes())


def _parts(name: str, value: Any) -> list[tuple[str, Any]]:
    """What a function or container can reach. The libraries' own functions hold no data."""
    if isinstance(value, dict):
        return [(f"{name}[{key!r}]", x) for key, x in value.items()]
    if isinstance(value, partial):
        positional = ((f"{name}.args[{i}]", x) for i, x in enumerate(value.args))
        return [(name, value.func), *positional, *value.keywords.items()]
    if isinstance(value, MethodType):
        return [(name, value.__func__), *getattr(value.__self__, "__dict__", {}).items()]
    if isinstance(value, Messenger):
        return [(name, value.fn), (f"{name}.data", getattr(value, "data", None))]
    if isinstance(value, FunctionType) and not _is_library(value):
        return list(_variables(value).items())
    return [(f"{name}.codes", value.codes)] if hasattr(value, "codes") else []


def _is_library(function: FunctionType) -> bool:
    package = (function.__module__ or "").partition(".")[0]
    return package in ("jax", "numpy", "numpyro", "numpyro_lincon", "pandas", "scipy")


def _variables(function: FunctionType) -> Mapping[str, Any]:
    code, known = function.__code__, function.__globals__
    found = {name: known[name] for name in _global_names(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue  # The variable has not been assigned yet.
    positional = code.co_varnames[: code.co_argcount]
    defaults = zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    return {**found, **dict(defaults), **(function.__kwdefaults__ or {})}


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
