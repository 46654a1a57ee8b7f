"""A variational family in the sampler's own coordinates, under Adam.

A short warm-up leaves the posterior near standard normal there, with each coefficient conditional
on its scales. The family adds a mean, an sd, a skew and a tail weight for each entry, and lets all
entries lean on the first few: the shared scales and the small block.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._compile import compile_in, in_this_context
from .._coordinates import Coordinates
from .._guide import ScaleField, draw_from_field
from .._sampling import Driver, Metric
from .._types import PyTree
from .progress import Progress

STEPS_PER_CALL = 100
"""The steps in one call of compiled code, over which the parameters are averaged."""

FIRST_SD = 0.5
"""The guide starts narrower than the warm-up found the posterior, well inside any walls."""

MOST_LEADERS = 24
"""Every entry may lean on this many others, each of which costs two flops an entry."""

SHAPE_RATE, LEAN_RATE = 0.3, 0.1
"""Shapes act on whole tails, and leanings are many and noisy. So they take these shares of the
learning rate."""

LARGEST_SLOPE = 30.0
"""A rare draw far in a tail would silence Adam for hundreds of steps if its slope were not cut."""

ADAM_MEMORY = 0.99
"""Adam forgets the sizes of the first slopes within a call."""


class _State(NamedTuple):
    parameters: ScaleField
    adam: PyTree


class GuideRun:
    """Holds the guide's parameters, which are in units of the metric that `begin` finds."""

    def __init__(self, driver: Driver, rng: np.random.Generator, progress: Progress) -> None:
        self._driver, self._target, self._rng = driver, driver.target, rng
        self._progress, self._adam = progress, optax.scale_by_adam(b2=ADAM_MEMORY)
        sizes = [math.prod(shape) for shape in self._target.stacking.shapes.values()]
        owner = np.repeat(sizes, sizes)
        # The entries of the smallest sites meet every observation, so they come first.
        self._order = np.argsort(owner, kind="stable")
        self.num_leaders = int((owner[self._order[:MOST_LEADERS]] <= MOST_LEADERS).sum())
        zero = np.zeros(self._target.size, self._target.dtype)
        lean = np.zeros((len(zero), self.num_leaders), zero.dtype)
        self.parameters = ScaleField(
            loc=zero, log_sd=zero + math.log(FIRST_SD), skew=zero, log_tail=zero, lean=lean
        )
        moments = jax.eval_shape(self._adam.init, self.parameters)
        self._moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), moments)
        self.num_steps = 0
        self._data = jax.device_put(driver.potential.constants)
        self._frame: PyTree = self._target.blank, Metric.identity(zero)
        noise = np.zeros((STEPS_PER_CALL, len(zero)), zero.dtype)
        self._step = compile_in(driver.pool, self._steps, *self._inputs(0), noise)

    def begin(self, positions: np.ndarray) -> None:
        """Take the warm-up's coordinates and metric, and start from the mean of its draws."""
        chains = self._driver.chains
        mean = positions.mean((0, 1))
        metric = jax.tree.map(lambda x: x[0], chains.metric).centred_on(mean)
        self._frame = chains.coordinates, metric
        self.parameters = self.parameters._replace(loc=metric.whitened(mean)[self._order])

    def _inputs(self, rate: float) -> tuple[PyTree, ...]:
        state = _State(self.parameters, self._moments)
        return self._data, *self._frame, state, np.asarray(rate, self._target.dtype)

    def _steps(
        self,
        data: PyTree,
        coordinates: Coordinates,
        metric: Metric,
        state: _State,
        rate: Array,
        noise: Array,
    ) -> tuple[_State, ScaleField, Array]:
        """A step for each row of `noise`. It returns the mean parameters, and each step's draw."""
        potential, places = self._driver.potential.given(data, coordinates), np.argsort(self._order)
        shares = ScaleField(loc=1, log_sd=1, skew=SHAPE_RATE, log_tail=SHAPE_RATE, lean=LEAN_RATE)

        def loss(parameters: ScaleField, noise: Array) -> tuple[Array, Array]:
            ordered, log_density = draw_from_field(parameters, noise, path_only=True)
            y = ordered.at[places].get(unique_indices=True)
            position = metric.position(y)
            return potential(position) - metric.log_jacobian(y) + log_density, position

        def cut(slope: Array) -> Array:
            return jnp.nan_to_num(slope).clip(-LARGEST_SLOPE, LARGEST_SLOPE)

        def step(carry: tuple[_State, ScaleField], noise: Array) -> tuple[PyTree, Array]:
            (parameters, adam), travel = carry
            slope, point = jax.grad(loss, has_aux=True)(parameters, noise)
            direction, adam = self._adam.update(jax.tree.map(cut, slope), adam)
            moved = jax.tree.map(
                lambda x, d, share: x - rate * share * d, parameters, direction, shares
            )
            travel = jax.tree.map(lambda t, x, x0: t + (x - x0), travel, moved, state.parameters)
            return (_State(moved, adam), travel), point

        first = state, jax.tree.map(jnp.zeros_like, state.parameters)
        (last, travel), points = lax.scan(step, first, noise)
        return last, jax.tree.map(lambda x, t: x + t / len(noise), state.parameters, travel), points

    def _noise(self) -> np.ndarray:
        """Mirrored pairs, whose errors in the slopes of the means nearly cancel."""
        half = self._rng.standard_normal(
            (STEPS_PER_CALL // 2, self._target.size), self._target.dtype
        )
        return np.stack([half, -half], 1).reshape(STEPS_PER_CALL, -1)

    def optimize(self, rate: float) -> ScaleField:
        """One call's steps, and their mean parameters."""
        self._progress.plan("optimizing", 10 * STEPS_PER_CALL)
        found = self._step.result()(*self._inputs(rate), self._noise())
        (self.parameters, self._moments), mean, _ = jax.device_get(found)
        self.num_steps += STEPS_PER_CALL
        self._progress.advance(STEPS_PER_CALL)
        return mean

    def draw(self, count: int) -> np.ndarray:
        """Independent points, from steps of length zero, which spares compiling another program."""
        self._progress.plan("drawing", count)
        inputs, parts, step = self._inputs(0), [], self._step.result()
        work = in_this_context(lambda noise: np.asarray(step(*inputs, noise)[2]))
        shape = STEPS_PER_CALL, self._target.size
        calls = range(math.ceil(count / STEPS_PER_CALL))
        noises = (self._rng.standard_normal(shape, self._target.dtype) for _ in calls)
        for points in self._driver.pool.map(work, noises):
            parts.append(points)
            self._progress.advance(STEPS_PER_CALL)
        return np.concatenate(parts)
