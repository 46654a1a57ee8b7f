"""Chains whose every draw is a sweep: in each turn, NUTS on some scales and an exact draw."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.tracing import compiled
from ..._base.types import Draws, PyTree
from ..coordinates import LINE, Coordinates, Evaluated, Latents
from ..sums import SweptTarget
from .driver import Driver, in_blocks
from .metric import Metric, Spread, estimate_diagonal, estimate_low_rank, with_skew
from .schedule import MAX_TREE_DEPTH, Update
from .transition import ChainInputs, Run, StepSize, room_for_spans, whitened_potential
from .tree import UNKNOWN_ENERGY, Point, TrajectorySettings, Tree, grow, new_tree

SEED_STEP = np.uint32(0x632BE5AB)
"""Each turn's seed is this much beyond the last one's."""


def run_sweeps(target: SweptTarget, inputs: ChainInputs) -> Run:
    """`run_chain` for a swept target. Each of its rows ends with the state.

    A draw's `momenta` hold, for each turn, a momentum and the normals that draw the block. After
    those come the normals that draw the levels.
    """
    num_turns, size = target.moves.shape

    def trajectory(run: Run, index: Array, start: Point, state: Array, saved: Array) -> PyTree:
        is_ready, number = run.num_draws >= 0, jnp.maximum(run.num_draws, 0)
        by_turn, of_levels = jnp.split(
            inputs.momenta[number], [num_turns * (size + target.block_size)]
        )
        momentum, of_block = jnp.split(by_turn.reshape(num_turns, -1)[index], [size])
        turn, moves = target.turn(index, state), jnp.asarray(target.moves)[index] | ~is_ready
        whitened = whitened_potential(partial(target.potential, turn), inputs.metric)
        momentum, seed = (
            moves * momentum,
            inputs.seeds[number] + SEED_STEP * index.astype(np.uint32),
        )
        step_size = jnp.exp(StepSize(*run.step_size).current)

        def grown(is_real: Array, last: Tree) -> Tree:
            """A step of length zero comes first, since the last turn has changed the potential."""
            point = Point.of(last.proposal)
            energy = point.potential + 0.5 * (momentum**2).sum()
            settings = TrajectorySettings(
                energy=jnp.minimum(energy, UNKNOWN_ENERGY),
                step_size=is_real * step_size,
                max_depth=jnp.where(is_real, inputs.max_depth, 1),
                seed=seed,
            )
            tree = new_tree(point._replace(momentum=momentum, energy=energy), last.branch.saved)
            return grow(lambda y: whitened(jnp.where(moves, y, start.position)), tree, settings)

        unknown = start._replace(
            gradient=0 * momentum, potential=jnp.full((), np.inf, target.dtype)
        )
        tree = lax.fori_loop(0, 1 + is_ready, grown, new_tree(unknown, saved))
        end = Point.of(tree.proposal)
        noise = jnp.concatenate([of_levels, of_block])
        potential = end.potential + inputs.metric.log_jacobian(end.position)
        drawn = target.draw(turn, inputs.metric.position(end.position), potential, noise)
        end = end._replace(gradient=jnp.where(moves, end.gradient, start.gradient))
        return tree._replace(proposal=end.packed()), jnp.where(is_ready, drawn, state)

    def sweep(carry: tuple[Run, Array, Array, Array]) -> tuple[Run, Array, Array, Array]:
        run, state, states, saved = carry

        def one_turn(index: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            (last, state), index = carry, (index + inputs.first_turn) % num_turns
            tree, state = trajectory(run, index, Point.of(last.proposal), state, last.branch.saved)
            return _joined(last, tree), state

        first = new_tree(Point.of(run.point), saved)
        tree, state = lax.fori_loop(0, num_turns, one_turn, (first, state))
        settings = run.begin_trajectory(inputs._replace(momenta=inputs.momenta[:, :size]), saved)[1]
        states = states.at[jnp.maximum(run.num_draws, 0)].set(state)
        return run.after(tree, settings, inputs), state, states, tree.branch.saved

    run, states = Run.first(inputs), jnp.zeros((len(inputs.seeds), len(inputs.state)), target.dtype)
    run = run._replace(num_gradients=num_turns * run.num_gradients)
    carry = run, inputs.state, states, room_for_spans(run, MAX_TREE_DEPTH)
    run, _, states, _ = lax.while_loop(lambda carry: carry[0].goes_on(inputs), sweep, carry)
    return run._replace(rows=jnp.concatenate([run.rows, states], 1))


def _joined(earlier: Tree, last: Tree) -> Tree:
    """The last turn's tree with the steps of all, and with the least of their acceptances."""
    rates = [x.branch.accept_total / x.num_steps for x in (earlier, last)]
    num_steps = earlier.num_steps + last.num_steps
    least = jnp.where(earlier.num_steps > 0, jnp.minimum(*rates), rates[1])
    return last._replace(
        branch=last.branch._replace(accept_total=least * num_steps),
        depth=jnp.maximum(earlier.depth, last.depth),
        num_steps=num_steps,
        diverging=earlier.diverging | last.diverging,
    )


