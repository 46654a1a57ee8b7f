"""Compile a small fit as one CPU kernel on JAX 0.10, the last release for Python 3.11.

There XLA dispatches every operation of a loop by itself, which costs a small model more than its
arithmetic does. XLA can emit a whole call as one kernel, but chooses that only for tiny loops, so
we mark the call ourselves. JAX 0.12 needs no help, and no version but 0.10 is touched.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..arrays import einsum, is_concrete, vecmat
from ..jax_private import with_metadata
from .programs import Jaxpr, all_steps

T = TypeVar("T")

LARGEST_ARRAY = 2**14
"""Past this many elements, XLA's threads and matrix libraries are worth their dispatch."""

_MARK = "xla_cpu_small_call"

# These operations need XLA's runtime, by its small_while_loop_hoisting_pass.cc, and so cannot be
# part of one kernel. LAPACK is a custom call.
_NEEDS_RUNTIME = re.compile(r"custom_call|\.sort|\.fft|top_k|convolution|ragged_dot|bf16|f8E")

# These options keep the compiler from adding such operations of its own. The first one makes it
# write a scatter as a loop.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def _marks_calls() -> bool:
    return jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"


def small_product(left: Array, right: Array) -> Array:
    """A matrix product. Inside one kernel XLA vectorizes it only if it is taken row by row."""
    if _marks_calls():
        return jax.lax.map(lambda row: vecmat(row, right), left)
    return einsum("ij,jk->ik", left, right)


def as_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, marked where that is possible and pays. Compile with `compiler_options`.

    It must close over a traced value, such as a fit's key. XLA aborts the process if optimizing
    leaves an argument of a marked call unused, so there is only one. The call also returns its
    complement, which a barrier keeps alive.
    """
    if not _marks_calls():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    packed, unpack = _pack(traced.consts)

    def run(packed: Array) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, unpack(packed)), ~packed

    if traced.effects or not _loops_are_small(traced.jaxpr) or _needs_runtime(run, packed):
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    else:
        marked = with_metadata(run, inlineable="false", **{_MARK: "true"})
        outputs, _ = jax.lax.optimization_barrier(marked(packed))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def compiler_options(program: Jaxpr) -> dict[str, Any] | None:
    """What a program must be compiled with if `as_one_kernel` marked a part of it."""
    return _OPTIONS if any(_MARK in step.params for step in all_steps(program)) else None


def _loops_are_small(program: Jaxpr) -> bool:
    """NUTS takes its gradients in inner `while` loops, and keeps its draws in the outer one."""
    inner = (body for outer in _loop_bodies(program) for body in _loop_bodies(outer))
    values = (x for body in inner for s in all_steps(body) for x in (*s.invars, *s.outvars))
    return all(getattr(x.aval, "size", 0) <= LARGEST_ARRAY for x in values)


def _loop_bodies(program: Jaxpr) -> list[Jaxpr]:
    return [s.params["body_jaxpr"].jaxpr for s in all_steps(program) if s.primitive.name == "while"]


def _needs_runtime(run: Callable[[Array], Any], packed: Array) -> bool:
    lowered = jax.jit(run).lower(jax.ShapeDtypeStruct(packed.shape, packed.dtype))
    return bool(_NEEDS_RUNTIME.search(lowered.as_text()))


def _pack(values: Sequence[Any]) -> tuple[Array, Callable[[Array], list[Any]]]:
    """The bytes of the traced values, and the way from them back to all the values."""
    arrays = {i: x for i, x in enumerate(values) if not is_concrete(x)}
    keys = {i for i, x in arrays.items() if jnp.issubdtype(x.dtype, jax.dtypes.prng_key)}
    arrays |= {i: jax.random.key_data(arrays[i]) for i in keys}
    packed, unravel = ravel_pytree({i: x.ravel().view(jnp.uint8) for i, x in arrays.items()})

    def unpack(packed: Array) -> list[Any]:
        restored = list(values)
        for i, part in unravel(packed).items():
            x = part.view(arrays[i].dtype).reshape(arrays[i].shape)
            if i in keys:
                x = jax.random.wrap_key_data(x, impl=jax.random.key_impl(values[i]))
            restored[i] = x
        return restored

    return packed, unpack
