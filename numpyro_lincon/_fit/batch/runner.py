"""Split R fits into chunks, run those that no checkpoint holds, and gather the outputs."""

from __future__ import annotations

import hashlib
import json
import math
import operator
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..._base.input import as_count, as_key
from ..._base.threads import core_count
from ..._base.types import PyTree
from ..._inference.coordinates import disagreements
from ..results import BAD_START, MISREAD, OK
from ..single import bar_options
from .checkpoint import VERSION, Checkpoint
from .devices import CoreRunner, DeviceRunner
from .identity import Identity, describe
from .processes import check_in, from_first_process

CHUNK_BYTES = 2**28
"""The default chunk keeps a device's draws below about this size."""

CPU_CHUNK, ACCELERATOR_CHUNK = 16, 1024
"""A CPU loops, so small chunks cost nothing and save often. An accelerator needs many lanes."""

COMPARISON = "comparison"
"""The diagnostic in which a fit hands over its density and the model's at a few draws. They are
compared here, since compiling that comparison would take a sixth of a small batch's time."""

ADDED_IN_VERSION = {
    "diagnostics/tail_ess": 2,
    "diagnostics/bfmi": 3,
    "diagnostics/max_tree_depth_share": 3,
    "diagnostics/misses_neck": 3,
    "diagnostics/rough": 3,
    "diagnostics/far_from_default_scale": 3,
    "diagnostics/plain": 4,
}
"""The outputs that older formats lack. They are NaN, or false, for the fits that those stored."""


