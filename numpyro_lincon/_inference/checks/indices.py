"""Refuse an index that JAX would clamp without a word."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify

from ..._base.input import listing
from ..._base.tracing import Staged, all_steps, compile_in, inner_programs
from ..._base.types import PyTree, Shape
from .ranges import IndexOutOfRange


def _clamps(step: Any) -> bool:
    """Whether this is plain indexing. Who asks for mode="clip" or "fill" means it."""
    if step.primitive.name == "gather":
        return step.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return step.primitive.name == "dynamic_slice"


def _indexed_shapes(step: Any) -> list[Shape]:
    steps = [step, *(s for program in inner_programs(step) for s in all_steps(program))]
    return [s.invars[0].aval.shape for s in steps if _clamps(s)]


def check_indices(function: Staged, inputs: PyTree, sites: Mapping[str, Shape]) -> None:
    """Raise if the model indexes out of range, which JAX would clamp without a word."""
    steps = [step for step in function.steps if _indexed_shapes(step)]
    if not steps:
        return

    def errors(*inputs: PyTree) -> list[checkify.Error]:
        calls = function.calls(steps, *inputs)
        return [checkify.checkify(call, checkify.index_checks)()[0] for call in calls]

    def flags(*inputs: PyTree) -> Array:
        leaves = jax.tree.leaves(errors(*inputs))
        return jnp.array([False, *(x for x in leaves if x.dtype == bool)])

    inputs = function.constants, *inputs
    with ThreadPoolExecutor(1) as pool:
        if not np.asarray(
            compile_in(pool, flags, *inputs, known_by=function).result()(*inputs)
        ).any():
            return
    for step, error in zip(steps, jax.jit(errors)(*inputs), strict=True):
        message = (error.get() or "").strip()
        for shape in _indexed_shapes(step):
            if f"shape {shape}" in message:
                suspects = [name for name, found in sites.items() if found == shape]
                raise IndexOutOfRange(
                    f"The model has {message} JAX would silently use the nearest entry. "
                    + (f"The sites of that shape are {listing(suspects)}. " if suspects else "")
                    + "Count codes from 0, as lc.Factor does. To predict new levels, pass `extend`."
                )
