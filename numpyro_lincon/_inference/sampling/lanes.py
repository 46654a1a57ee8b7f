"""A run of NUTS for `vmap`, in which no lane waits for another's trajectory.

Under `vmap`, nested loops all last as long as their slowest lane. Here the same steps run from one
loop, so a lane that ends a trajectory starts its next one. The draws are those of `run_chain`.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..._base.arrays import choose
from .transition import ChainInputs, Run, room_for_spans, whitened_potential
from .tree import Potential, TrajectorySettings, Tree, double, is_complete, leapfrog

STRIDE = 4
"""The leapfrog steps between chances to start a trajectory. Starting one costs every lane about
as much as a step, and a full tree has one step less than a multiple of four."""


def any_lane(flag: Array) -> Array:
    """Whether the flag is set in any lane of any enclosing `vmap`.

    A loop on a condition that differs between lanes would copy all its draws at every step.
    """

    @custom_vmap
    def same(flag: Array) -> Array:
        return flag

    same.def_vmap(lambda _, __, flags: (any_lane(flags.any(0)), False))
    return same(flag)


def _choose_tree(condition: Array, first: Tree, second: Tree) -> Tree:
    """The spans that `first` has saved serve either, so they need no copy."""
    saved = first.branch.saved
    bare = (tree._replace(branch=tree.branch._replace(saved=())) for tree in (first, second))  # type: ignore[arg-type]
    chosen = choose(condition, *bare)
    return chosen._replace(branch=chosen.branch._replace(saved=saved))


def run_lane(potential: Potential, inputs: ChainInputs, depth_limit: int) -> Run:
    """`run_chain`, for use under `vmap`."""
    whitened = whitened_potential(potential, inputs.metric)

    def stride(state: tuple[Run, Tree, TrajectorySettings]) -> tuple[Run, Tree, TrajectorySettings]:
        run, tree, settings = state

        def step(_: Array, tree: Tree) -> Tree:
            grown = tree._replace(branch=leapfrog(whitened, tree.branch, tree.depth, settings))
            grown = _choose_tree(
                is_complete(grown.branch, tree.depth), double(grown, settings), grown
            )
            return _choose_tree(~tree.is_finished, grown, tree)

        tree = lax.fori_loop(0, STRIDE, step, tree)
        lands = tree.is_finished & run.goes_on(inputs)
        run = run.after(tree, settings, inputs, lands)
        next_tree, next_settings = run.begin_trajectory(inputs, tree.branch.saved)
        return run, _choose_tree(lands, next_tree, tree), choose(lands, next_settings, settings)

    # A lane that has made all its draws goes on writing to the next row, so there is a spare one.
    run = Run.first(inputs)
    run = run._replace(rows=jnp.pad(run.rows, [(0, 1), (0, 0)]))
    first = run, *run.begin_trajectory(inputs, room_for_spans(run, depth_limit))
    run = lax.while_loop(lambda state: any_lane(state[0].goes_on(inputs)), stride, first)[0]
    return run._replace(rows=run.rows[:-1])
