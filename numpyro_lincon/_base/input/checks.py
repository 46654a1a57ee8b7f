"""Conversion of user input to arrays, with errors that say what to change."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..arrays import check_dense, is_concrete
from ..types import Numeric, Shape
from .labelled import by_label


def listing(items: Sequence[Any] | np.ndarray, limit: int = 8) -> str:
    """The first few items, for a message."""
    shown = [item.item() if isinstance(item, np.generic) else item for item in items[:limit]]
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(repr, shown)) + rest


def as_real(name: str, value: Numeric) -> Numeric:
    """A Python float, or a floating NumPy or JAX array, finite where that can be seen.

    Python numbers stay weakly typed, so that they never decide a result's dtype.
    """
    if isinstance(value, Iterator | ValuesView):
        value = list(value)
    if not is_concrete(value):
        value = jnp.asarray(value)
    elif isinstance(value, int | float) and not isinstance(value, np.generic):
        value = float(value)
    elif not isinstance(value, jax.Array):
        value = _from_host(name, by_label(name, value, None))
    kind = np.dtype(getattr(value, "dtype", float)).kind
    if kind == "c":
        raise TypeError(f"`{name}` must be real, but has dtype {value.dtype}. Pass real numbers.")
    if kind in "biu":
        value = np.asarray(value, float) if is_concrete(value) else value.astype(float)
    require(name, value, np.isfinite, "finite", "Remove or replace NaN and inf.")
    return value


def _from_host(name: str, value: Numeric) -> np.ndarray:
    if isinstance(value, set | frozenset):
        raise TypeError(f"`{name}` is a set, which has no order. Pass a list or an array.")
    if sp.issparse(value):
        check_dense(math.isqrt(math.prod(value.shape)), f"`{name}`", "Pass a smaller array.")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if value is None or array.dtype.kind in "USMm":
            raise TypeError(array.dtype)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a number or a rectangular array of numbers, but got "
            f"{value!r:.80}. Convert it to numbers, with no missing value."
        ) from error


def require(
    name: str, value: Numeric, holds: Callable[[np.ndarray], Numeric], quality: str, remedy: str
) -> None:
    """Raise unless `holds` is true of every entry. A traced value passes unseen."""
    if not is_concrete(value):
        return
    array = np.asarray(value)
    failed = ~holds(array)
    if failed.any():
        index = tuple(np.argwhere(failed)[0].tolist())
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(f"`{name}` must be {quality}, but got {array[index]}{place}. {remedy}")


def as_positive(name: str, value: Numeric, remedy: str = "Pass a value above 0.") -> Numeric:
    value = as_real(name, value)
    require(name, value, lambda x: x > 0, "positive", remedy)
    return value


def as_count(name: str, value: Numeric, least: int = 1) -> int:
    """A whole number that is known before tracing."""
    if is_concrete(value) and getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r:.80}. Pass an int.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {value}. Pass a larger int.")
    return int(value)


def check_choice(name: str, value: Numeric, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {listing(choices)}, but got {value!r}.")


def batch_shape_of(name: str, value: Numeric, event_shape: Shape) -> Shape:
    """The leading axes of a value that broadcasts against `event_shape`."""
    shape = np.shape(value)
    if any(n not in (1, k) for n, k in zip(shape[::-1], event_shape[::-1], strict=False)):
        raise ValueError(
            f"`{name}` has shape {shape}, which does not broadcast against the constraint's shape "
            f"{event_shape}. Give a scalar or one value per coefficient, with batch axes first."
        )
    return shape[: max(len(shape) - len(event_shape), 0)]


def common_batch_shape(**shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{shape} from `{name}`" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {found}. Give them matching leading axes."
        ) from None


def check_trailing(name: str, found: Shape, shape: Shape) -> None:
    if tuple(found[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} has shape {found}, but must end in {shape}. Put any batch axes first."
        )


def as_key(rng_key: Numeric) -> Array:
    """One typed JAX key, from a key of either style or from an integer seed."""
    try:
        if jnp.issubdtype(getattr(rng_key, "dtype", int), jax.dtypes.prng_key):
            key = rng_key
        elif np.ndim(rng_key):
            key = jax.random.wrap_key_data(rng_key)
        else:
            key = None if isinstance(rng_key, bool) else jax.random.key(rng_key)
    except (TypeError, ValueError, OverflowError):
        key = None
    if key is None or key.shape:
        raise TypeError(
            f"`rng_key` must be one JAX key or an integer seed, but got {rng_key!r:.80}. "
            "Pass jax.random.key(0)."
        )
    return key


def as_probability(name: str, value: Numeric, remedy: str) -> Numeric:
    value = as_real(name, value)
    require(name, value, lambda p: (p > 0) & (p < 1), "between 0 and 1", remedy)
    return value
