"""Chains that the host drives through short compiled runs, on all cores or in lanes."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from ..._base.threads import core_count, results_of
from ..._base.tracing import (
    MANY_ROWS,
    Staged,
    as_one_kernel,
    compile_in,
    compiled,
    in_this_context,
    release_freed_memory,
    with_cheap_sums,
)
from ..._base.types import Draws, Numeric, PyTree
from ..coordinates import (
    Coordinates,
    Evaluated,
    Latents,
    Refit,
    Target,
    disagreements,
    lines_through,
    with_other_last_digits,
)
from .lanes import run_lane
from .metric import Metric, Spread, diagonal_metrics
from .schedule import MAX_TREE_DEPTH, Update
from .search import Search
from .transition import ChainInputs, Record, Run, StepSize, read_rows, run_chain, step_size_from
from .tree import Point, Potential
from .warm_up import ESTIMATES, Chains, first_chains, in_new_coordinates, latents_to_refit, regroup

MOST_ROWS, LEAST_ROWS, RUN_ENTRIES = 100, 25, 2**19
"""One call of compiled code makes up to 100 draws, and as few as 25 if they are large."""

TARGET_ACCEPT_PROB = 0.8

CALL_SECONDS = 0.25
"""Compiled code cannot be interrupted, so a call gets about this much time in gradients."""


class DrawSegment(NamedTuple):
    """New draws of all chains, with the axes (chains, draws) first. `sites` may be empty."""

    records: Record
    sites: Draws


class Driver:
    """Holds the chains, their coordinates and their metric. Use it in a `with` block.

    How the draws are split among threads and calls changes none of them.

    Attributes:
        chains: their state, once `start` has found them one.
        refit: the latest measurement of the likelihood.
    """

    chains: Chains = None  # type: ignore[assignment]
    refit: Refit

    def __init__(self, target: Target, seed: np.random.SeedSequence, num_chains: int) -> None:
        self.target, self.num_chains, self.vectorize = target, num_chains, is_accelerated()
        self.rng, *self._rngs = map(np.random.default_rng, seed.spawn(1 + num_chains))
        self.pool = ThreadPoolExecutor(max(3, min(num_chains, 2 * core_count())))
        state = target.first_state
        self._first_state = None if state is None else np.tile(state, (num_chains, 1))
        self._rows = int(np.clip(RUN_ENTRIES // self._num_normals, LEAST_ROWS, MOST_ROWS))
        self._stopping, self._budget = threading.Event(), 1

    def __enter__(self) -> Driver:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self.pool.shutdown(cancel_futures=True)
        release_freed_memory()

    def compile(self) -> None:
        """Start on all programs, the longest first."""
        target, blank = self.target, self.target.blank
        zeros = np.zeros((self.num_chains, target.size), target.dtype)
        metric = diagonal_metrics(zeros + 1)
        inputs = self._groups(self._inputs(zeros, step_size_from(zeros[:, 0]), metric))[0]
        self._run = self._compile_run(inputs)

        noise = np.zeros((self._rows, target.noise_size), target.dtype)
        postprocess = Staged(
            target.postprocess, blank, target.point, noise[0], lifts_numbers=target.has_numbers
        )
        self._postprocess_data = jax.device_put(postprocess.constants)

        def postprocess_rows(data: PyTree, coordinates: Coordinates, *rows: Numeric) -> PyTree:
            postprocess_one = postprocess.given(data, coordinates)
            return lax.map(lambda row: postprocess_one(*row), rows)

        points = jax.ShapeDtypeStruct((self._rows, target.size), target.dtype)
        centre = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), postprocess.outputs[1])
        self._no_latents = centre, _stack([centre] * self.num_chains)
        is_light = target.is_light
        examples: PyTree = *self._no_latents, np.True_
        self._refit = compiled(
            self.pool,
            target.refit,
            *examples,
            lifts_numbers=target.has_numbers,
            is_light=is_light or target.is_plain,
            runs_seldom=not target.is_plain,
        )
        examples = self._postprocess_data, blank, points, noise
        self._postprocess = compile_in(self.pool, postprocess_rows, *examples, is_light=is_light)
        # The density of a million counts takes longer to run unoptimized than to optimize.
        is_light = not target.has_stand_in
        self._model_at = compiled(
            self.pool, target.model_at, centre, lifts_numbers=target.has_numbers, is_light=is_light
        )

    @cached_property
    def _potential(self) -> Staged:
        return self.target.staged_potential()

    @cached_property
    def _data(self) -> PyTree:
        return jax.device_put(self._potential.constants)

    @property
    def _num_normals(self) -> int:
        """How many standard normals a draw takes."""
        return self.target.size

    def compile_on_potential(
        self, function: Callable[..., PyTree], *examples: PyTree, is_light: bool = False
    ) -> Callable[..., PyTree]:
        """Start to compile `function(potential, *args)`, as NUTS and the guide both do.

        The result takes the coordinates in place of the potential, and waits until it is ready.
        """
        target = self.target
        is_long = target.traced.num_observations > MANY_ROWS
        has_cheap_sums = is_long and not self.vectorize and not target.is_plain

        def program(data: PyTree, coordinates: Coordinates, *args: PyTree) -> PyTree:
            potential = self._potential.given(data, coordinates)
            return function(with_cheap_sums(potential) if has_cheap_sums else potential, *args)

        examples = self._data, target.blank, *examples
        compiled = compile_in(self.pool, program, *examples, is_light=is_light)
        return lambda *args: compiled.result()(self._data, *args)

    def _compile_run(self, example: ChainInputs) -> Callable[[Coordinates, ChainInputs], Run]:
        if self.target.has_stand_in:
            return self._corrected_run(example)

        def run(potential: Potential, inputs: ChainInputs) -> Run:
            if self.vectorize:
                return jax.vmap(lambda own: run_lane(potential, own, MAX_TREE_DEPTH))(inputs)
            chain = partial(run_chain, potential, inputs, MAX_TREE_DEPTH)
            return chain() if self.target.is_plain else as_one_kernel(chain)

        return self.compile_on_potential(run, example)

    def _corrected_run(self, example: ChainInputs) -> Callable[[Coordinates, ChainInputs], Run]:
        """Chains on a stand-in. They keep in step, so that they read the rows together."""
        target = self.target
        remainder = Staged(
            target.remainder, target.blank, target.point, lifts_numbers=target.has_numbers
        )
        rows = jax.device_put(remainder.constants)

        def run(potential: Potential, rows: PyTree, at: Coordinates, inputs: ChainInputs) -> Run:
            def chain(own: ChainInputs) -> Run:
                return run_chain(potential, own, MAX_TREE_DEPTH, partial(remainder, rows, at))

            return jax.vmap(chain)(inputs) if self.vectorize else chain(inputs)

        program = self.compile_on_potential(run, rows, target.blank, example)
        return lambda coordinates, inputs: program(coordinates, rows, coordinates, inputs)

    def _inputs(self, starts: np.ndarray, step_size: StepSize, metric: Metric) -> ChainInputs:
        """For all chains, the inputs that only compute the potential."""
        each = partial(np.full, self.num_chains)
        return ChainInputs(
            start=starts,
            step_size=step_size,
            metric=metric,
            momenta=np.zeros((self.num_chains, self._rows, self._num_normals), self.target.dtype),
            seeds=np.zeros((self.num_chains, self._rows), np.uint32),
            count=each(0, np.int32),
            budget=each(1, np.int32),
            max_depth=each(1, np.int32),
            target_accept_prob=each(TARGET_ACCEPT_PROB, self.target.dtype),
            adapts_step_size=each(False),
            state=self.chains.state if self.chains else self._first_state,
        )

    def _groups(self, inputs: ChainInputs) -> list[ChainInputs]:
        """The inputs as the compiled run takes them: for all chains at once, or one at a time."""
        return [inputs] if self.vectorize else [_row(inputs, i) for i in range(self.num_chains)]

    def start(self) -> bool:
        """Measure the likelihood at the priors' centre, and look for starts around it."""
        self.refit = jax.device_get(self._refit(*self._no_latents, np.True_))
        self.chains = first_chains(self.refit)._replace(state=self._first_state)
        search = Search.first(self.refit)
        while not search.is_over:
            noise = self.rng.normal(size=search.positions.shape)
            search = search.after(self.evaluate(search.positions)[0], noise)
        self.chains = self.chains._replace(positions=search.positions)
        return bool(search.is_settled.any())

    def _inputs_at(self, points: np.ndarray) -> ChainInputs:
        """The inputs that put each chain at one of these points."""
        metric = diagonal_metrics(np.ones_like(points))._replace(centre=points)
        return self._inputs(np.zeros_like(points), self.chains.step_size, metric)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The potential and its gradient at each point. The first is inf unless both are finite."""
        run, found = partial(self._run, self.chains.coordinates), []
        for rows in in_blocks(points, self.num_chains):
            inputs = self._inputs_at(rows)
            found += [np.atleast_2d(run(group).point) for group in self._groups(inputs)]
        point = Point.of(np.concatenate(found)[: len(points)])
        return point.potential, point.gradient

    def advance(
        self, count: int, max_depth: int = MAX_TREE_DEPTH, keep: bool = False
    ) -> DrawSegment:
        """`count` draws from each chain. With `keep`, nothing adapts and the sites come too."""
        chains, own = self.chains, range(self.num_chains)
        metrics = [_row(chains.metric, i).centred_on(chains.positions[i]) for i in own]
        starts = np.stack([metrics[i].whitened(chains.positions[i]) for i in own])
        inputs = self._inputs(starts, chains.step_size, _stack(metrics))
        inputs = inputs._replace(
            count=inputs.count + count,
            max_depth=np.full_like(inputs.max_depth, max_depth),
            adapts_step_size=np.full(self.num_chains, not keep),
        )
        if self.target.has_stand_in:
            self._budget = 1  # A kept draw reads all the rows, so warm-up's speed is no guide.
        rngs = [self._rngs] if self.vectorize else [[rng] for rng in self._rngs]
        work = in_this_context(
            partial(self._advance_group, jax.device_put(chains.coordinates), keep)
        )
        jobs = [
            self.pool.submit(work, *each) for each in zip(self._groups(inputs), rngs, strict=True)
        ]
        step_size, state, block = _stack([x for own in results_of(jobs) for x in own])
        self.chains = chains._replace(
            positions=block.records.position[:, -1], step_size=step_size, state=state
        )
        return block

    def _advance_group(
        self,
        coordinates: Coordinates,
        keep: bool,
        inputs: ChainInputs,
        rngs: list[np.random.Generator],
    ) -> list[tuple[StepSize, Numeric, DrawSegment]]:
        run, target = partial(self._run, coordinates), self.target
        lanes, count = list(np.ndindex(inputs.count.shape)), int(inputs.count.max())
        momenta = [rng.standard_normal((count, self._num_normals), target.dtype) for rng in rngs]
        seeds = [rng.integers(2**32, size=count, dtype=np.uint32) for rng in rngs]
        rows: list[list[np.ndarray]] = [[] for _ in lanes]
        made = np.zeros_like(inputs.count)
        while (made < count).any():
            if self._stopping.is_set():
                return []
            for i, lane in enumerate(lanes):
                ahead = slice(made[lane], made[lane] + self._rows)
                inputs.momenta[lane][: len(seeds[i][ahead])] = momenta[i][ahead]
                inputs.seeds[lane][: len(seeds[i][ahead])] = seeds[i][ahead]
            began, budget = time.perf_counter(), np.full_like(made, self._budget)
            inputs = inputs._replace(count=np.minimum(count - made, self._rows), budget=budget)
            done = jax.tree.map(np.asarray, run(inputs))
            speed = (done.num_gradients.max() + 1) / (time.perf_counter() - began)
            self._budget = int(np.clip(CALL_SECONDS * speed, 1, self._rows * 2**MAX_TREE_DEPTH))
            point = Point.of(done.point)
            for lane, own in zip(lanes, rows, strict=True):
                own.append(done.rows[lane][: done.num_draws[lane]])
                if not np.isfinite(point.potential[lane]):
                    still = _standing_still(_row(point, lane), _row(inputs.state, lane))
                    own.append(np.tile(still, (count - sum(map(len, own)), 1)))
            made = np.reshape([sum(map(len, own)) for own in rows], made.shape).astype(made.dtype)
            step_size = StepSize(*np.moveaxis(done.step_size, -1, 0))
            inputs = inputs._replace(start=point.position, step_size=step_size)
            if inputs.state is not None:
                last = [next(x for x in reversed(own) if len(x))[-1] for own in rows]
                inputs = inputs._replace(state=self._states_in(np.reshape(last, (*made.shape, -1))))
        found = []
        for lane, own, rng in zip(lanes, rows, rngs, strict=True):
            whole = np.concatenate(own)
            with np.errstate(all="ignore"):
                records = read_rows(whole, _row(inputs.metric, lane))
            if keep and inputs.state is not None:
                sites = self._postprocess_given(records.position, self._states_in(whole))[0]
            else:
                sites = self.postprocess(records.position, rng)[0] if keep else {}
            step_size, state = _row((inputs.step_size, inputs.state), lane)
            found.append((step_size, state, DrawSegment(records, sites)))
        return found

    def _states_in(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., -self.target.noise_size :]

    def postprocess(self, points: np.ndarray, rng: np.random.Generator) -> tuple[Draws, Latents]:
        """The sites at each point, and its latents. `rng` draws what was integrated out."""
        shape = len(points) + -len(points) % self._rows, self.target.noise_size
        return self._postprocess_given(points, rng.standard_normal(shape, self.target.dtype))

    def _postprocess_given(self, points: np.ndarray, noise: np.ndarray) -> tuple[Draws, Latents]:
        run = partial(self._postprocess.result(), self._postprocess_data, self.chains.coordinates)
        parts = map(run, in_blocks(points, self._rows), in_blocks(noise, self._rows))
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *parts)

    def disagreements(self, positions: np.ndarray) -> list[str]:
        """The sites that are not the model's at a few `positions`, with "" for the density."""
        sampled, latents = self._sampled_at(*lines_through(self.target, positions))
        nudged = with_other_last_digits(latents)
        # One point at a time keeps the memory that of one pass through the rows.
        rows = [jax.device_get(self._model_at(_row(nudged, i))) for i in range(len(latents.x))]
        found = disagreements(sampled, latents, Evaluated(*_stack(rows)))
        return [name for name, differs in found.items() if differs]

    def _sampled_at(self, points: np.ndarray, noise: np.ndarray) -> tuple[Evaluated, Latents]:
        sites, latents = self._postprocess_given(points, noise)
        return Evaluated(potential=self.evaluate(points)[0], sites=sites), latents

    def update(self, update: Update, records: Record) -> None:
        """End a window of warm-up, whose draws are `records`."""
        spread = Spread(records.position, records.gradient, records.position.shape[1])
        self.chains, spread = regroup(self.chains, spread, records.potential, update)
        if update == Update.COORDINATES:
            latents = latents_to_refit(
                self.chains, spread, lambda x: self.postprocess(x, self.rng)[1]
            )
            refit = jax.device_get(self._refit(*latents, np.False_))
            self.chains = in_new_coordinates(self.chains, refit, self.target)
            self.refit = refit if refit.is_finite else self.refit
        elif update in ESTIMATES:
            self.estimate(update, spread.positions, spread.gradients)

    def estimate(self, update: Update, positions: np.ndarray, gradients: np.ndarray) -> None:
        """Take the metric from points and their gradients, of shape (chains, draws, size)."""
        spread = Spread(positions.astype(float), gradients.astype(float), positions.shape[1])
        # The last digits of NumPy's linear algebra depend on the number of its threads.
        metric = jax.tree.map(
            lambda x: x.astype(np.float32).astype(self.target.dtype),
            self._estimated(update, spread),
        )
        self.chains = self.chains._replace(metric=metric)

    def _estimated(self, update: Update, spread: Spread) -> Metric:
        return ESTIMATES[update](spread, self.chains.metric)

    def scale_step_size(self, factor: float) -> None:
        log_step = self.chains.step_size.current + math.log(factor)
        self.chains = self.chains._replace(step_size=step_size_from(log_step))


def is_accelerated() -> bool:
    return jax.default_backend() != "cpu"


def _standing_still(point: Point, state: np.ndarray | None) -> np.ndarray:
    """A divergent draw, for a chain that rounding has put just where its density is not finite."""
    numbers = [point.potential, point.potential, 0, 0, 0, 0, 1]
    parts = [point.position, point.gradient, numbers, [] if state is None else state]
    return np.concatenate(parts, dtype=point.position.dtype)


def in_blocks(points: np.ndarray, size: int) -> list[np.ndarray]:
    """Blocks of equal size, the last of which repeats its last row."""
    padded = np.concatenate([points, np.repeat(points[-1:], -len(points) % size, 0)])
    return np.split(padded, len(padded) // size)


def _row(tree: PyTree, index: Numeric) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x[index]), tree)


def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *x: np.stack(x), *trees)
