"""The family of `AutoShrinkage` on the flat vector that NUTS uses, under a scale-free Adam."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._arrays import join
from .._compile import Staged, compiled, in_this_context
from .._coordinates import Centre, InformationBySite, split_latents
from .._guide import (
    Correction,
    Parameters,
    Quadratic,
    ScaleField,
    draw_latents,
    first_parameters,
    measure_quadratic,
    quadratic_shapes,
    run_pilot,
)
from .._sampling import Driver
from .._types import Numeric, PyTree
from .preflight import explain_no_start
from .progress import Progress

STEPS_PER_CALL = 100
"""The steps in one call of compiled code, over which the parameters are averaged."""

FIRST_SD = 0.05
"""The scales start narrow, where the pilot's quadratic is sure to hold."""

FAR_UNIT = 0.3
"""On the way to the posterior a log scale moves in at least this unit, however narrow it is."""

SHAPE_RATE, LEAN_RATE = 0.3, 0.1
"""Weights and shapes act on whole tails, and leanings are many and noisy. So they take these
shares of the learning rate."""

WEIGHT_PENALTY = 0.02
"""The likelihood's weights overlap with the mean field, and would wander if nothing held them. A
weight of 2 or of a half costs a hundredth of a nat."""

LARGEST_SLOPE = 30.0
"""A rare draw far in a tail would silence Adam for hundreds of steps if its slope were not cut."""

ADAM_MEMORY = 0.99
"""Adam forgets the sizes of the first slopes within a call."""


class _State(NamedTuple):
    parameters: Parameters
    adam: PyTree