class SweepDriver(Driver):
    """Drives the chains of a `SweptTarget`."""

    target: SweptTarget

    @property
    def _num_normals(self) -> int:
        target = self.target
        return target.moves.size + len(target.moves) * target.block_size + target.num_levels

    def _compile_run(self, example: ChainInputs) -> Callable[[Coordinates, ChainInputs], Run]:
        run = partial(run_sweeps, self.target)
        program = compiled(self.pool, jax.vmap(run) if self.vectorize else run, example)
        return lambda _, inputs: program(inputs)

    def _inputs(self, starts: np.ndarray, step_size: StepSize, metric: Metric) -> ChainInputs:
        inputs = super()._inputs(starts, step_size, metric)
        return inputs._replace(first_turn=np.zeros(self.num_chains, np.int32))

    def _states_at(self, points: np.ndarray, noise: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """The states after one sweep from the first chain's, with steps of length zero."""
        found = []
        for rows, own, first in zip(
            *(in_blocks(x, self.num_chains) for x in (points, noise, turns)), strict=True
        ):
            inputs = self._inputs_at(rows)
            inputs.momenta[:, 0] = np.resize(own.T, inputs.momenta[:, 0].T.shape).T
            inputs = inputs._replace(
                count=inputs.count + 1,
                step_size=inputs.step_size._replace(
                    current=np.full(len(rows), -np.inf, rows.dtype)
                ),
                state=inputs.state[np.zeros(len(rows), int)],
                first_turn=first.astype(np.int32),
            )
            runs = (self._run(self.chains.coordinates, group) for group in self._groups(inputs))
            found += [np.atleast_2d(np.asarray(run.rows)[..., 0, :]) for run in runs]
        return self._states_in(np.concatenate(found)[: len(points)])

    def postprocess(self, points: np.ndarray, rng: np.random.Generator) -> tuple[Draws, Latents]:
        noise = rng.standard_normal((len(points), self._num_normals), self.target.dtype)
        return self._postprocess_given(
            points, self._states_at(points, noise, np.zeros(len(points)))
        )

    def _sampled_at(self, points: np.ndarray, noise: np.ndarray) -> tuple[Evaluated, Latents]:
        """A state's potential comes from its last turn, so each line begins with another."""
        states = self._states_at(points, noise, np.arange(len(points)) // len(LINE))
        sites, latents = self._postprocess_given(points, states)
        return Evaluated(potential=states[:, -1], sites=sites), latents

    def _estimated(self, update: Update, spread: Spread) -> Metric:
        """The metric mixes only scales that move in the same turns, so that others can be held."""
        if update != Update.LOW_RANK:
            return super()._estimated(update, spread)
        _, kind, counts = np.unique(
            self.target.moves, axis=1, return_inverse=True, return_counts=True
        )
        is_mixed, previous = kind.ravel() == counts.argmax(), self.chains.metric
        own = Spread(
            spread.positions[..., is_mixed], spread.gradients[..., is_mixed], spread.length
        )
        part = estimate_low_rank(own, previous._replace(scale=previous.scale[:, is_mixed]))
        metric, rank = estimate_diagonal(spread, previous), part.stretch.shape[1]
        metric.directions[:, :rank, is_mixed], metric.stretch[:, :rank] = (
            part.directions,
            part.stretch,
        )
        return with_skew(spread, jax.tree.map(lambda x: x[0], metric))
