"""Chains that the host drives through short compiled blocks, on all cores or in lanes."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._compile import (
    Staged,
    as_one_kernel,
    compile_in,
    compiled,
    in_this_context,
    release_freed_memory,
)
from .._types import Draws, Numeric, PyTree
from .lanes import run_lane
from .metric import Spread, diagonal_metrics
from .schedule import ESTIMATES, Update, move, restart
from .target import Target
from .transition import Chain, Limits, Record, Run, Tuning, new_chains, run_chain, step_size_from

BLOCK = 25
"""The most draws in one call of compiled code."""

MAX_TREE_DEPTH = 10
"""NumPyro's and Stan's default."""

TARGET_ACCEPT_PROB = 0.8

CALL_SECONDS = 0.25
"""Compiled code cannot be interrupted, so a call gets about this much time in gradients."""


class Block(NamedTuple):
    """New draws of all chains, with the axes (chains, draws) first. `sites` may be empty."""

    records: Record
    sites: Draws


class Driver:
    """Holds the chains, their coordinates and their metric. Use it in a `with` block.

    How the draws are split among threads and calls changes none of them.
    """

    def __init__(self, target: Target, seed: np.random.SeedSequence, num_chains: int) -> None:
        self.target, self.information = target, target.blank
        self.metric = diagonal_metrics(np.tile(target.first_scale, (num_chains, 1)))
        keys = seed.generate_state(2 * num_chains).reshape(num_chains, 2)
        self.chains = new_chains(keys, target.size, target.dtype)
        self.vectorize = is_accelerated()
        self.pool = ThreadPoolExecutor(max(3, min(num_chains, 2 * (os.cpu_count() or 1))))
        self._stopping, self._budget = threading.Event(), 1

    def __enter__(self) -> Driver:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self.pool.shutdown(cancel_futures=True)
        release_freed_memory()

    def compile(self, measures: bool = True) -> Staged:
        """Start on all programs, the longest first, and return the traced potential.

        Without `measures`, the coordinates cannot be updated.
        """
        target, blank = self.target, self.target.blank
        potential = Staged(target.potential, blank, target.point)
        self._data = jax.device_put(potential.constants)
        limits, runner = Limits(BLOCK, MAX_TREE_DEPTH), run_lane if self.vectorize else run_chain

        def advance(data: PyTree, information: PyTree, *rows: PyTree) -> Run:
            def run(chain: Chain, tuning: Tuning, count: Array, budget: Array) -> Run:
                return runner(energy, chain, tuning, count, budget, limits)

            energy = potential.given(data, information)
            return jax.vmap(run)(*rows) if self.vectorize else as_one_kernel(lambda: run(*rows))

        chains, tuning = self._groups(MAX_TREE_DEPTH, True)[0]
        rows = chains, tuning, chains.iteration, chains.iteration
        self._advance = compile_in(self.pool, advance, self._data, blank, *rows)

        describe = Staged(target.describe, blank, blank, target.point)
        self._describe_data, self.site_shapes = (
            jax.device_put(describe.constants),
            describe.outputs[0],
        )

        def describe_rows(data: PyTree, old: PyTree, new: PyTree, points: Array) -> PyTree:
            return lax.map(describe.given(data, old, new), points)

        points = jax.ShapeDtypeStruct((BLOCK, target.size), target.dtype)
        examples = self._describe_data, blank, blank, points
        self._describe = compile_in(self.pool, describe_rows, *examples)
        if blank and measures:
            means = {name: self.site_shapes[name] for name in blank}
            self._measure = compiled(self.pool, target.measure, target.point, means)
        return potential

    def _groups(self, max_depth: int, adapts: bool) -> list[tuple[Chain, Tuning]]:
        """The chains as the compiled block takes them: all at once, or one at a time."""
        each = partial(np.full, len(self.chains.key))
        accept = each(TARGET_ACCEPT_PROB, self.target.dtype)
        both = self.chains, Tuning(self.metric, each(max_depth, np.int32), accept, each(adapts))
        return [both] if self.vectorize else [_row(both, i) for i in range(len(accept))]

    def advance(self, count: int, max_depth: int = MAX_TREE_DEPTH, keep: bool = False) -> Block:
        """`count` draws from each chain. With `keep`, nothing adapts and the sites come too."""
        run = partial(self._advance.result(), self._data, jax.device_put(self.information))
        work = in_this_context(partial(self._advance_group, run, count, keep))
        jobs = [self.pool.submit(work, group) for group in self._groups(max_depth, not keep)]
        # On Windows, and in some notebooks, Ctrl-C cannot break into a wait that has no end.
        while futures.wait(jobs, CALL_SECONDS).not_done:
            pass
        done = [x for job in jobs for x in job.result()]
        self.chains = _stack([chain for chain, _ in done])
        if self.chains.has_given_up.any():
            raise NoFiniteStart
        return _stack([block for _, block in done])

    def _advance_group(
        self, run: Callable[..., Run], count: int, keep: bool, group: tuple[Chain, Tuning]
    ) -> list[tuple[Chain, Block]]:
        chains, tuning = group
        left = np.full_like(chains.iteration, count)
        lanes = list(np.ndindex(left.shape))
        pieces: list[list[Record]] = [[] for _ in lanes]
        while left.any() and not chains.has_given_up.any() and not self._stopping.is_set():
            began = time.perf_counter()
            done = run(chains, tuning, np.minimum(left, BLOCK), np.full_like(left, self._budget))
            done = jax.tree.map(np.asarray, done)
            speed = done.num_gradients.max() / (time.perf_counter() - began)
            self._budget = int(np.clip(CALL_SECONDS * speed, 1, BLOCK * 2**MAX_TREE_DEPTH))
            chains, left = done.chain, left - done.num_draws
            for lane, piece in zip(lanes, pieces, strict=True):
                piece.append(_row(done.records, (*lane, slice(done.num_draws[lane]))))
        if self._stopping.is_set():
            return []
        records = [jax.tree.map(lambda *x: np.concatenate(x), *piece) for piece in pieces]
        return [
            (_row(chains, lane), Block(r, self.describe(r.position)[0] if keep else {}))
            for lane, r in zip(lanes, records, strict=True)
        ]

    def describe(self, points: np.ndarray, other: PyTree = None) -> tuple[Draws, np.ndarray]:
        """The sites at each point, and the points in the `other` coordinates."""
        other = self.information if other is None else other
        run = partial(self._describe.result(), self._describe_data, self.information, other)
        padded = np.pad(points, [(0, BLOCK - (len(points) - 1) % BLOCK - 1), (0, 0)], "edge")
        parts = [run(rows) for rows in np.split(padded, len(padded) // BLOCK)]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *parts)

    def update(self, update: Update, records: Record) -> None:
        """End a window of warm-up, whose draws are `records`."""
        self.chains = restart(self.chains, update)
        length = records.position.shape[1]
        if update == Update.COORDINATES:
            self._fit_coordinates(records.position[:, length // 2 :].reshape(-1, self.target.size))
        elif update in ESTIMATES and self.target.size:
            self._estimate(update, records.position, records.gradient)

    def _estimate(self, update: Update, *rows: Numeric) -> None:
        positions, gradients = (x.reshape(len(self.chains.key), -1, self.target.size) for x in rows)
        spread = Spread(positions.astype(float), gradients.astype(float), positions.shape[1])
        # The last digits of NumPy's linear algebra depend on the number of its threads.
        self.metric = jax.tree.map(
            lambda x: x.astype(np.float32).astype(self.target.dtype),
            ESTIMATES[update](spread, self.metric),
        )

    def _fit_coordinates(self, points: np.ndarray) -> None:
        sites = self.describe(points)[0]
        means = {name: sites[name].mean(0) for name in self.information}
        new = jax.device_get(self._measure(points.mean(0), means))
        moved = self.describe(self.chains.position, new)[1]
        # Any information gives the exact posterior, so a failed measurement only costs speed.
        if all(np.isfinite(x).all() for x in jax.tree.leaves((new, moved))):
            self.chains, self.metric = move(self.chains, moved, self.metric, self.target)
            self.information = new

    def start_from(self, points: np.ndarray) -> bool:
        """Take the chains' starts and their metric from points that are about posterior draws.

        It is false if the density is not finite at one of them.
        """
        run, size = (
            partial(self._advance.result(), self._data, self.information),
            len(self.chains.key),
        )
        unknown = np.full_like(self.chains.energy, np.inf)
        ready = self.chains._replace(energy=unknown, failed_starts=0 * self.chains.failed_starts)
        gradients = []
        for rows in np.split(points[: len(points) // size * size], len(points) // size):
            # A budget of one gradient computes the energy, and stops before the first draw.
            self.chains, visited = ready._replace(position=rows), []
            for chains, tuning in self._groups(1, False):
                one = np.ones_like(chains.iteration)
                visited.append(run(chains, tuning, one, one).chain)
            self.chains = jax.device_get(visited[0]) if self.vectorize else _stack(visited)
            if not np.isfinite(self.chains.energy).all():
                return False
            gradients.append(self.chains.gradient)
        self._estimate(Update.LOW_RANK, points[: size * len(gradients)], np.concatenate(gradients))
        return True

    def scale_step_size(self, factor: float) -> None:
        log_step = self.chains.step_size.current + math.log(factor)
        self.chains = self.chains._replace(step_size=step_size_from(log_step))


class NoFiniteStart(Exception):
    """A chain found no point with a finite log density and gradient."""


def is_accelerated() -> bool:
    return jax.default_backend() != "cpu"


def _row(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x[index]), tree)


def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *x: np.stack(x), *trees)
