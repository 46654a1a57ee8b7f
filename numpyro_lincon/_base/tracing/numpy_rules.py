"""What JAX's simpler operations compute, in NumPy.

A rule takes an operation's parameters, the shape of its result and its inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from scipy import special

from ..types import Numeric, Shape

Parameters: TypeAlias = dict[str, Any]
Rule: TypeAlias = Callable[..., Numeric]


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """XLA rounds a quotient of integers towards zero."""
    return (x - np.fmod(x, y)) // y if x.dtype.kind in "iu" else x / y


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return reduce(lambda kept, i: np.where(which == i, cases[i], kept), range(len(cases)), cases[0])


def _entrywise(function: Callable[..., Numeric]) -> Rule:
    return lambda _, __, *inputs: function(*inputs)


def _round(parameters: Parameters, _: Shape, x: np.ndarray) -> np.ndarray:
    if parameters["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.trunc(x + np.copysign(0.5, x))


_FUNCTIONS: dict[str, Callable[..., Numeric]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "convert_element_type": np.asarray,
    "copy": np.asarray,
    "cos": np.cos,
    "device_put": np.asarray,
    "div": _divide,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": special.gammaln,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": special.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "select_n": _select,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}

ENTRYWISE: dict[str, Rule] = {
    **{name: _entrywise(function) for name, function in _FUNCTIONS.items()},
    "integer_pow": lambda p, _, x: x ** p["y"],
    "round": _round,
}
"""Operations that make each entry of the result from the same entry of each input."""


def _broadcast(parameters: Parameters, shape: Shape, x: np.ndarray) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in parameters["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(parameters: Parameters, _: Shape, x: np.ndarray) -> np.ndarray:
    strides = parameters["strides"] or (1,) * x.ndim
    return x[tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]


def _reshape(parameters: Parameters, shape: Shape, x: np.ndarray) -> np.ndarray:
    order = parameters["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(shape)


REARRANGING: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, _, *pieces: np.concatenate(pieces, p["dimension"]),
    "reshape": _reshape,
    "rev": lambda p, _, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "squeeze": lambda _, shape, x: x.reshape(shape),
    "stack": lambda p, _, *pieces: np.stack(pieces, p["axis"]),
    "transpose": lambda p, _, x: x.transpose(p["permutation"]),
}
"""Operations that move entries about and change none."""


def _reduction(function: Callable[..., Numeric]) -> Rule:
    return lambda parameters, _, x: function(x, tuple(parameters["axes"]))


REDUCING: dict[str, Rule] = {
    "reduce_and": _reduction(np.bitwise_and.reduce),
    "reduce_max": _reduction(np.max),
    "reduce_min": _reduction(np.min),
    "reduce_or": _reduction(np.bitwise_or.reduce),
    "reduce_prod": _reduction(np.prod),
    "reduce_sum": _reduction(np.sum),
}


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


def _gather(parameters: Parameters, shape: Shape, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    found = np.broadcast_to(x[gathered_places(parameters, x.shape, indices)], shape)
    if parameters["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    is_outside = ((indices < 0) | (indices > greatest_starts(parameters, x.shape))).any(-1)
    is_outside = np.expand_dims(is_outside, parameters["dimension_numbers"].offset_dims)
    return np.where(is_outside, np.asarray(parameters["fill_value"]).astype(x.dtype), found)


def _dynamic_slice(_: Parameters, shape: Shape, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    first = np.clip(np.array(starts, np.int64), 0, np.subtract(x.shape, shape))
    return x[tuple(map(slice, first, first + shape))]


INDEXING: dict[str, Rule] = {"gather": _gather, "dynamic_slice": _dynamic_slice}
"""Operations that read their first input at the places that the others give."""


def _iota(parameters: Parameters, shape: Shape) -> np.ndarray:
    axis = parameters["dimension"]
    return np.broadcast_to(_along(np.arange(shape[axis]), axis, len(shape)), shape)


def _cumulative_sum(parameters: Parameters, _: Shape, x: np.ndarray) -> np.ndarray:
    axis = parameters["axis"]
    flipped = (axis,) if parameters["reverse"] else ()
    return np.flip(np.cumsum(np.flip(x, flipped), axis), flipped)


RULES: dict[str, Rule] = {
    **ENTRYWISE,
    **REARRANGING,
    **REDUCING,
    **INDEXING,
    "argmax": lambda p, _, x: np.argmax(x, p["axes"][0]),
    "argmin": lambda p, _, x: np.argmin(x, p["axes"][0]),
    "cumsum": _cumulative_sum,
    "iota": _iota,
}
