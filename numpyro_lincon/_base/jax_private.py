"""Every use of a part of JAX that has no promise of stability.

tests/base/test_jax_private.py states what each is expected to do, so a new JAX fails there first.
"""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax._src import literals, xla_bridge
from jax._src.interpreters import pxla
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr

from .types import Numeric


def has_started_backend() -> bool:
    """Whether JAX has started its threads in this process."""
    return xla_bridge.backends_are_initialized()


def apply_step(step: Any, values: Sequence[Numeric]) -> list[Numeric]:
    """Run one equation of a jaxpr on `values`, as `jax.core.eval_jaxpr` does."""
    primitive, source = step.primitive, step.source_info
    if primitive.name.startswith("custom_"):
        # A custom derivative is Python that runs later, and may index these with a tracer.
        values = [jax.numpy.asarray(x) for x in values]
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), step.ctx.manager:
        found = primitive.bind(*values, **primitive.get_bind_params(step.params))
    return found if primitive.multiple_results else [found]


def without_refs(traced: Any) -> Any:
    """The same program, with a new array for each change to a `jax.new_ref` that it makes."""
    program = getattr(traced, "jaxpr", traced)
    made = (x for step in program.eqns if step.effects for x in step.outvars)
    if not any(map(_is_ref, made)) or any(map(_is_ref, program.invars)):
        return traced
    closed = traced if isinstance(traced, ClosedJaxpr) else ClosedJaxpr(traced, ())
    return pxla._discharge_internal_refs(closed)


def _is_ref(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def with_metadata(function: Callable[..., Any], **metadata: str) -> Callable[..., Any]:
    """Make `function` one call in XLA's program, which carries `metadata`. It needs JAX 0.10."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, **metadata)


def forget_conversions() -> None:
    """Make JAX convert NumPy arrays afresh, if it holds any for the precision that is not in force.

    JAX's table of conversions is in C++, and can be neither read nor emptied. An entry goes only
    with the last program that holds it. Clearing all programs would make the user's own compile
    again, so we first search for an entry that calls for it. Whatever the caller still refers to,
    such as a `Staged` function, keeps its own alive.
    """
    other_size = 4 if jax.enable_x64.value else 8
    found = [
        weakref.ref(x)
        for x in gc.get_objects()
        if type(x) is literals.TypedNdArray and x.ndim and x.itemsize == other_size
    ]
    for release in (gc.collect, jax.clear_caches, gc.collect):
        # Besides our weak reference, JAX has one for as long as the NumPy array exists.
        if not any(x() is not None and weakref.getweakrefcount(x()) > 1 for x in found):
            return
        release()
