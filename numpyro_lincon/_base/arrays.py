"""Array helpers that every layer shares."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .types import Numeric, PyTree

DENSE_LIMIT = 5000
"""The largest K for which a dense K x K array is formed."""


def einsum(subscripts: str, *operands: Numeric) -> Array:
    """Contract at full precision; the default on GPU and TPU would break Ax = b."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def matvec(matrix: Numeric, vector: Numeric) -> Array:
    return einsum("...jk,...k->...j", matrix, vector)


def vecmat(vector: Numeric, matrix: Numeric) -> Array:
    return einsum("...j,...jk->...k", vector, matrix)


def gram(matrix: Numeric) -> Array:
    return einsum("...ik,...jk->...ij", matrix, matrix)


def diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def join(pieces: list[Array]) -> Array:
    """Concatenate along the last axis, broadcasting the others."""
    batch = jnp.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    return jnp.concatenate([jnp.broadcast_to(p, batch + p.shape[-1:]) for p in pieces], -1)


def append_zeros(x: Array, count: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count)])


def with_ndim(value: Numeric, ndim: int) -> Array:
    """`value` with leading axes of length 1 added."""
    with ahead_of_time(value):
        return jnp.reshape(jnp.asarray(value), (1,) * (ndim - np.ndim(value)) + np.shape(value))


def segment_sum(x: Array, segment: Numeric, count: int) -> Array:
    """Sum the entries of the last axis that share a segment id."""
    zeros = jnp.zeros((*x.shape[:-1], count), x.dtype)
    return zeros.at[..., segment].add(x, mode="promise_in_bounds", wrap_negative_indices=False)


def take(x: Array, index: Numeric, unique: bool = False) -> Array:
    """Gather along the last axis, with indices known to be in range."""
    entries = jnp.asarray(x).at[..., index]
    return entries.get(mode="promise_in_bounds", unique_indices=unique, wrap_negative_indices=False)


def choose(condition: Numeric, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def array_module(x: Numeric) -> Any:
    """`jax.numpy` for a JAX array, and otherwise NumPy."""
    return jnp if isinstance(x, jax.Array) else np


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values are known now, and not only when a compiled function runs."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_zero(x: Numeric) -> bool:
    """Whether `x` is absent or known now to be all zeros."""
    return x is None or (is_concrete(x) and not np.any(np.asarray(x)))


def ahead_of_time(*trees: PyTree) -> AbstractContextManager[Any]:
    """Keep work on known values out of the traced program, so it runs once."""
    return jax.ensure_compile_time_eval() if is_concrete(*trees) else nullcontext()


def float_dtype(*values: Numeric) -> np.dtype:
    """The floating dtype of a result; Python numbers and integers defer to the rest."""
    return jnp.result_type(float, *(value for value in values if value is not None))


def check_dense(size: int, what: str, alternative: str) -> None:
    """Refuse a dense K x K array before any memory goes into it."""
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense array of about {size:,} x {size:,}, and the limit is "
            f"K = {DENSE_LIMIT:,}. {alternative}"
        )
