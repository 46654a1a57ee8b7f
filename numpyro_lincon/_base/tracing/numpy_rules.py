"""What JAX's operations compute, in NumPy.

A rule takes an operation's parameters, the type of its result and its inputs. Its caller casts what
it returns to that type.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, Literal, TypeAlias

import numpy as np
from jax import lax
from jax.core import ShapedArray

from ..types import Numeric, Shape

Parameters: TypeAlias = dict[str, Any]
Rule: TypeAlias = Callable[..., Numeric]


def cast(x: np.ndarray, dtype: Any) -> np.ndarray:
    """Cast as XLA does: a float stops at the ends of an integer's range, and NaN becomes 0."""
    if x.dtype.kind != "f" or np.dtype(dtype).kind not in "iu":
        return x.astype(dtype, copy=False)
    limits, x = np.iinfo(dtype), np.nan_to_num(x.astype(float))
    is_high = x >= float(limits.max)
    return np.where(is_high, limits.max, np.where(is_high, 0, x).clip(limits.min).astype(dtype))


def divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Divide as XLA does: integers are rounded towards zero, and a zero divisor sets all bits."""
    return x / y if x.dtype.kind == "f" else np.where(y, (x - np.fmod(x, y)) // y, ~y)


def remainder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y, np.fmod(x, y), x)


def select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return reduce(lambda kept, i: np.where(which >= i, cases[i], kept), range(len(cases)), cases[0])


def rounded(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> np.ndarray:
    if parameters["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    whole = np.trunc(x)
    return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def total(x: np.ndarray, axes: Shape) -> np.ndarray:
    """Sum floats in 64 bits, since NumPy adds long columns one entry at a time."""
    return x.sum(axes, float if x.dtype.kind == "f" else None)


def extreme(function: np.ufunc, sign: int) -> Callable[[np.ndarray, Shape], np.ndarray]:
    """Reduce to the greatest or the least entry. That of no entries is the end with this `sign`."""

    def reduced(x: np.ndarray, axes: Shape) -> np.ndarray:
        end = np.array(sign * np.inf if x.dtype.kind != "b" else sign > 0)
        return function.reduce(x, axes, initial=cast(end, x.dtype))

    return reduced


def broadcast(parameters: Parameters, result: ShapedArray, x: np.ndarray) -> np.ndarray:
    kept = parameters["broadcast_dimensions"]
    added = [axis for axis in range(result.ndim) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(kept)), added), result.shape)


def static_slice(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> np.ndarray:
    strides = parameters["strides"] or (1,) * x.ndim
    return x[tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]


def reshape(parameters: Parameters, result: ShapedArray, x: np.ndarray) -> np.ndarray:
    order = parameters["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(result.shape)


def _along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return values.reshape([-1 if i == axis else 1 for i in range(ndim)])


def greatest_starts(parameters: Parameters, operand_shape: Shape) -> np.ndarray:
    """The greatest valid value of each of a gather's indices."""
    axes, sizes = parameters["dimension_numbers"].start_index_map, parameters["slice_sizes"]
    return np.array([operand_shape[axis] - sizes[axis] for axis in axes], int)


