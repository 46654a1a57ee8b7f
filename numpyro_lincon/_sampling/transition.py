"""One NUTS transition around NumPyro's tree builder, and a run of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpyro.infer import hmc_util

from .._arrays import array_module, choose
from .._types import Numeric
from .metric import Metric

START_ATTEMPTS = 100
"""How many random starts a chain tries, as in NumPyro."""

START_RADIUS, START_SHRINKAGE = 2.0, 0.9
"""The first start is as dispersed as NumPyro's. Each later one is closer to zero, where a raw
column is less likely to overflow an exponential."""

Potential: TypeAlias = Callable[[Array], Array]


class StepSize(NamedTuple):
    """The state of NumPyro's dual averaging, on the log scale."""

    current: Array
    average: Array
    error: Array
    num_updates: Array
    centre: Array


def step_size_from(log_step: Numeric) -> StepSize:
    """A fresh adaptation. It leans to longer steps, which are cheaper to try."""
    zero = 0 * log_step
    return StepSize(log_step, log_step, zero, zero.astype(np.int32), log_step + math.log(2))


class Chain(NamedTuple):
    """An infinite `energy` asks for it and `gradient` to be computed before the next draw.

    That is done by a transition with a step of zero, which spares compiling the gradient twice.
    """

    key: Numeric
    iteration: Numeric
    position: Numeric
    energy: Numeric
    gradient: Numeric
    failed_starts: Numeric
    step_size: StepSize

    @property
    def has_given_up(self) -> Array:
        return self.failed_starts > START_ATTEMPTS


def new_chains(keys: Numeric, size: int, dtype: DTypeLike) -> Chain:
    """Chains that will look for a random start, from one row of raw key data each."""
    xp = array_module(keys)
    zero, count = xp.zeros(len(keys), dtype), xp.zeros(len(keys), np.int32)
    origin = xp.zeros((len(keys), size), dtype)
    return Chain(keys, count, origin, zero + np.inf, origin, count + 1, step_size_from(zero - 2))


class Tuning(NamedTuple):
    metric: Metric
    max_depth: Numeric
    target_accept_prob: Numeric
    adapts_step_size: Numeric


class Record(NamedTuple):
    """One draw. `energy` includes the kinetic energy, and `potential` does not."""

    position: Numeric
    gradient: Numeric
    potential: Numeric
    energy: Numeric
    accept_prob: Numeric
    step_size: Numeric
    num_steps: Numeric
    tree_depth: Numeric
    diverging: Numeric


class Point(NamedTuple):
    """A position, and the same point after the metric has whitened it and undone its skew.

    A trajectory's coordinates y are measured from its first point, which keeps the digits of a
    position that is many sds from zero.
    """

    position: Array
    unbent: Array

    @staticmethod
    def at(position: Array, metric: Metric) -> Point:
        unbent = metric.skew.unbend(metric.whiten(position))
        return Point(position, jnp.where(metric.skew.tilt == 0, 0, unbent))

    def moved(self, y: Array, metric: Metric) -> Point:
        skew = metric.skew
        unbent = self.unbent + skew.unit * y
        step = metric.displacement(skew.bend(unbent) - skew.bend(self.unbent))
        return Point(self.position + step, unbent)

    def log_jacobian(self, metric: Metric) -> Array:
        return jnp.log(metric.skew.slope(self.unbent)).sum()


class Launch(NamedTuple):
    origin: Point
    state: hmc_util.IntegratorState
    step_size: Array
    max_depth: Array
    key: Array


def launch(chain: Chain, tuning: Tuning) -> Launch:
    key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")
    momentum_key, tree_key = jax.random.split(jax.random.fold_in(key, chain.iteration))
    dtype, is_ready = chain.position.dtype, jnp.isfinite(chain.energy)
    momentum = jax.random.normal(momentum_key, chain.position.shape, dtype)
    radius = START_RADIUS * START_SHRINKAGE ** (chain.failed_starts.astype(dtype) - 1)
    metric = tuning.metric
    fresh = radius * metric.scale * jnp.tanh(momentum)
    origin = Point.at(jnp.where(chain.failed_starts > 0, fresh, chain.position), metric)
    gradient = metric.skew.pull_gradient(origin.unbent, metric.whiten_gradient(chain.gradient))
    energy, gradient = chain.energy - origin.log_jacobian(metric), jnp.where(is_ready, gradient, 0)
    return Launch(
        origin,
        hmc_util.IntegratorState(jnp.zeros_like(momentum), momentum, energy, gradient),
        jnp.where(is_ready, jnp.exp(chain.step_size.current), 0),
        jnp.where(is_ready, tuning.max_depth, 1),
        tree_key,
    )


