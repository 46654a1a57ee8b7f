"""One trajectory of NUTS (Hoffman and Gelman 2014), with Betancourt's (2017) choice of a point.

The mass matrix is the identity. A small fit spends most of its time compiling, which grows with the
number of arrays in a loop, so a point is one vector and the random numbers are cheap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.types import Numeric

MAX_ENERGY_ERROR = 1000.0
"""NumPyro's and Stan's threshold for a divergence."""

UNKNOWN_ENERGY = 1e30
"""Any point with a finite density is preferred to one of this energy."""

Potential: TypeAlias = Callable[[Array], Array]


class Point(NamedTuple):
    """`energy` includes the kinetic energy, and `potential` does not."""

    position: Numeric
    gradient: Numeric
    momentum: Numeric
    potential: Numeric
    energy: Numeric

    def packed(self) -> Array:
        return jnp.concatenate([*self[:3], self.potential[None], self.energy[None]])

    @staticmethod
    def of(packed: Numeric) -> Point:
        size = packed.shape[-1] // 3
        vectors = (packed[..., i * size : (i + 1) * size] for i in range(3))
        return Point(*vectors, packed[..., -2], packed[..., -1])  # type: ignore[call-arg]


def uniform(seed: Array, counter: Array) -> Array:
    """A number in (0, 1) for each counter: a Weyl sequence through MurmurHash3's final mix."""
    x = seed + counter.astype(np.uint32) * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return (((x ^ (x >> 16)) >> 9).astype(np.float32) + 0.5) * np.float32(2.0**-23)


class TrajectorySettings(NamedTuple):
    """What stays the same along a trajectory."""

    energy: Array
    step_size: Array
    max_depth: Array
    seed: Array


class Branch(NamedTuple):
    """The part of a trajectory that is doubling it.

    Attributes:
        tip: its newest point, with the momentum pointing outward.
        saved: the first point of each of its unfinished halves, quarters and so on.
        accept_total: the sum of the acceptance probabilities over the whole trajectory.
        is_stopped: whether it has turned back or diverged, which rules its points out.
    """

    tip: Array
    proposal: Array
    saved: Array
    length: Array
    log_weight: Array
    accept_total: Array
    is_stopped: Array


class Tree(NamedTuple):
    """A trajectory of 2^`depth` points, and the `branch` that grows from one end.

    `far_end` is the other end, with the momentum pointing outward.
    """

    branch: Branch
    far_end: Array
    proposal: Array
    log_weight: Array
    depth: Array
    num_steps: Array
    is_finished: Array
    diverging: Array


def new_tree(point: Point, saved: Array) -> Tree:
    """The momentum's sign is random already, so the first doubling may always go forward."""
    start, backward = point.packed(), point._replace(momentum=-point.momentum).packed()
    zero, count, no = jnp.zeros((), start.dtype), jnp.zeros((), np.int32), jnp.array(False)
    branch = Branch(start, start, saved, count, zero - np.inf, zero, no)
    return Tree(branch, backward, start, zero, count, count, no, no)


def _turns_back(first: Point, last: Point, sign: int = 1) -> Array:
    span = last.position - first.position
    return (jnp.stack([sign * first.momentum, last.momentum]) * span).sum(1).min() <= 0


def _energy_error(point: Array, settings: TrajectorySettings) -> Array:
    error = Point.of(point).energy - settings.energy
    return jnp.where(jnp.isfinite(error), error, np.inf)


def leapfrog(
    potential: Potential, branch: Branch, depth: Array, settings: TrajectorySettings
) -> Branch:
    """The branch with one more point."""
    old, step, index = Point.of(branch.tip), settings.step_size, branch.length
    halfway = old.momentum - 0.5 * step * old.gradient
    position = old.position + step * halfway
    # Without the barrier, XLA would compile the last steps of the potential into each of its users.
    value, gradient = lax.optimization_barrier(jax.value_and_grad(potential)(position))
    momentum = halfway - 0.5 * step * gradient
    tip = Point(position, gradient, momentum, value, value + 0.5 * (momentum**2).sum()).packed()

    error = _energy_error(tip, settings)
    log_weight = jnp.logaddexp(branch.log_weight, -error)
    is_chosen = uniform(settings.seed, (1 << depth) + index) < jnp.exp(-error - log_weight)

    # A point of even index begins a pair. One of odd index ends as many spans as it has last ones.
    level = lax.population_count(index >> 1)
    row = jnp.where(index & 1, len(branch.saved) - 1, level)
    saved = lax.dynamic_update_index_in_dim(branch.saved, tip, row, 0, allow_negative_indices=False)

    def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, is_stopped = state
        first = lax.dynamic_index_in_dim(saved, level - i, 0, False, allow_negative_indices=False)
        return i + 1, is_stopped | _turns_back(Point.of(first), Point.of(tip))

    first_check = 0 * index, error > MAX_ENERGY_ERROR
    _, is_stopped = lax.while_loop(lambda x: ~index & ((2 << x[0]) - 1) == 0, check, first_check)
    return Branch(
        tip=tip,
        proposal=jnp.where(is_chosen, tip, branch.proposal),
        saved=saved,
        length=index + 1,
        log_weight=log_weight,
        accept_total=branch.accept_total + jnp.exp(-jnp.maximum(error, 0)),
        is_stopped=is_stopped,
    )


def is_complete(branch: Branch, depth: Array) -> Array:
    return branch.is_stopped | (branch.length >= 1 << depth)


def double(tree: Tree, settings: TrajectorySettings) -> Tree:
    """Join a complete branch to the tree, and begin the next one at a random end."""
    branch, depth = tree.branch, tree.depth + 1
    chance = jnp.exp(branch.log_weight - tree.log_weight)
    is_chosen = ~branch.is_stopped & (uniform(settings.seed, -2 * depth) < chance)
    has_turned = _turns_back(Point.of(tree.far_end), Point.of(branch.tip), sign=-1)
    swaps = uniform(settings.seed, -2 * depth - 1) < 0.5
    return Tree(
        branch=branch._replace(
            tip=jnp.where(swaps, tree.far_end, branch.tip),
            length=jnp.zeros_like(branch.length),
            log_weight=jnp.full_like(branch.log_weight, -np.inf),
            is_stopped=jnp.array(False),
        ),
        far_end=jnp.where(swaps, branch.tip, tree.far_end),
        proposal=jnp.where(is_chosen, branch.proposal, tree.proposal),
        log_weight=jnp.logaddexp(tree.log_weight, branch.log_weight),
        depth=depth,
        num_steps=tree.num_steps + branch.length,
        is_finished=branch.is_stopped | has_turned | (depth >= settings.max_depth),
        diverging=_energy_error(branch.tip, settings) > MAX_ENERGY_ERROR,
    )


def grow(potential: Potential, tree: Tree, settings: TrajectorySettings) -> Tree:
    """The finished trajectory."""

    def one_doubling(tree: Tree) -> Tree:
        branch = lax.while_loop(
            lambda branch: ~is_complete(branch, tree.depth),
            lambda branch: leapfrog(potential, branch, tree.depth, settings),
            tree.branch,
        )
        return double(tree._replace(branch=branch), settings)

    return lax.while_loop(lambda tree: ~tree.is_finished, one_doubling, tree)
