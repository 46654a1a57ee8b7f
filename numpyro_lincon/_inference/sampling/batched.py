"""Warm-up and sampling as one pure function, for the fits of a batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import choose
from ..._base.tracing import Staged, as_one_kernel
from ..._base.types import Numeric, PyTree, Values
from ..coordinates import Latents, Refit, Target
from .lanes import any_lane, run_lane
from .metric import Metric, Spread
from .rounding import ROUGH_ACCEPTANCE, STEPS
from .schedule import Update, Window, warm_up_windows
from .search import Search
from .transition import ChainInputs, Record, StepSize, read_rows, run_chain, step_size_from
from .tree import Point
from .warm_up import ESTIMATES, Chains, first_chains, in_new_coordinates, latents_to_refit, regroup

LONGEST_RUN = 128
"""Lanes wait for each other at the end of a run, but every window pays for the longest."""

PROBE = len(Update)
"""A last window of warm-up, which updates nothing, but sees whether very short steps are taken."""

PROBE_DRAWS = 24

NO_BUDGET = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Settings:
    num_warmup: int
    num_samples: int
    num_chains: int
    adapt: bool | str
    target_accept_prob: float
    max_tree_depth: int


class Tally(NamedTuple):
    """Totals over all the draws of an attempt, whether or not they are kept."""

    draws: Array
    divergences: Array
    full_trees: Array
    num_steps: Array


class Kept(NamedTuple):
    """The draws of the latest attempt, with the axes (chains, draws) first.

    Attributes:
        leaps: for each kept draw, the square of the change in energy to the very next draw, or NaN.
        acceptance: for each kept draw, that of the trajectory to the very next draw, or NaN.
        trouble: where each chain last diverged, or NaN.
    """

    positions: Array
    energies: Array
    potentials: Array
    leaps: Array
    acceptance: Array
    trouble: Array
    tally: Tally

    @property
    def bfmi(self) -> Array:
        """The least E-BFMI of any chain. Thinning would hide a low one, but `leaps` ignore it."""
        return (jnp.nanmean(self.leaps, 1) / (self.energies - self.energies[:, :1]).var(1)).min()


class State(NamedTuple):
    """A fit between two windows. `row` is the next one, and `is_flagged` comes from `inspect`."""

    row: Array
    chains: Chains
    search: Search
    is_adapted: Array
    is_flagged: Array
    is_rough: Array
    kept: Kept


class TracedRun:
    """A table of windows, and a loop over them that compiles the gradient once.

    The table measures the likelihood, looks for starts, warms up, and then keeps `num_kept` draws.

    Args:
        inspect: gives a flag for each measurement of the likelihood, of which the last is kept.
    """

    def __init__(
        self,
        target: Target,
        settings: Settings,
        num_kept: int,
        vectorize: bool,
        inspect: Callable[[Refit], Numeric],
    ) -> None:
        self._target, self._settings, self._vectorize = target, settings, vectorize
        self._inspect = inspect
        depth, self._num_kept = settings.max_tree_depth, num_kept
        windows = [Window(0, 1, Update.COORDINATES), Window(0, 1, Update.SEARCH)]
        windows += warm_up_windows(settings.num_warmup, depth, target.is_adaptive)
        if any(window.update in ESTIMATES for window in windows):
            windows += [Window(PROBE_DRAWS, 1, PROBE)]  # type: ignore[arg-type]
        self._longest = max(1, *(window.length for window in windows))
        self._length = max(self._longest, math.ceil(num_kept / math.ceil(num_kept / LONGEST_RUN)))
        self._num_before = len(windows)
        self._table = np.array([*windows, Window(self._length, depth, Update.NOTHING)], np.int32)
        self._potential = target.staged_potential()
        noise = np.zeros(target.noise_size, target.dtype)
        postprocess = Staged(target.postprocess, target.blank, target.point, noise)
        self._postprocess = partial(postprocess, postprocess.constants)

    def first_state(self) -> State:
        """Only its shapes matter, since the first window replaces the chains."""
        count, target = self._settings.num_chains, self._target
        zeros = jnp.zeros((count, target.size))
        refit = target.blank_refit(zeros)
        room, none = (count, self._num_kept), jnp.zeros((), np.int32)
        kept = Kept(
            positions=jnp.zeros((*room, target.size)),
            energies=jnp.zeros(room),
            potentials=jnp.zeros(room),
            leaps=jnp.zeros(room),
            acceptance=jnp.zeros(room),
            trouble=zeros + np.nan,
            tally=Tally(none, none, none, none),
        )
        no = jnp.array(False)
        state = State(
            row=none,
            chains=first_chains(refit),
            search=Search.first(refit),
            is_adapted=no,
            is_flagged=no,
            is_rough=no,
            kept=kept,
        )
        return jax.tree.map(jnp.asarray, state)

    def again(self, state: State, step_factor: Numeric) -> State:
        """The state from which the chains draw afresh, with their steps multiplied.

        A chain that diverged goes back to that place, which a fresh run could miss by luck.
        """
        chains, kept = state.chains, state.kept
        return state._replace(
            row=jnp.full_like(state.row, self._num_before),
            chains=chains._replace(
                positions=jnp.where(jnp.isnan(kept.trouble), chains.positions, kept.trouble),
                step_size=step_size_from(chains.step_size.current + jnp.log(step_factor)),
            ),
            kept=kept._replace(
                trouble=kept.trouble + np.nan, tally=jax.tree.map(jnp.zeros_like, kept.tally)
            ),
        )

    def finish(self, rng_key: Array, state: State, thinning: Numeric, is_idle: Numeric) -> State:
        """Run the rest of the table, keeping one draw in `thinning`. An idle lane draws nothing."""
        total = self._num_kept * thinning

        def window(state: State) -> State:
            length, max_depth, update = jnp.asarray(self._table)[
                jnp.minimum(state.row, self._num_before)
            ]
            done = jnp.maximum(state.row - self._num_before, 0) * self._length
            length = jnp.where(update == Update.NOTHING, jnp.minimum(length, total - done), length)
            is_search = update == Update.SEARCH
            key = jax.random.fold_in(rng_key, state.row + (is_search * state.search.trial << 20))
            # The starts and the momenta come from one call, which costs less to compile.
            shape = (
                self._settings.num_chains,
                self._length + 1,
                self._target.size + self._target.noise_size + 1,
            )
            bits = jax.random.bits(key, shape, np.uint32)
            noise = _normal(bits[..., 1:]).astype(self._target.dtype)
            count: Numeric = jnp.where(is_idle, 0, length)
            current = Window(count, max_depth, update)
            chains, records, energies = self._advance(state.chains, current, noise, bits[..., 0])
            kept = self._keep(
                state.kept, records, done, current.length * (update == Update.NOTHING), thinning
            )
            state = self._update(
                state._replace(chains=chains, kept=kept), records, energies, length, update, noise
            )
            return state._replace(row=state.row + ~(is_search & any_lane(~state.search.is_over)))

        def goes_on(state: State) -> Array:
            return (state.row - self._num_before) * self._length < total

        return lax.while_loop(goes_on, window, state)

    def _advance(
        self, chains: Chains, window: Window, noise: Array, seeds: Array
    ) -> tuple[Chains, Record, Array]:
        """The chains after a window, its draws, and their last energies."""
        potential = self._potential.given(self._potential.constants, chains.coordinates)
        runner, depth = run_lane if self._vectorize else run_chain, self._settings.max_tree_depth
        metric = jax.vmap(Metric.centred_on)(chains.metric, chains.positions)
        each = partial(jnp.full, self._settings.num_chains)
        is_probe = window.update == PROBE
        short = step_size_from(each(math.log(min(STEPS)), self._target.dtype))
        inputs = ChainInputs(
            start=jax.vmap(Metric.whitened)(metric, chains.positions),
            step_size=choose(is_probe, short, chains.step_size),
            metric=metric,
            momenta=noise[:, :-1, : self._target.size],
            seeds=seeds[:, :-1],
            count=each(window.length),
            budget=each(NO_BUDGET, np.int32),
            max_depth=each(window.max_depth),
            target_accept_prob=each(self._settings.target_accept_prob, self._target.dtype),
            adapts_step_size=each((window.update != Update.NOTHING) & ~is_probe),
        )
        one = partial(runner, potential, depth_limit=depth)
        if self._vectorize:
            run = jax.vmap(one)(inputs)
        elif self._target.is_plain:
            run = lax.map(one, inputs)
        else:
            run = as_one_kernel(lambda: lax.map(one, inputs))
        records = jax.vmap(read_rows)(run.rows, metric)
        # A chain whose density is not finite makes no draws, and stands still.
        is_drawn = jnp.arange(self._length) < run.num_draws[:, None]
        positions = jnp.where(is_drawn[..., None], records.position, chains.positions[:, None])
        records = records._replace(position=positions, diverging=records.diverging | ~is_drawn)
        moved = chains._replace(
            positions=positions[:, jnp.maximum(window.length - 1, 0)],
            step_size=choose(is_probe, chains.step_size, StepSize(*run.step_size.T)),
        )
        return moved, records, Point.of(run.point).potential

    def _keep(
        self, kept: Kept, records: Record, done: Array, length: Array, thinning: Numeric
    ) -> Kept:
        index = jnp.arange(self._length)
        is_real = index < length
        is_kept = is_real & ((done + index) % thinning == 0)
        slots = jnp.where(is_kept, (done + index) // thinning, self._num_kept)
        leaps = jnp.diff(records.energy, append=np.nan) ** 2
        diverges = records.diverging & is_real
        latest = records.position[np.arange(len(leaps)), (diverges * index).argmax(1)]
        new = Tally(
            draws=jnp.broadcast_to(is_real, leaps.shape),
            divergences=diverges,
            full_trees=(records.tree_depth >= self._settings.max_tree_depth) & is_real,
            num_steps=records.num_steps * is_real,
        )

        def stored(old: Array, rows: Array) -> Array:
            return old.at[:, slots].set(rows, mode="drop")

        def with_next(old: Array, rows: Array) -> Array:
            return stored(old, jnp.where(index + 1 < length, rows, np.nan))

        return Kept(
            positions=stored(kept.positions, records.position),
            energies=stored(kept.energies, records.energy),
            potentials=stored(kept.potentials, records.potential),
            leaps=with_next(kept.leaps, leaps),
            acceptance=with_next(kept.acceptance, jnp.roll(records.accept_prob, -1, 1)),
            trouble=jnp.where(diverges.any(1, keepdims=True), latest, kept.trouble),
            tally=jax.tree.map(lambda total, x: total + x.sum(dtype=np.int32), kept.tally, new),
        )

    def _update(
        self,
        state: State,
        records: Record,
        energies: Array,
        length: Array,
        update: Array,
        noise: Array,
    ) -> State:
        target, early = self._target, slice(self._longest)
        spread = Spread(records.position[:, early], records.gradient[:, early], length)
        regrouped, spread = regroup(state.chains, spread, records.potential[:, early], update)

        def search() -> State:
            found = state.search.after(energies, noise[:, -1, : target.size])
            found = choose(state.search.is_over, state.search, found)
            return state._replace(
                search=found, chains=state.chains._replace(positions=found.positions)
            )

        def new_coordinates() -> State:
            def locate(points: Array) -> Latents:
                spare = noise[..., target.size :].reshape(
                    -1 if target.noise_size else noise[..., 0].size, target.noise_size
                )
                rows = spare[np.arange(len(points)) % len(spare)]
                return jax.vmap(partial(self._postprocess, regrouped.coordinates))(points, rows)[1]

            is_first = state.row == 0
            refit = target.refit(*latents_to_refit(regrouped, spread, locate), is_first)
            later = state._replace(
                chains=in_new_coordinates(regrouped, refit, target),
                is_adapted=state.is_adapted | (refit.is_finite & state.search.is_settled.any()),
            )
            first = state._replace(chains=first_chains(refit), search=Search.first(refit))
            is_flagged = jnp.where(refit.is_finite, self._inspect(refit), state.is_flagged)
            return choose(is_first, first, later._replace(is_flagged=is_flagged))

        def with_metric(estimate: Callable[[Spread, Metric], Metric]) -> State:
            return state._replace(
                chains=regrouped._replace(metric=estimate(spread, regrouped.metric))
            )

        def probe() -> State:
            acceptance = records.accept_prob[:, :PROBE_DRAWS].mean()
            return state._replace(is_rough=acceptance < ROUGH_ACCEPTANCE)

        branches: dict[int, Callable[[], State]] = {
            PROBE: probe,
            Update.SEARCH: search,
            Update.COORDINATES: new_coordinates,
            Update.STEP_SIZE: lambda: state._replace(chains=regrouped),
            **{kind: partial(with_metric, estimate) for kind, estimate in ESTIMATES.items()},
        }
        used = {kind: branch for kind, branch in branches.items() if kind in self._table[:, 2]}
        return lax.switch(update, [used.get(kind, lambda: state) for kind in range(PROBE + 1)])

    def sites(self, rng_key: Array, state: State) -> Values:
        """The model's sites at the kept draws."""
        positions = state.kept.positions
        noise = jax.random.normal(rng_key, (*positions.shape[:2], self._target.noise_size))
        postprocess: PyTree = partial(self._postprocess, state.chains.coordinates)
        return jax.vmap(jax.vmap(postprocess))(positions, noise)[0]


def _normal(bits: Array) -> Array:
    """Standard normals from random bits, by the inverse of their distribution function."""
    uniform = ((bits >> 8).astype(np.float32) - (2**23 - 0.5)) * np.float32(2.0**-23)
    return math.sqrt(2) * lax.erf_inv(uniform)
