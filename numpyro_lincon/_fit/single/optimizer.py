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
from jax import Array

from ..._base.tracing import compile_in
from ..._base.types import PyTree
from ..._inference import ScaleField, draw_from_field
from ..._inference.sampling import Driver
from .progress import Progress

ROUND = 100
"""The parameters are averaged over this many steps."""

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
"""Adam forgets the sizes of the first slopes within a round."""


class _State(NamedTuple):
    """`total` is the sum of the parameters' distances from `origin`, over the steps of a round."""

    parameters: ScaleField
    adam: PyTree
    origin: ScaleField
    total: ScaleField


class GuideRun:
    """Holds the guide's parameters, which are in units of the metric that `begin` finds.

    The model's gradients come from the sampler's program, so the guide's own is small, and is the
    same for all models of one size.
    """

    def __init__(self, driver: Driver, rng: np.random.Generator, progress: Progress) -> None:
        self._driver, self._rng, self._progress = driver, rng, progress
        self._adam, target = optax.scale_by_adam(b2=ADAM_MEMORY), driver.target
        sizes = [math.prod(shape) for shape in target.stacking.shapes.values()]
        owner = np.repeat(sizes, sizes)
        # The entries of the smallest sites meet every observation, so they come first.
        self._order = np.argsort(owner, kind="stable")
        self._places = np.argsort(self._order)
        self.num_leaders = int((owner[self._order[:MOST_LEADERS]] <= MOST_LEADERS).sum())
        self._zero = zero = np.zeros(target.size, target.dtype)
        lean = np.zeros((len(zero), self.num_leaders), zero.dtype)
        self.parameters = ScaleField(
            loc=zero, log_sd=zero + math.log(FIRST_SD), skew=zero, log_tail=zero, lean=lean
        )
        moments = jax.eval_shape(self._adam.init, self.parameters)
        self._moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), moments)
        self.num_steps = 0
        examples = self._first_state(), np.zeros((3, len(zero)), zero.dtype), zero[0]
        self._step = compile_in(driver.pool, self._one_step, *examples, is_light=target.is_light)

    def begin(self, positions: np.ndarray) -> None:
        """Take the warm-up's coordinates and metric, and start from the mean of its draws."""
        mean = positions.mean((0, 1))
        self._metric = jax.tree.map(lambda x: x[0], self._driver.chains.metric).centred_on(mean)
        self._slope_at = self._driver.whitened_gradient(self._metric)
        self.parameters = self.parameters._replace(loc=self._metric.whitened(mean)[self._order])

    def _first_state(self) -> _State:
        zeros = jax.tree.map(np.zeros_like, self.parameters)
        return _State(self.parameters, self._moments, origin=self.parameters, total=zeros)

    def _one_step(self, state: _State, rows: Array, rate: Array) -> tuple[_State, Array]:
        """`rows` are the last noise, the potential's slope at its point, and the next noise.

        It returns the point that the next noise stands for.
        """
        noise, slope, next_noise = rows
        shares = ScaleField(loc=1, log_sd=1, skew=SHAPE_RATE, log_tail=SHAPE_RATE, lean=LEAN_RATE)

        def loss(parameters: ScaleField) -> Array:
            point, log_density = draw_from_field(parameters, noise, path_only=True)
            return (slope * point).sum() + log_density

        def cut(slope: Array) -> Array:
            return jnp.nan_to_num(slope).clip(-LARGEST_SLOPE, LARGEST_SLOPE)

        slopes = jax.tree.map(cut, jax.grad(loss)(state.parameters))
        direction, adam = self._adam.update(slopes, state.adam)
        moved = jax.tree.map(
            lambda x, d, share: x - rate * share * d, state.parameters, direction, shares
        )
        total = jax.tree.map(lambda t, x, x0: t + (x - x0), state.total, moved, state.origin)
        point = draw_from_field(moved, next_noise)[0]
        return state._replace(parameters=moved, adam=adam, total=total), point

    def _noise(self, count: int) -> np.ndarray:
        return self._rng.standard_normal((count, len(self._zero)), self._zero.dtype)

    def _point(self, state: _State, noise: np.ndarray) -> np.ndarray:
        """A step of length zero draws a point, which spares compiling another program."""
        rows = np.stack([self._zero, self._zero, noise])
        return np.asarray(self._step.result()(state, rows, self._zero[0])[1])

    def optimize(self, rate: float) -> ScaleField:
        """One round of steps, and their mean parameters."""
        self._progress.plan("optimizing", 10 * ROUND)
        # The errors of mirrored noises nearly cancel in the slopes of the means.
        half = self._noise(ROUND // 2)
        noises = np.stack([half, -half], 1).reshape(ROUND, -1)
        state, step = self._first_state(), self._step.result()
        point = self._point(state, noises[0])
        for noise, next_noise in zip(noises, np.roll(noises, -1, 0), strict=True):
            slope = self._slope_at(np.asarray(point)[self._places])[self._order]
            state, point = step(state, np.stack([noise, slope, next_noise]), self._zero[0] + rate)
        state = jax.device_get(state)
        self.parameters, self._moments = state.parameters, state.adam
        self.num_steps += ROUND
        self._progress.advance(ROUND)
        return jax.tree.map(lambda x, total: x + total / ROUND, state.origin, state.total)

    def draw(self, count: int) -> np.ndarray:
        """Independent points."""
        self._progress.plan("drawing", count)
        state = jax.device_put(self._first_state())
        points = np.stack([self._point(state, noise) for noise in self._noise(count)])
        self._progress.advance(count)
        return self._metric.position(points[:, self._places])
