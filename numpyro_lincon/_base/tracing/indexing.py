"""Spare the gradient of `effects[codes]` its scatter over all the rows.

The codes are constants of a fit. So each level's rows are laid out once, in padded chunks, and the
gradient is a gather, a sum over each chunk, and a short sorted sum over each level's chunks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..types import Numeric, PyTree, SparseMatrix
from .flow import Call, rewritten
from .host import HostRun
from .numpy_rules import gathered_places, greatest_starts

MANY_ROWS = 2**14
"""Up to here the scatter is a small part of a step."""

CHUNK = 8
"""Longer chunks shorten the last sum, but each level wastes up to one of them."""


_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class SortedCodes(NamedTuple):
    """The rows of each level, in padded chunks.

    Its shapes depend only on the numbers of rows and levels, so other codes need no compiling.

    Attributes:
        places: for each row, its entry in the flattened operand.
        rows: a column of row numbers for each chunk, padded with the number of rows.
        owners: the entry to which each chunk belongs, in order.
    """

    places: Numeric
    rows: Numeric
    owners: Numeric


def lay_out(places: np.ndarray, size: int) -> SortedCodes:
    count, order = len(places), np.argsort(places, kind="stable")
    lengths = np.bincount(places, minlength=size)
    chunks = -(-lengths // CHUNK)
    room = (count + (CHUNK - 1) * size) // CHUNK
    shifts = CHUNK * (np.cumsum(chunks) - chunks) - (np.cumsum(lengths) - lengths)
    rows = np.full(room * CHUNK, count, np.int32)
    rows[np.arange(count) + np.repeat(shifts, lengths)] = order
    owners = np.full(room, size - 1, np.int32)
    owners[: chunks.sum()] = np.repeat(np.arange(size), chunks)
    return SortedCodes(places.astype(np.int32), rows.reshape(room, CHUNK).T.copy(), owners)


def _read(x: Array, places: Numeric) -> Array:
    return x.at[places].get(**_IN_RANGE)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _take(size: int, x: Array, layout: SortedCodes) -> Array:
    # Without the barriers, XLA would work out each entry of `x` afresh for every row.
    return lax.optimization_barrier(_read(lax.optimization_barrier(x), layout.places))


def _totals(size: int, layout: SortedCodes, slopes: Array) -> tuple[Array, None]:
    padded = jnp.pad(slopes, (0, 1))
    sums = sum(_read(padded, rows) for rows in layout.rows)
    entries = jnp.zeros(size, slopes.dtype).at[layout.owners]
    return entries.add(sums, indices_are_sorted=True, **_IN_RANGE), None


_take.defvjp(lambda size, x, layout: (_take(size, x, layout), layout), _totals)


def sparse_product(matrix: SparseMatrix, x: Array) -> Array:
    """A constant matrix in compressed rows times a vector, with each row's entries in chunks."""
    count = matrix.shape[0]
    if not matrix.nnz:
        return jnp.zeros(count, x.dtype)
    layout = lay_out(np.repeat(np.arange(count), np.diff(matrix.indptr)), count)
    places, values = (np.pad(own, (0, 1))[layout.rows] for own in (matrix.indices, matrix.data))
    x = lax.optimization_barrier(x)
    sums = sum(_read(x, own) * times for own, times in zip(places, values, strict=True))
    entries = jnp.zeros(count, x.dtype).at[layout.owners]
    return entries.add(sums, indices_are_sorted=True, **_IN_RANGE)


def _layout_of(call: Call, host: HostRun) -> SortedCodes | None:
    """Lay out a step that reads a varying array at many constant places, all within it."""
    result = call.outputs[0] if call.outputs else None
    if result is None or result.name != "gather" or result.kind != "f":
        return None
    if result.primitive.rule is None:
        return None
    (operand, indices), count = call.inputs, math.prod(result.shape)
    size, is_constant = math.prod(operand.shape), indices.has_rules and not indices.sources
    if count <= MANY_ROWS or CHUNK * size > count or not is_constant or not operand.sources:
        return None
    starts = host(indices)
    if ((starts < 0) | (starts > greatest_starts(result.parameters, operand.shape))).any():
        return None
    places = np.ravel_multi_index(
        gathered_places(result.parameters, operand.shape, starts), operand.shape
    )
    return lay_out(np.broadcast_to(places, result.shape).ravel(), size)


def with_cheap_indexing(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays, whose gradient is cheaper. It allows no forward derivative."""

    def cheap(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
        host = HostRun({})

        def instead(call: Call, given: list[Numeric]) -> Array | None:
            layout = _layout_of(call, host)
            if layout is None:
                return None
            flat = jnp.ravel(given[0])
            return _take(flat.size, flat, layout).reshape(call.outputs[0].shape)

        results = rewritten(traced, jax.tree.leaves(args), instead)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cheap
