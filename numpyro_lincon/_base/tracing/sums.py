"""Add long columns by matrix products, which XLA vectorizes on a CPU, as it does not its sums."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matvec
from ..types import Numeric
from .flow import Call, Node, ancestors, rewritten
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
    return sum_less(terms, 0.0).reshape(result.shape)


def sum_less(terms: Array, total: Numeric) -> Array:
    """The sum of many terms less a `total` near it, with the digits of the difference."""
    whole, rest = jnp.split(jnp.ravel(terms), [terms.size // WIDTH * WIDTH])
    parts = matvec(whole.reshape(-1, WIDTH), np.ones(WIDTH, whole.dtype))
    return (parts - total / len(parts)).sum() + rest.sum()


def with_cheap_sums(energy: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same scalar function. Most of the sums arise in its gradient, so that is rewritten."""

    def both(x: Array) -> tuple[Array, Array]:
        traced = jax.make_jaxpr(jax.value_and_grad(energy))(x)
        value, gradient = rewritten(traced, [x], _long_total)
        return value, gradient

    cheap = jax.custom_vjp(lambda x: both(x)[0])
    cheap.defvjp(both, lambda gradient, weight: (weight * gradient,))
    return cheap


def long_addends(total: Node) -> list[Node]:
    """The long sums that `total` adds up, so that a constant in one only shifts it."""
    users = defaultdict[Node, list[Node]](list)
    nodes = ancestors([total])
    for node in nodes:
        for x in node.inputs:
            users[x].append(node)
    added = {total}
    for node in reversed(nodes):
        if users[node] and all(user in added and _only_adds(user) for user in users[node]):
            added.add(node)
    sums = (x for x in nodes if x in added and x.name == "reduce_sum" and not x.shape)
    return [x for x in sums if x.sources and x.inputs[0].aval.size > MANY_ROWS]


def _only_adds(node: Node) -> bool:
    return node.is_linear and all(x.aval.size == 1 for x in node.inputs)