@dataclass(frozen=True)
class Plan:
    """How to run a batch. None of it changes a fit's random key."""

    chunk_size: int | None
    checkpoint: str | os.PathLike[str] | None
    progress_bar: bool
    vectorize: bool | None
    tag: str | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            as_count("chunk_size", self.chunk_size)
        if not isinstance(self.tag, str | None):
            raise TypeError(f"`tag` is {self.tag!r:.80}. Pass a string, such as a version's name.")

    @property
    def is_vectorized(self) -> bool:
        """On a CPU, vmapped NUTS waits for its slowest lane and gains nothing in return."""
        return jax.default_backend() != "cpu" if self.vectorize is None else self.vectorize

    @property
    def uses_threads(self) -> bool:
        """JAX sees the cores of one machine as one device, so threads share its looped fits."""
        is_one_machine = jax.default_backend() == "cpu" and jax.process_count() == 1
        return is_one_machine and not self.is_vectorized

    def rows(self, total: int, bytes_per_fit: int) -> int:
        """The fits in a chunk: a multiple of the devices or cores, and even enough to waste few."""
        devices = 1 if self.uses_threads else jax.device_count()
        if self.chunk_size is not None:
            return devices * math.ceil(min(self.chunk_size, total) / devices)
        most = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
        workers = core_count() if self.uses_threads else devices
        most = max(workers, min(workers * most, devices * CHUNK_BYTES // bytes_per_fit))
        most -= most % workers
        return workers * math.ceil(total / math.ceil(total / most) / workers)


def run_batch(
    rng_key: Array,
    fit: Callable[[Array, PyTree, bool], PyTree],
    batched: PyTree,
    plan: Plan,
    bytes_per_fit: int,
    identify: Callable[[int], Identity] | None = None,
) -> PyTree:
    """Stack `fit(fold_in(rng_key, i), row i of batched, is_plain)` for every i, as NumPy arrays.

    A fit whose coordinates fail it is made again with `is_plain`, before its chunk is saved.
    """
    rng_key = as_key(rng_key)
    numbers, generator = np.asarray(jax.random.key_data(rng_key)), jax.random.key_impl(rng_key)
    total = len(jax.tree.leaves(batched)[0])
    size = plan.rows(total, bytes_per_fit)

    def chunk(index: np.ndarray) -> tuple[np.ndarray, PyTree]:
        return index.astype(np.int32), jax.tree.map(lambda x: x[index], batched)

    @cache
    def runner(is_plain: bool) -> CoreRunner | DeviceRunner:
        def fit_row(index: Array, row: PyTree) -> PyTree:
            key = jax.random.wrap_key_data(jnp.asarray(numbers), impl=generator)
            return fit(jax.random.fold_in(key, index), row, is_plain)

        if plan.uses_threads:
            return CoreRunner(fit_row, *chunk(np.arange(1)))
        return DeviceRunner(fit_row, plan.is_vectorized, size, *chunk(np.arange(1)))

    def run(index: np.ndarray, is_plain: bool) -> None:
        found, comparison = _set_apart(runner(is_plain)(*chunk(index)))
        for array, value in zip(outputs.values(), jax.tree.leaves(found), strict=True):
            array[index] = value[: len(index)]
        status = outputs["diagnostics/status"]
        for row, i in enumerate(index if comparison else ()):
            own = jax.tree.map(operator.itemgetter(row), comparison)
            if status[i] == OK and any(disagreements(*own).values()):
                status[i] = MISREAD

    leaves, structure = jax.tree.flatten_with_path(_set_apart(runner(False).outputs)[0])
    outputs = {_member(path): np.zeros((total, *x.shape[1:]), x.dtype) for path, x in leaves}
    done, store = np.zeros(total, bool), None

    def describe_run(version: int) -> dict[str, Any]:
        names = [n for n in outputs if version >= ADDED_IN_VERSION.get(n, 1)]
        return {
            "key": [str(generator), *numbers.tolist()],
            "batched": describe(batched, version),
            "outputs": {name: [outputs[name].dtype.name, *outputs[name].shape] for name in names},
            "tag": plan.tag,
        }

    def identify_run(version: int) -> Identity:
        identity = identify(version) if identify else Identity({}, {}, {})
        return identity._replace(settings={**identity.settings, **describe_run(version)})

    def run_digest() -> str:
        described = [identify_run(VERSION).settings, size, plan.checkpoint is None]
        return hashlib.sha256(json.dumps(described).encode()).hexdigest()

    check_in(run_digest)
    if plan.checkpoint is not None:
        # Only process 0 touches the folder, so the others need no shared disk.
        if jax.process_index() == 0:
            store = Checkpoint(plan.checkpoint, identify_run)
            _load(store, outputs, done)
        done, stored = from_first_process((done, list(outputs.values())))
        outputs = dict(zip(outputs, stored, strict=True))
    hidden = not plan.progress_bar or jax.process_index() > 0
    with tqdm(total=total, initial=int(done.sum()), unit="fit", **bar_options(not hidden)) as bar:
        for start, stop in _missing(done, size):
            run(np.arange(start, stop), is_plain=False)
            if again := [
                i for i in range(start, stop) if _needs_plain_coordinates(outputs, batched, i)
            ]:
                run(np.array(again), is_plain=True)
            if store is not None:
                store.save(start, stop, {name: x[start:stop] for name, x in outputs.items()})
            bar.update(stop - start)
    return jax.tree.unflatten(structure, list(outputs.values()))


def _set_apart(outputs: dict[str, Any]) -> tuple[dict[str, Any], PyTree]:
    """The outputs that are kept, and the comparison with the model if there is one."""
    diagnostics = dict(outputs["diagnostics"])
    comparison = diagnostics.pop(COMPARISON, None)
    return outputs | {"diagnostics": diagnostics}, comparison


def _needs_plain_coordinates(outputs: dict[str, np.ndarray], batched: PyTree, index: int) -> bool:
    """Whether a fit was not of the model, or found no start although its data are finite."""
    status = outputs["diagnostics/status"][index]
    if status not in (MISREAD, BAD_START) or outputs["diagnostics/plain"][index]:
        return False
    return status == MISREAD or all(np.isfinite(x[index]).all() for x in jax.tree.leaves(batched))


def _member(path: Any) -> str:
    """A name in a chunk's archive, safe whatever characters the site names hold."""
    parts = (getattr(p, "key", getattr(p, "idx", getattr(p, "name", p))) for p in path)
    return "/".join(quote(str(part), safe="") for part in parts)


def _missing(done: np.ndarray, size: int) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(np.concatenate([[True], done, [True]])))
    runs = edges.reshape(-1, 2).tolist()
    return [(i, min(i + size, stop)) for start, stop in runs for i in range(start, stop, size)]


def _load(store: Checkpoint, outputs: dict[str, np.ndarray], done: np.ndarray) -> None:
    for start, stop, arrays in store.load():
        for name, array in outputs.items():
            is_absent = name in ADDED_IN_VERSION and name not in arrays
            unknown = np.nan if array.dtype.kind == "f" else False
            array[start:stop] = unknown if is_absent else arrays[name]
        done[start:stop] = True