class GuideRun:
    """Holds the guide's parameters, and keeps the coordinates of `driver` equal to its own."""

    def __init__(self, driver: Driver, rng: np.random.Generator, progress: Progress) -> None:
        self._driver, self._target, self._rng = driver, driver.target, rng
        self._progress, self._adam = progress, optax.scale_by_adam(b2=ADAM_MEMORY)
        view, split = driver.target.view, split_latents(driver.target.view)
        self.split, self.num_steps = split, 0
        self._seed = rng.integers(2**32, size=2, dtype=np.uint32)

        def pilot(seed: Array) -> tuple[Centre, Array]:
            return run_pilot(jax.random.wrap_key_data(seed, impl="threefry2x32"), view, split)

        self._begin(jax.tree.map(_zeros, quadratic_shapes(view, split)))
        noise = np.zeros((STEPS_PER_CALL, self._target.size), self._target.dtype)
        self._step = compiled(driver.pool, self._steps, *self._inputs(0, False, True), noise)
        self._pilot = compiled(driver.pool, pilot, self._seed)
        centre = Centre(view.latents, view.sites)
        self._measure = compiled(driver.pool, partial(measure_quadratic, view, split), centre)

    def _begin(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic
        self.parameters = first_parameters(self.split, quadratic.latents, FIRST_SD)
        self._moments = jax.tree.map(_zeros, jax.eval_shape(self._adam.init, self.parameters))
        self._driver.information = self._information(quadratic)

    def _information(self, quadratic: Quadratic) -> InformationBySite:
        return {n: quadratic.information.get(n, blank) for n, blank in self._target.blank.items()}

    def start(self) -> None:
        self._centre, has_started = jax.device_get(self._pilot(self._seed))
        if not has_started:
            raise explain_no_start(self._target)
        self._begin(jax.device_get(self._measure(self._centre)))

    def measure_again(self) -> None:
        """Move the quadratic to the mean of the latest draws. The scales keep their law."""
        points, scales = self._latest, self.parameters.scales
        sites, latents = (
            self._driver.describe(points)[0],
            self._target.stacking.split(points.mean(0)),
        )
        centre = Centre(
            {name: latents.get(name, x) for name, x in self._centre.latents.items()},
            {name: sites[name].mean(0) for name in self._centre.sites},
        )
        if all(np.isfinite(x).all() for x in jax.tree.leaves(centre)):
            self._begin(jax.device_get(self._measure(centre)))
            self.parameters = self.parameters._replace(scales=scales)

    def _units(self, is_far: bool) -> Parameters:
        """How far each parameter must go to change the guide by about one sd."""
        shape: Numeric = SHAPE_RATE
        sd = np.exp(self.parameters.scales.log_sd).clip(FAR_UNIT if is_far else 0)
        units = Parameters(
            ScaleField(sd, 1, shape, shape, LEAN_RATE),
            Correction(1, 1, shape, shape, shape, shape),
        )
        return jax.tree.map(lambda x, unit: np.full_like(x, unit), self.parameters, units)

    def distance(self, first: Parameters, second: Parameters, is_far: bool = False) -> Parameters:
        return jax.tree.map(
            lambda a, b, unit: abs(a - b) / unit, first, second, self._units(is_far)
        )

    def _inputs(self, rate: float, is_far: bool, moves_local_scales: bool) -> tuple[Any, ...]:
        units = self._units(is_far)
        rates = jax.tree.map(lambda unit: rate * unit, units)
        if not moves_local_scales:
            for of_field in rates.scales:
                of_field[self.split.shared.size :] = 0
        return self._quadratic, _State(self.parameters, self._moments), units, rates

    def _steps(
        self,
        quadratic: Quadratic,
        state: _State,
        units: Parameters,
        rates: Parameters,
        noise: Array,
    ) -> tuple[_State, Parameters, Array]:
        """A step for each row of `noise`. It returns the mean parameters, and each step's draw."""
        target, model = self._target, self._target.view.model
        staged = Staged(target.potential, target.blank, target.point)
        potential = staged.given(staged.constants, self._information(quadratic))

        def loss(parameters: Parameters, noise: Array) -> tuple[Array, Array]:
            pair, log_density = draw_latents(model, self.split, quadratic, parameters, noise, True)
            points, correction = jax.vmap(target.stacking.join)(pair), parameters.correction
            penalty = WEIGHT_PENALTY * (join([correction.tilt[:1], correction.row_log_weight]) ** 2)
            return (lax.map(potential, points) + log_density).mean() + penalty.sum(), points[0]

        def cut(slope: Array, unit: Array) -> Array:
            return jnp.nan_to_num(slope * unit).clip(-LARGEST_SLOPE, LARGEST_SLOPE)

        def step(carry: tuple[_State, Parameters], noise: Array) -> tuple[PyTree, Array]:
            (parameters, adam), travel = carry
            slope, point = jax.grad(loss, has_aux=True)(parameters, noise)
            direction, adam = self._adam.update(jax.tree.map(cut, slope, units), adam)
            moved = jax.tree.map(lambda x, d, rate: x - rate * d, parameters, direction, rates)
            travel = jax.tree.map(lambda t, x, x0: t + (x - x0), travel, moved, state.parameters)
            return (_State(moved, adam), travel), point

        first = state, jax.tree.map(jnp.zeros_like, state.parameters)
        (last, travel), points = lax.scan(step, first, noise)
        return last, jax.tree.map(lambda x, t: x + t / len(noise), state.parameters, travel), points

    def _noise(self) -> np.ndarray:
        return self._rng.normal(size=(STEPS_PER_CALL, self._target.size)).astype(self._target.dtype)

    def optimize(
        self, rate: float, is_far: bool = False, moves_local_scales: bool = True
    ) -> Parameters:
        """One call's steps, and their mean parameters."""
        self._progress.plan("optimizing", 10 * STEPS_PER_CALL)
        found = self._step(*self._inputs(rate, is_far, moves_local_scales), self._noise())
        (self.parameters, self._moments), mean, self._latest = jax.device_get(found)
        self.num_steps += STEPS_PER_CALL
        self._progress.advance(STEPS_PER_CALL)
        return mean

    def draw(self, count: int) -> np.ndarray:
        """Independent points, from steps of length zero, which spares compiling another program."""
        self._progress.plan("drawing", count)
        inputs, parts = self._inputs(0, False, True), []
        work = in_this_context(lambda noise: np.asarray(self._step(*inputs, noise)[2]))
        noises = (self._noise() for _ in range(math.ceil(count / STEPS_PER_CALL)))
        for points in self._driver.pool.map(work, noises):
            parts.append(points)
            self._progress.advance(STEPS_PER_CALL)
        return np.concatenate(parts)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)
