"""Run one function over the rows of a chunk, on every core or on every device of every process."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._base.threads import core_count, results_of, tracing
from ..._base.tracing import Staged, compile_in, compile_with, in_this_context, tuning_options
from ..._base.types import PyTree
from .processes import gather

ROWS = PartitionSpec("fits")


def _taken(rows: PyTree, index: Any) -> PyTree:
    """Past the end, the last row is repeated."""

    def take(x: np.ndarray) -> np.ndarray:
        found = np.asarray(x[np.minimum(index, len(x) - 1)])
        return found.astype(jax.dtypes.canonicalize_dtype(x.dtype))

    return jax.tree.map(take, rows)


class CoreRunner:
    """From host arrays of rows to host arrays. Each core takes the next fit as soon as it is free.

    Nothing is compiled before the first call, nor if an earlier batch differed only in its key and
    arrays.

    Attributes:
        outputs: the shapes and dtypes of what a call returns, but for the length of the first axis.
    """

    def __init__(self, fit: Callable[..., Any], *rows: PyTree) -> None:
        self._examples = _taken(rows, 0)
        with tracing():
            self._staged = Staged(
                lambda *row: jax.tree.map(lambda x: x[None], fit(*row)), *self._examples
            )
        self.outputs = self._staged.outputs

    @cached_property
    def _run(self) -> Callable[..., Any]:
        data = jax.device_put(self._staged.constants)
        with ThreadPoolExecutor(1) as pool:
            program = compile_in(pool, self._staged, data, *self._examples).result()
        return lambda rows: jax.device_get(program(data, *rows))

    def __call__(self, *rows: PyTree) -> PyTree:
        run, count = in_this_context(self._run), len(jax.tree.leaves(rows)[0])
        pool = ThreadPoolExecutor(core_count())
        try:
            found = results_of([pool.submit(run, _taken(rows, i)) for i in range(count)])
        finally:
            pool.shutdown(cancel_futures=True)
        return jax.tree.map(lambda *x: np.concatenate(x), *found)


class DeviceRunner:
    """For vectorized fits, accelerators or several processes. `size` divides among the devices.

    Each device loops over its own rows, so none waits for another's slowest fit. A call returns
    `size` rows, however few it was given.
    """

    def __init__(self, fit: Callable[..., Any], vectorize: bool, size: int, *rows: PyTree) -> None:
        mesh = Mesh(np.array(jax.devices()), ("fits",))
        self._sharding, self._size = NamedSharding(mesh, ROWS), size

        def in_turn(*rows: PyTree) -> PyTree:
            return jax.lax.map(lambda row: fit(*row), rows)

        mapped = jax.vmap(fit) if vectorize else in_turn
        sharded = jax.shard_map(mapped, mesh=mesh, in_specs=ROWS, out_specs=ROWS, check_vma=False)
        with tracing():
            self._traced = jax.jit(sharded).trace(*self._placed(rows))
        self.outputs = self._traced.out_info

    @cached_property
    def _run(self) -> Callable[..., Any]:
        return compile_with(self._traced.lower(), tuning_options(self._traced.jaxpr.jaxpr))

    def _placed(self, rows: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, self._sharding, x.__getitem__),
            _taken(rows, np.arange(self._size)),
        )

    def __call__(self, *rows: PyTree) -> PyTree:
        return gather(self._run(*self._placed(rows)))