def gathered_places(
    parameters: Parameters, operand_shape: Shape, indices: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each axis of a gather's operand, where the entries of the result lie on it."""
    layout, sizes = parameters["dimension_numbers"], parameters["slice_sizes"]
    starts = np.clip(indices.astype(np.int64), 0, greatest_starts(parameters, operand_shape))
    ndim = indices.ndim - 1 + len(layout.offset_dims)
    row_axes = [axis for axis in range(ndim) if axis not in layout.offset_dims]
    paired = dict(
        zip(layout.operand_batching_dims, layout.start_indices_batching_dims, strict=True)
    )
    window_axes, places = iter(layout.offset_dims), []
    for axis, length in enumerate(operand_shape):
        place = np.zeros((1,) * ndim, np.int64)
        if axis in layout.start_index_map:
            start = starts[..., layout.start_index_map.index(axis)]
            place = np.expand_dims(start, layout.offset_dims)
        if axis in paired:
            place = _along(np.arange(length), row_axes[paired[axis]], ndim)
        elif axis not in layout.collapsed_slice_dims:
            place = place + _along(np.arange(sizes[axis]), next(window_axes), ndim)
        places.append(place)
    return tuple(places)


def gather(
    parameters: Parameters, result: ShapedArray, x: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    found = np.broadcast_to(x[gathered_places(parameters, x.shape, indices)], result.shape)
    if parameters["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    is_outside = ((indices < 0) | (indices > greatest_starts(parameters, x.shape))).any(-1)
    is_outside = np.expand_dims(is_outside, parameters["dimension_numbers"].offset_dims)
    return np.where(is_outside, np.asarray(parameters["fill_value"]).astype(x.dtype), found)


def dynamic_slice(
    _: Parameters, result: ShapedArray, x: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    first = np.clip(np.array(starts, np.int64), 0, np.subtract(x.shape, result.shape))
    return x[tuple(map(slice, first, first + result.shape))]


def iota(parameters: Parameters, result: ShapedArray) -> np.ndarray:
    axis = parameters["dimension"]
    return np.broadcast_to(
        _along(np.arange(result.shape[axis]), axis, len(result.shape)), result.shape
    )


def cumsum(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> np.ndarray:
    axis = parameters["axis"]
    flipped = (axis,) if parameters["reverse"] else ()
    return np.flip(
        np.flip(x, flipped).cumsum(axis, float if x.dtype.kind == "f" else None), flipped
    )


def product(
    parameters: Parameters, result: ShapedArray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Contract two arrays. Floats are summed in 64 bits, to hide how many threads NumPy has."""
    summed, paired = parameters["dimension_numbers"]

    def as_matrices(x: np.ndarray, side: int) -> np.ndarray:
        own = [axis for axis in range(x.ndim) if axis not in (*summed[side], *paired[side])]
        groups = paired[side], own, summed[side]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in groups]
        x = x.transpose([axis for axes in groups for axis in axes]).reshape(sizes)
        return x.astype(float) if result.dtype.kind == "f" else cast(x, result.dtype)

    return (as_matrices(left, 0) @ as_matrices(right, 1).mT).reshape(result.shape)


def scatter(combine: Callable[..., Any]) -> Rule:
    """The rule of a scatter, which writes where the gather with its layout would read."""

    def rule(
        parameters: Parameters,
        result: ShapedArray,
        x: np.ndarray,
        indices: np.ndarray,
        new: np.ndarray,
    ) -> np.ndarray:
        own = parameters["dimension_numbers"]
        dropped = (*own.inserted_window_dims, *own.operand_batching_dims)
        widths = (new.shape[axis] for axis in own.update_window_dims)
        reading = {
            "dimension_numbers": lax.GatherDimensionNumbers(*own),
            "slice_sizes": [
                1 if axis in dropped else next(widths) for axis in range(len(result.shape))
            ],
        }
        is_kept = ((indices >= 0) & (indices <= greatest_starts(reading, result.shape))).all(-1)
        is_kept |= parameters["mode"] == lax.GatherScatterMode.CLIP
        is_kept = np.broadcast_to(np.expand_dims(is_kept, own.update_window_dims), new.shape)
        places = np.ravel_multi_index(gathered_places(reading, result.shape, indices), result.shape)
        flat = x.flatten()
        combine(flat, np.broadcast_to(places, new.shape)[is_kept], new[is_kept])
        return flat.reshape(result.shape)

    return rule


def update_slice(
    _: Parameters, result: ShapedArray, x: np.ndarray, new: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    first, x = (
        np.clip(np.array(starts, np.int64), 0, np.subtract(result.shape, new.shape)),
        x.copy(),
    )
    x[tuple(map(slice, first, first + new.shape))] = new
    return x


def pad(
    parameters: Parameters, result: ShapedArray, x: np.ndarray, filling: np.ndarray
) -> np.ndarray:
    """Pad before, between and after the entries. A negative width crops."""
    sources, targets = [], []
    for (before, _, between), old, new in zip(
        parameters["padding_config"], x.shape, result.shape, strict=True
    ):
        places = before + (between + 1) * np.arange(old)
        sources.append(np.flatnonzero((places >= 0) & (places < new)))
        targets.append(places[sources[-1]])
    padded = np.full(result.shape, filling)
    padded[np.ix_(*targets)] = x[np.ix_(*sources)]
    return padded


def eigh(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> list[np.ndarray]:
    """Eigenvectors and eigenvalues. As in JAX, they are NaN for a matrix that is not finite."""
    is_finite = np.isfinite(x).all((-2, -1), keepdims=True)
    triangle: Literal["L", "U"] = "L" if parameters["lower"] else "U"
    values, vectors = np.linalg.eigh(np.where(is_finite, x, 0).astype(float), triangle)
    return [np.where(is_finite, vectors, np.nan), np.where(is_finite[..., 0], values, np.nan)]


def qr(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> list[np.ndarray]:
    return list(
        np.linalg.qr(x.astype(float), "complete" if parameters["full_matrices"] else "reduced")
    )


def split(parameters: Parameters, _: ShapedArray, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(parameters["sizes"][:-1], dtype=int), parameters["axis"])


def platform_index(parameters: Parameters, _: ShapedArray) -> int:
    """The branch that JAX would take on a CPU."""
    names = parameters["platforms"]
    return next(i for i, own in enumerate(names) if own is None or "cpu" in own)
