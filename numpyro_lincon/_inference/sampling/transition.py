"""A run of NUTS transitions, in the coordinates that a metric whitens."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import hmc_util

from ..._base.arrays import array_module, choose
from ..._base.types import Numeric, PyTree
from .metric import Metric
from .tree import (
    UNKNOWN_ENERGY,
    Point,
    Potential,
    TrajectorySettings,
    Tree,
    grow,
    new_tree,
    uniform,
)

NUM_STATISTICS = 7


class StepSize(NamedTuple):
    """The state of NumPyro's dual averaging, on the log scale."""

    current: Numeric
    average: Numeric
    error: Numeric
    num_updates: Numeric
    centre: Numeric


def step_size_from(log_step: Numeric) -> StepSize:
    """A fresh adaptation. It leans to longer steps, which are cheaper to try."""
    zero = 0 * log_step
    return StepSize(
        current=log_step,
        average=log_step,
        error=zero,
        num_updates=zero,
        centre=log_step + math.log(2),
    )


class ChainInputs(NamedTuple):
    """What one run is to do.

    Attributes:
        start: the first position, whitened.
        momenta, seeds: the randomness of each draw. Their number is the most that a run can make.
        count: how many draws to make. With 0, the run only computes the potential at `start`.
        budget: no further draw begins once the run has taken this many gradients.
        state, first_turn: in sweeps, the values that the chain carries, and where each begins.
    """

    start: Numeric
    step_size: StepSize
    metric: Metric
    momenta: Numeric
    seeds: Numeric
    count: Numeric
    budget: Numeric
    max_depth: Numeric
    target_accept_prob: Numeric
    adapts_step_size: Numeric
    state: Numeric = None
    first_turn: Numeric = None


class Record(NamedTuple):
    """Draws, along a first axis. `energy` includes the kinetic energy, and `potential` does not."""

    position: Numeric
    gradient: Numeric
    potential: Numeric
    energy: Numeric
    accept_prob: Numeric
    step_size: Numeric
    num_steps: Numeric
    tree_depth: Numeric
    diverging: Numeric


def read_rows(rows: Numeric, metric: Metric) -> Record:
    """The rows of a run, in the coordinates of the potential."""
    xp, size = array_module(rows), len(metric.scale)
    whitened, gradient = rows[:, :size], rows[:, size : 2 * size]
    statistics = rows[:, 2 * size : 2 * size + NUM_STATISTICS]
    potential, energy, accept_prob, step_size, num_steps, depth, diverging = statistics.T
    return Record(
        position=metric.position(whitened),
        gradient=metric.gradient(whitened, gradient),
        potential=potential + metric.log_jacobian(whitened),
        energy=energy,
        accept_prob=accept_prob,
        step_size=step_size,
        num_steps=xp.nan_to_num(num_steps).astype(np.int32),
        tree_depth=xp.nan_to_num(depth).astype(np.int32),
        diverging=diverging > 0,
    )


