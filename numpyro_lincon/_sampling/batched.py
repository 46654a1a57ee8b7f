"""Warm-up and sampling as one pure function, for the fits of a batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import choose
from .._compile import Staged, as_one_kernel
from .._coordinates import InformationBySite
from .._types import PyTree, Values
from .lanes import run_lane
from .metric import Metric, Spread, diagonal_metrics
from .schedule import ESTIMATES, Update, Window, move, restart, warm_up_windows
from .target import Target
from .transition import Chain, Limits, Run, Tuning, new_chains, run_chain

LONGEST_RUN = 250
"""Lanes wait for each other at the end of a run, which costs little once it is this long."""

CENTRE_DRAWS = 16
"""How many draws of a window give the mean at which curvature is measured."""

NO_BUDGET = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Settings:
    num_warmup: int
    num_samples: int
    num_chains: int
    adapt: bool | str
    target_accept_prob: float
    max_tree_depth: int


class Chains(NamedTuple):
    """The outcome. Arrays begin with the axes (chains, draws)."""

    samples: Values
    has_started: Array
    has_moved: Array
    divergences: Array
    num_steps: Array
    is_adapted: Array


class _State(NamedTuple):
    chains: Chain
    metric: Metric
    information: InformationBySite
    is_adapted: Array


def sample_traced(rng_key: Array, target: Target, settings: Settings, vectorize: bool) -> Chains:
    windows = warm_up_windows(settings.num_warmup, settings.max_tree_depth, bool(target.blank))
    longest = max((window.length for window in windows), default=1)
    length = max(longest, min(settings.num_samples, LONGEST_RUN))
    starts = [0] * len(windows) + list(range(0, settings.num_samples, length))
    windows += [
        Window(min(length, settings.num_samples - start), settings.max_tree_depth, Update.NOTHING)
        for start in starts[len(windows) :]
    ]
    potential = Staged(target.potential, target.blank, target.point)
    describe = Staged(target.describe, target.blank, target.blank, target.point)
    describe_point = partial(describe, describe.constants)
    limits = Limits(length, settings.max_tree_depth)

    def advance(state: _State, window: Window) -> Run:
        accept = jnp.asarray(settings.target_accept_prob, target.dtype)
        energy = potential.given(potential.constants, state.information)

        def run(row: tuple[Chain, Metric]) -> Run:
            chain, metric = row
            tuning = Tuning(metric, window.max_depth, accept, window.update != Update.NOTHING)
            runner = run_lane if vectorize else run_chain
            return runner(energy, chain, tuning, window.length, NO_BUDGET, limits)

        if vectorize:
            return jax.vmap(run)((state.chains, state.metric))
        return as_one_kernel(lambda: lax.map(run, (state.chains, state.metric)))

    def new_coordinates(state: _State, spread: Spread) -> _State:
        recent = spread.length - 1 - jnp.arange(CENTRE_DRAWS) * spread.length // (2 * CENTRE_DRAWS)
        points = spread.positions[:, recent].reshape(-1, target.size)
        old = state.information
        sites = jax.vmap(lambda x: describe_point(old, old, x)[0])(points)
        new = target.measure(points.mean(0), {name: sites[name].mean(0) for name in old})
        moved = jax.vmap(lambda x: describe_point(old, new, x)[1])(state.chains.position)
        is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((new, moved))]).all()
        is_finite &= ~state.chains.has_given_up.any()
        changed = _State(*move(state.chains, moved, state.metric, target), new, jnp.array(True))
        return choose(is_finite, changed, state)

    def with_metric(estimate: Callable[[Spread, Metric], Metric]) -> Callable[..., _State]:
        return lambda state, spread: state._replace(metric=estimate(spread, state.metric))

    updates = {update: with_metric(estimate) for update, estimate in ESTIMATES.items()}
    updates[Update.COORDINATES] = new_coordinates
    used = {window.update for window in windows} & updates.keys()
    branches = [updates[u] if u in used else lambda state, _: state for u in Update]

    def run_window(carry: tuple[_State, PyTree], row: PyTree) -> tuple[PyTree, None]:
        (state, kept), (window, start) = carry, row
        run = advance(state, window)
        records = run.records
        chains = choose(
            window.update == Update.NOTHING, run.chain, restart(run.chain, window.update)
        )
        spread = Spread(records.position[:, :longest], records.gradient[:, :longest], window.length)
        state = lax.switch(window.update, branches, state._replace(chains=chains), spread)
        # Warm-up's draws are written at the start too, where the first real ones replace them.
        kept = jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new[:, :length], start, 1),
            kept,
            (records.position, records.diverging, records.num_steps),
        )
        return (state, kept), None

    keys = jax.random.bits(rng_key, (settings.num_chains, 2), np.uint32)
    first = _State(
        new_chains(keys, target.size, target.dtype),
        diagonal_metrics(jnp.tile(target.first_scale, (settings.num_chains, 1))),
        jax.tree.map(jnp.asarray, target.blank),
        jnp.array(False),
    )
    shape = settings.num_chains, starts[-1] + length
    empty = jnp.zeros((*shape, target.size)), jnp.zeros(shape, bool), jnp.zeros(shape, np.int32)
    table = Window(*np.array(windows, np.int32).T), np.array(starts, np.int32)
    state, kept = lax.scan(run_window, (first, empty), table)[0]
    positions, diverging, steps = (x[:, : settings.num_samples] for x in kept)
    sites_at = partial(describe_point, state.information, state.information)
    return Chains(
        jax.vmap(jax.vmap(lambda x: sites_at(x)[0]))(positions),
        ~state.chains.has_given_up,
        (positions != positions[:, :1]).any((1, 2)),
        diverging.sum(),
        steps.astype(int).sum(),
        state.is_adapted,
    )