def integrator(potential: Potential, origin: Point, metric: Metric) -> Callable[..., Any]:
    def whitened(y: Array) -> Array:
        point = origin.moved(y, metric)
        return potential(point.position) - point.log_jacobian(metric)

    return hmc_util.velocity_verlet(whitened, hmc_util.euclidean_kinetic_energy)[1]


def land(
    chain: Chain, start: Launch, tree: hmc_util.TreeInfo, tuning: Tuning
) -> tuple[Chain, Record]:
    """The chain after a finished trajectory."""
    metric = tuning.metric
    position, unbent = point = start.origin.moved(tree.z_proposal, metric)
    potential = tree.z_proposal_pe + point.log_jacobian(metric)
    gradient = metric.unwhiten_gradient(metric.skew.push_gradient(unbent, tree.z_proposal_grad))
    accept_prob = (tree.sum_accept_probs / tree.num_proposals).astype(position.dtype)
    update = hmc_util.dual_averaging()[1]
    adapted = StepSize(*update(tuning.target_accept_prob - accept_prob, chain.step_size))
    adapted = jax.tree.map(lambda new, old: new.astype(old.dtype), adapted, chain.step_size)
    is_finite = jnp.isfinite(potential)
    moved = Chain(
        chain.key,
        chain.iteration + 1,
        position,
        jnp.where(is_finite, potential, jnp.inf),
        gradient,
        jnp.where(is_finite, 0, chain.failed_starts + 1),
        choose(tuning.adapts_step_size & jnp.isfinite(chain.energy), adapted, chain.step_size),
    )
    return moved, Record(
        position,
        gradient,
        potential,
        tree.z_proposal_energy,
        accept_prob,
        start.step_size,
        tree.num_proposals.astype(np.int32),
        jnp.asarray(tree.depth, np.int32),
        tree.diverging,
    )


class Run(NamedTuple):
    """A chain, and its `num_draws` new draws. `records` has a spare row at its end."""

    chain: Chain
    records: Record
    num_draws: Array
    num_gradients: Array

    @staticmethod
    def empty(chain: Chain, length: int) -> Run:
        vectors, numbers = jnp.zeros((length + 1, *chain.position.shape)), jnp.zeros(length + 1)
        counts, zero = numbers.astype(np.int32), jnp.zeros((), np.int32)
        records = Record._make(
            [*[vectors] * 2, *[numbers] * 4, counts, counts, numbers.astype(bool)]
        )
        return Run(chain, records, zero, zero)

    def goes_on(self, count: Array, budget: Numeric) -> Array:
        return (self.num_draws < count) & (self.num_gradients < budget) & ~self.chain.has_given_up

    def add(self, chain: Chain, record: Record, is_finished: Numeric = True) -> Run:
        """The run after a trajectory. One that only computed the energy is not a draw."""
        records = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, self.num_draws, 0),
            self.records,
            record,
        )
        return Run(
            choose(is_finished, chain, self.chain),
            records,
            self.num_draws + (is_finished & jnp.isfinite(self.chain.energy)),
            self.num_gradients + is_finished * record.num_steps,
        )


class Limits(NamedTuple):
    """What fixes the shapes of a run: its most draws, and its deepest tree."""

    length: int
    depth: int


def run_chain(
    potential: Potential,
    chain: Chain,
    tuning: Tuning,
    count: Numeric,
    budget: Numeric,
    limits: Limits,
) -> Run:
    """`count` draws, or as many as begin within `budget` gradients."""

    def transition(run: Run) -> Run:
        start = launch(run.chain, tuning)
        tree = hmc_util.build_tree(
            integrator(potential, start.origin, tuning.metric),
            hmc_util.euclidean_kinetic_energy,
            start.state,
            jnp.ones_like(start.state.z),
            start.step_size,
            start.key,
            max_tree_depth=(start.max_depth, limits.depth),
        )
        return run.add(*land(run.chain, start, tree, tuning))

    first = Run.empty(chain, limits.length)
    return lax.while_loop(lambda run: run.goes_on(count, budget), transition, first)