class Run(NamedTuple):
    """A chain at `point`, and its `num_draws` new draws, which `read_rows` unpacks.

    A run begins at -1 draws, with a step of length zero that computes the potential. That spares
    compiling the gradient twice. If it is not finite, it stays infinite and the run ends.
    """

    point: Array
    step_size: Array
    rows: Array
    num_draws: Array
    num_gradients: Array

    @staticmethod
    def first(inputs: ChainInputs) -> Run:
        zero, unknown = jnp.zeros_like(inputs.start), jnp.array(np.inf, inputs.start.dtype)
        return Run(
            point=Point(inputs.start, zero, zero, unknown, unknown).packed(),
            step_size=jnp.stack(inputs.step_size),
            rows=jnp.zeros((len(inputs.seeds), 2 * len(zero) + NUM_STATISTICS), zero.dtype),
            num_draws=jnp.array(-1, np.int32),
            num_gradients=jnp.array(-1, np.int32),
        )

    def goes_on(self, inputs: ChainInputs) -> Array:
        has_work = (self.num_draws < inputs.count) & (self.num_gradients < inputs.budget)
        return has_work & ((self.num_draws < 0) | jnp.isfinite(Point.of(self.point).potential))

    def begin_trajectory(
        self, inputs: ChainInputs, saved: Array
    ) -> tuple[Tree, TrajectorySettings]:
        is_ready, index = self.num_draws >= 0, jnp.maximum(self.num_draws, 0)
        momentum, seed = (
            lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)
            for x in (inputs.momenta, inputs.seeds)
        )
        point = Point.of(self.point)
        energy = point.potential + 0.5 * (momentum**2).sum()
        return new_tree(
            point._replace(momentum=momentum, energy=energy), saved
        ), TrajectorySettings(
            energy=jnp.minimum(energy, UNKNOWN_ENERGY),
            step_size=jnp.where(is_ready, jnp.exp(StepSize(*self.step_size).current), 0),
            max_depth=jnp.where(is_ready, inputs.max_depth, 1),
            seed=seed,
        )

    def after(
        self, tree: Tree, settings: TrajectorySettings, inputs: ChainInputs, counts: Numeric = True
    ) -> Run:
        """The run after a trajectory. One that does not count may still fill the next free row."""
        point, accept_prob = Point.of(tree.proposal), tree.branch.accept_total / tree.num_steps
        statistics = accept_prob, settings.step_size, tree.num_steps, tree.depth, tree.diverging
        numbers = jnp.stack([point.potential, point.energy, *statistics], dtype=self.rows.dtype)
        row = jnp.concatenate([point.position, point.gradient, numbers])
        index = jnp.maximum(self.num_draws, 0)
        error = inputs.target_accept_prob - accept_prob
        adapted = jnp.stack(hmc_util.dual_averaging()[1](error, tuple(self.step_size)))
        adapts = counts & inputs.adapts_step_size & (self.num_draws >= 0)
        return Run(
            point=choose(counts, tree.proposal, self.point),
            step_size=jnp.where(adapts, adapted.astype(self.step_size.dtype), self.step_size),
            rows=lax.dynamic_update_index_in_dim(
                self.rows, row, index, 0, allow_negative_indices=False
            ),
            num_draws=self.num_draws + counts,
            num_gradients=self.num_gradients + counts * tree.num_steps,
        )


def whitened_potential(potential: Potential, metric: Metric) -> Potential:
    return lambda y: potential(metric.position(y)) - metric.log_jacobian(y)


def room_for_spans(run: Run, depth_limit: int) -> Array:
    return jnp.zeros((max(depth_limit, 2), len(run.point)), run.point.dtype)


def run_chain(
    potential: Potential,
    inputs: ChainInputs,
    depth_limit: int,
    remainder: Potential | None = None,
) -> Run:
    """Make the draws of one chain.

    Args:
        depth_limit: it fixes shapes, and must be at least `inputs.max_depth`.
        remainder: the true potential less `potential`. NUTS is reversible, so accepting the end of
            each trajectory by this alone makes the draws exact. Warm-up does without.
    """

    def corrected(tree: Tree, start: Array, old: Array, seed: Array) -> tuple[Tree, Array]:
        assert remainder is not None
        position = inputs.metric.position(Point.of(tree.proposal).position)
        is_spared = inputs.adapts_step_size | (inputs.count == 0)
        new = lax.cond(is_spared, lambda x: 0 * x[0], remainder, position)
        is_accepted = uniform(seed, jnp.array(0)) < jnp.exp(old - new)
        proposal = jnp.where(is_accepted | jnp.isinf(old), tree.proposal, start)
        return tree._replace(proposal=proposal), jnp.where(is_accepted, new, old)

    def transition(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, saved, left_out = state
        first, settings = run.begin_trajectory(inputs, saved)
        tree = grow(whitened_potential(potential, inputs.metric), first, settings)
        if remainder is not None:
            tree, left_out = corrected(tree, first.proposal, left_out, settings.seed)
        return run.after(tree, settings, inputs), tree.branch.saved, left_out

    run = Run.first(inputs)
    unknown: PyTree = None if remainder is None else jnp.array(np.inf, run.point.dtype)
    first = run, room_for_spans(run, depth_limit), unknown
    return jax.lax.while_loop(lambda state: state[0].goes_on(inputs), transition, first)[0]
