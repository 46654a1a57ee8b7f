"""Split R fits into chunks, run those that no checkpoint holds, and gather the outputs."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from .._checks import as_count
from .._types import PyTree
from .checkpoint import Checkpoint
from .devices import ChunkRunner, from_first_process
from .identity import Fingerprints, describe

Fit = Callable[[Array, Any], Any]

CHUNK_BYTES = 2**28
"""The default chunk keeps a device's draws below about this size."""

CPU_CHUNK, ACCELERATOR_CHUNK = 16, 1024


@dataclass(frozen=True)
class Plan:
    """How to run a batch. None of it changes a fit's random key."""

    chunk_size: int | None
    checkpoint: str | os.PathLike[str] | None
    progress_bar: bool
    vectorize: bool | None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            as_count("chunk_size", self.chunk_size)

    @property
    def is_vectorized(self) -> bool:
        """On a CPU, vmapped NUTS waits for its slowest lane and gains nothing in return."""
        return jax.default_backend() != "cpu" if self.vectorize is None else self.vectorize

    def rows(self, total: int, bytes_per_fit: int) -> int:
        """The fits in a chunk: a multiple of the devices, and even enough to waste few."""
        devices = jax.device_count()
        if self.chunk_size is not None:
            return devices * math.ceil(min(self.chunk_size, total) / devices)
        most = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
        most = devices * max(1, min(most, CHUNK_BYTES // bytes_per_fit))
        return devices * math.ceil(total / math.ceil(total / most) / devices)


def key_data(rng_key: Any) -> tuple[np.ndarray, Any]:
    """A key of either style as plain numbers, and its generator."""
    try:
        key = jax.random.fold_in(rng_key, 0)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`rng_key` must be one JAX key, but got {rng_key!r:.80}. Pass jax.random.key(0)."
        ) from error
    return np.asarray(jax.random.key_data(rng_key)), jax.random.key_impl(key)


def run_batch(
    rng_key: Array,
    fit: Fit,
    batched: PyTree,
    plan: Plan,
    bytes_per_fit: int,
    identify: Callable[[], tuple[dict[str, Any], Fingerprints]] | None = None,
) -> Any:
    """`fit(fold_in(rng_key, i), row i of batched)` for every i, stacked as NumPy arrays."""
    numbers, generator = key_data(rng_key)
    total = len(jax.tree.leaves(batched)[0])
    size = plan.rows(total, bytes_per_fit)

    def fit_row(index: Array, row: Any) -> Any:
        key = jax.random.wrap_key_data(jnp.asarray(numbers), impl=generator)
        return fit(jax.random.fold_in(key, index), row)

    def chunk(start: int, stop: int) -> tuple[np.ndarray, Any]:
        index = np.minimum(np.arange(start, start + size, dtype=np.int32), stop - 1)
        return index, jax.tree.map(lambda x: x[index], batched)

    runner = ChunkRunner(fit_row, plan.is_vectorized, *chunk(0, total))
    leaves, structure = jax.tree.flatten_with_path(runner.outputs)
    outputs = {_member(path): np.zeros((total, *x.shape[1:]), x.dtype) for path, x in leaves}
    done, store = np.zeros(total, bool), None
    if plan.checkpoint is not None and identify is not None:
        identity, probes = identify()
        identity |= {"key": [str(generator), *numbers.tolist()], "batched": describe(batched)}
        store, done, outputs = _resume(plan.checkpoint, identity, probes, outputs)
    hidden = not plan.progress_bar or jax.process_index() > 0
    with tqdm(total=total, initial=int(done.sum()), unit="fit", disable=hidden) as bar:
        for start, stop in _missing(done, size):
            values = jax.tree.leaves(runner(*chunk(start, stop)))
            for array, value in zip(outputs.values(), values, strict=True):
                array[start:stop] = value[: stop - start]
            if store is not None:
                store.save(start, stop, {name: x[start:stop] for name, x in outputs.items()})
            bar.update(stop - start)
    return jax.tree.unflatten(structure, list(outputs.values()))


def _member(path: Any) -> str:
    """A name in a chunk's archive, safe whatever characters the site names hold."""
    parts = (getattr(p, "key", getattr(p, "idx", getattr(p, "name", p))) for p in path)
    return "/".join(quote(str(part), safe="") for part in parts)


def _missing(done: np.ndarray, size: int) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(np.concatenate([[True], done, [True]])))
    runs = edges.reshape(-1, 2).tolist()
    return [(i, min(i + size, stop)) for start, stop in runs for i in range(start, stop, size)]


def _resume(
    folder: Any, identity: dict[str, Any], probes: Fingerprints, outputs: dict[str, np.ndarray]
) -> tuple[Checkpoint | None, np.ndarray, dict[str, np.ndarray]]:
    """Only process 0 touches the folder, so the others need no shared disk."""
    layout = {name: [x.dtype.name, *x.shape] for name, x in outputs.items()}
    done, store, failure = np.zeros(len(next(iter(outputs.values()))), bool), None, None
    if jax.process_index() == 0:
        try:
            store = Checkpoint(folder, {**identity, "outputs": layout}, probes)
            for start, stop, arrays in store.load():
                for name, array in outputs.items():
                    array[start:stop] = arrays[name]
                done[start:stop] = True
        except (ValueError, OSError) as error:
            failure = error
    if from_first_process(np.array(failure is not None)):
        raise failure or ValueError(
            f"Process 0 could not use `checkpoint` {folder}; see its error."
        )
    done, values = from_first_process((done, list(outputs.values())))
    return store, done, dict(zip(outputs, values, strict=True))
