"""A run of NUTS for `vmap`, in which no lane waits for another's trajectory.

Under `vmap`, NumPyro's nested loops all last as long as their slowest lane. Here the same pieces
of its tree builder are called from one loop over leapfrog steps, with the same keys, so a lane
that ends a trajectory starts its next one. The draws are those of `run_chain`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from numpyro.infer import hmc_util

from .._arrays import choose
from .._numpyro_private import TreeParts
from .._types import Numeric
from .metric import Metric
from .transition import Chain, Launch, Limits, Potential, Run, Tuning, integrator, land, launch

STRIDE = 4
"""The leapfrog steps between chances to start a trajectory. Starting one costs every lane about
as much as a step, and a full tree has one step less than a multiple of four."""

MAX_ENERGY_ERROR = 1000.0
"""NumPyro's threshold for a divergence."""


class _Growth(NamedTuple):
    """A trajectory in progress: `tree` is complete, and `subtree` is doubling it."""

    tree: hmc_util.TreeInfo
    subtree: hmc_util.TreeInfo
    going_right: Array
    tree_key: Array
    leaf_key: Array
    merge_key: Array


class _Lane(NamedTuple):
    run: Run
    start: Launch
    growth: _Growth
    saved: tuple[Array, Array]  # The momenta, and their sums, at the subtree's checkpoints.


def _any_lane(flag: Array) -> Array:
    """Whether the flag is set in any lane of any enclosing `vmap`.

    A loop on a condition that differs between lanes would copy all its draws at every step.
    """

    @custom_vmap
    def same(flag: Array) -> Array:
        return flag

    same.def_vmap(lambda _, __, flags: (_any_lane(flags.any(0)), False))
    return same(flag)


def _doubling(tree: hmc_util.TreeInfo, key: Array) -> _Growth:
    key, direction_key, doubling_key = jax.random.split(key, 3)
    leaf_key, merge_key = jax.random.split(doubling_key)
    subtree = tree._replace(num_proposals=0 * tree.num_proposals)
    return _Growth(tree, subtree, jax.random.bernoulli(direction_key), key, leaf_key, merge_key)


def _seedling(start: Launch) -> _Growth:
    z, r, potential, gradient = start.state
    energy, zero, no = potential + 0.5 * (r**2).sum(), jnp.zeros(()), jnp.array(False)
    ends, count = (z, r, gradient) * 2, jnp.zeros((), int)
    tree = hmc_util.TreeInfo(
        *ends, z, potential, gradient, energy, count, zero, r, no, no, zero, count
    )
    return _doubling(tree, start.key)


def _is_finished(lane: _Lane) -> Array:
    tree = lane.growth.tree
    return (tree.depth >= lane.start.max_depth) | tree.turning | tree.diverging


def _leapfrog(potential: Potential, metric: Metric, lane: _Lane) -> _Lane:
    start, growth = lane.start, lane.growth
    tree, subtree, going_right = growth.tree, growth.subtree, growth.going_right
    mass, index = jnp.ones_like(start.state.z), subtree.num_proposals
    leaf_key, choice_key = jax.random.split(growth.leaf_key)
    leaf = TreeParts.build_leaf(
        integrator(potential, start.origin, metric),
        hmc_util.euclidean_kinetic_energy,
        *TreeParts.end_of(subtree, going_right),
        mass,
        start.step_size,
        going_right,
        start.state.potential_energy + 0.5 * (start.state.r**2).sum(),
        MAX_ENERGY_ERROR,
    )
    longer = TreeParts.combine(subtree, leaf, mass, going_right, choice_key, False)
    subtree = choose(index == 0, leaf, longer)

    first, last = TreeParts.checkpoints_of(index)
    level = jnp.arange(len(lane.saved[0]))
    is_saved = ((level == last) & (index % 2 == 0))[:, None]
    momenta, sums = choose(is_saved, (leaf.r_right, subtree.r_sum), lane.saved)
    turns = jax.vmap(lambda r, total: TreeParts.is_turning(mass, r, leaf.r_right, total))(
        momenta, subtree.r_sum - sums + momenta
    )
    turning = (turns & (level >= first) & (level <= last)).any()

    is_complete = (subtree.num_proposals >= 2**tree.depth) | turning | subtree.diverging
    whole = subtree._replace(depth=tree.depth, turning=turning)
    merged = TreeParts.combine(tree, whole, mass, going_right, growth.merge_key, True)
    grown = choose(
        is_complete,
        _doubling(merged, growth.tree_key),
        growth._replace(subtree=subtree, leaf_key=leaf_key),
    )
    return lane._replace(growth=choose(_is_finished(lane), growth, grown), saved=(momenta, sums))


def run_lane(
    potential: Potential,
    chain: Chain,
    tuning: Tuning,
    count: Numeric,
    budget: Numeric,
    limits: Limits,
) -> Run:
    """`run_chain`, for use under `vmap`."""

    def stride(lane: _Lane) -> _Lane:
        # The draws stay out of the inner loop, which has no use for them.
        run, bare = lane.run, lane._replace(run=None)  # type: ignore[arg-type]
        lane = lax.fori_loop(0, STRIDE, lambda _, x: _leapfrog(potential, tuning.metric, x), bare)
        lands = _is_finished(lane) & run.goes_on(count, budget)
        run = run.add(*land(run.chain, lane.start, lane.growth.tree, tuning), lands)
        start = launch(run.chain, tuning)
        start, growth = choose(lands, (start, _seedling(start)), (lane.start, lane.growth))
        return _Lane(run, start, growth, lane.saved)

    start, saved = launch(chain, tuning), jnp.zeros((limits.depth, *chain.position.shape))
    first = _Lane(Run.empty(chain, limits.length), start, _seedling(start), (saved, saved))
    return lax.while_loop(lambda x: _any_lane(x.run.goes_on(count, budget)), stride, first).run
