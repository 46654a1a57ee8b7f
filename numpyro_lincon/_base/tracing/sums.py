"""Add long columns by matrix products, which XLA vectorizes on a CPU, as it does not its sums."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matvec
from .flow import Call, rewritten
from .indexing import MANY_ROWS

WIDTH = 256
"""Adding in two rounds keeps the digits that one long running total would lose."""


def _long_total(call: Call, given: list[Array]) -> Array | None:
    result = call.outputs[0] if call.outputs else None
    if result is None or result.name not in ("reduce_sum", "dot_general") or result.kind != "f":
        return None
    if result.primitive.rule is None or math.prod(result.shape) != 1 or given[0].size <= MANY_ROWS:
        return None
    # XLA would turn a product of two columns into one of its own slow sums.
    if result.name == "dot_general" and given[0].size != max(given[0].shape):
        return None
    terms = reduce(mul, (jnp.ravel(x).astype(result.aval.dtype) for x in given))
    whole, rest = jnp.split(terms, [terms.size // WIDTH * WIDTH])
    parts = matvec(whole.reshape(-1, WIDTH), np.ones(WIDTH, whole.dtype))
    return (parts.sum() + rest.sum()).reshape(result.shape)


def with_cheap_sums(energy: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same scalar function. Most of the sums arise in its gradient, so that is rewritten."""

    def both(x: Array) -> tuple[Array, Array]:
        traced = jax.make_jaxpr(jax.value_and_grad(energy))(x)
        value, gradient = rewritten(traced, [x], _long_total)
        return value, gradient

    cheap = jax.custom_vjp(lambda x: both(x)[0])
    cheap.defvjp(both, lambda gradient, weight: (weight * gradient,))
    return cheap
