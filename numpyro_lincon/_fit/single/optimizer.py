"""A variational family in the sampler's own coordinates, under Adam.

A short warm-up leaves the posterior near standard normal there, with each coefficient conditional
on its scales. The family adds a mean, an sd, a skew and a tail weight for each entry, and lets all
entries lean on the first few: the shared scales and the small block.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..._base.tracing import compiled
from ..._base.types import PyTree
from ..._inference import ScaleField, draw_from_field
from ..._inference.sampling import Driver, Metric, Potential, diagonal_metrics, whitened_potential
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


class GuideRun:
    """Holds the guide's parameters, which are in units of the metric that `begin` finds."""

    def __init__(self, driver: Driver, rng: np.random.Generator, progress: Progress) -> None:
        self._driver, self._rng, self._progress = driver, rng, progress
        self._adam, target = optax.scale_by_adam(b2=ADAM_MEMORY), driver.target
        sizes = [math.prod(shape) for shape in target.stacking.shapes.values()]
        owner = np.repeat(sizes, sizes)
        # The entries of the smallest sites meet every observation, so they come first.
        self._order = np.argsort(owner, kind="stable")
        self._places = np.argsort(self._order)
        self.num_leaders = int((owner[self._order[:MOST_LEADERS]] <= MOST_LEADERS).sum())
        zero = np.zeros(target.size, target.dtype)
        lean = np.zeros((len(zero), self.num_leaders), zero.dtype)
        self.parameters = ScaleField(
            loc=zero, log_sd=zero + math.log(FIRST_SD), skew=zero, log_tail=zero, lean=lean
        )
        moments = jax.eval_shape(self._adam.init, self.parameters)
        self._moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), moments)
        self.num_steps = 0
        self._metric = jax.tree.map(lambda x: x[0], diagonal_metrics(zero[None] + 1))
        noise = np.zeros((ROUND, target.size), target.dtype)
        examples = self._metric, self.parameters, self._moments, noise, zero[0]
        self._round = driver.compile_on_potential(
            self._one_round, *examples, is_light=target.is_light
        )

    def begin(self, positions: np.ndarray) -> None:
        """Take the warm-up's coordinates and metric, and start from the mean of its draws."""
        mean = positions.mean((0, 1))
        self._metric = jax.tree.map(lambda x: x[0], self._driver.chains.metric).centred_on(mean)
        self.parameters = self.parameters._replace(loc=self._metric.whitened(mean)[self._order])

    def _one_round(
        self,
        potential: Potential,
        metric: Metric,
        first: ScaleField,
        moments: PyTree,
        noises: Array,
        rate: Array,
    ) -> tuple[ScaleField, PyTree, ScaleField]:
        """Take a step for each row of `noises`, and return the parameters, moments and mean."""
        shares = ScaleField(loc=1, log_sd=1, skew=SHAPE_RATE, log_tail=SHAPE_RATE, lean=LEAN_RATE)

        def loss(parameters: ScaleField, noise: Array) -> Array:
            point, log_density = draw_from_field(parameters, noise, path_only=True)
            return whitened_potential(potential, metric)(point[self._places]) + log_density

        def step(state: PyTree, noise: Array) -> tuple[PyTree, None]:
            parameters, moments, total = state
            value, slopes = jax.value_and_grad(loss)(parameters, noise)
            slopes = jax.tree.map(lambda x: _cut(jnp.where(jnp.isfinite(value), x, 0)), slopes)
            direction, moments = self._adam.update(slopes, moments)
            moved = jax.tree.map(
                lambda x, d, share: x - rate * share * d, parameters, direction, shares
            )
            # Distances from the first parameters keep digits that a plain sum would lose.
            total = jax.tree.map(lambda t, x, x0: t + (x - x0), total, moved, first)
            return (moved, moments, total), None

        zeros = jax.tree.map(jnp.zeros_like, first)
        last, moments, total = lax.scan(step, (first, moments, zeros), noises)[0]
        return last, moments, jax.tree.map(lambda x, t: x + t / ROUND, first, total)

    def _noise(self, count: int) -> np.ndarray:
        target = self._driver.target
        return self._rng.standard_normal((count, target.size), target.dtype)

    def optimize(self, rate: float) -> ScaleField:
        """Take one round of steps, and return their mean parameters."""
        self._progress.plan("optimizing", 10 * ROUND)
        # The errors of mirrored noises nearly cancel in the slopes of the means.
        half = self._noise(ROUND // 2)
        noises = np.stack([half, -half], 1).reshape(ROUND, -1)
        state = self._driver.chains.coordinates, self._metric, self.parameters, self._moments
        found = self._round(*state, noises, half.dtype.type(rate))
        self.parameters, self._moments, mean = jax.device_get(found)
        self.num_steps += ROUND
        self._progress.advance(ROUND)
        return mean

    def draw(self, count: int) -> np.ndarray:
        """Draw independent points."""
        self._progress.plan("drawing", count)
        examples = self.parameters, self._noise(count)
        draw = compiled(self._driver.pool, _draw_points, *examples, is_light=True, runs_seldom=True)
        points = np.asarray(draw(*examples))
        self._progress.advance(count)
        return self._metric.position(points[:, self._places])


def _cut(slope: Array) -> Array:
    return jnp.nan_to_num(slope).clip(-LARGEST_SLOPE, LARGEST_SLOPE)


def _draw_points(parameters: ScaleField, noises: Array) -> Array:
    return lax.map(lambda noise: draw_from_field(parameters, noise)[0], noises, batch_size=ROUND)
