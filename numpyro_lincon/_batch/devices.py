"""Run one function over the rows of a chunk, on every device of every process."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compile import compile_with, tuning_options
from .._types import PyTree
from .processes import gather

ROWS = PartitionSpec("fits")


def over_rows(fit: Callable[..., Any], vectorize: bool) -> Callable[..., Any]:
    """`fit` applied to the leading axis of its arguments, all at once or one row at a time."""
    if vectorize:
        return jax.vmap(fit)
    return lambda *rows: jax.lax.map(lambda row: fit(*row), rows)


class ChunkRunner:
    """From host arrays shaped like `rows`, which divide among the devices, to host arrays.

    Each device loops over its own rows, so none waits for another's slowest fit. Nothing is
    compiled before the first call.

    Attributes:
        outputs: the shapes and dtypes of what a call returns.
    """

    def __init__(self, fit: Callable[..., Any], vectorize: bool, *rows: PyTree) -> None:
        mesh = Mesh(np.array(jax.devices()), ("fits",))
        self._sharding = NamedSharding(mesh, ROWS)
        mapped = over_rows(fit, vectorize)
        sharded = jax.shard_map(mapped, mesh=mesh, in_specs=ROWS, out_specs=ROWS, check_vma=False)
        self._traced = jax.jit(sharded).trace(*jax.tree.map(self._place, rows))
        self.outputs = self._traced.out_info

    @cached_property
    def _run(self) -> Callable[..., Any]:
        return compile_with(self._traced.lower(), tuning_options(self._traced.jaxpr.jaxpr))

    def _place(self, array: np.ndarray) -> jax.Array:
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        return jax.make_array_from_callback(array.shape, self._sharding, array.__getitem__)

    def __call__(self, *rows: PyTree) -> PyTree:
        return gather(self._run(*jax.tree.map(self._place, rows)))
