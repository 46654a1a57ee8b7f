"""Fit the joint guide with no tuning, and draw from it."""

from __future__ import annotations

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._arrays import array_module, join
from .._inference import (
    Correction,
    InformationBySite,
    Parameters,
    Quadratic,
    ScaleField,
    draw_latents,
    first_parameters,
    quadratic_shapes,
    run_pilot,
    split_latents,
)
from .._sampling import Driver, Target
from .._staging import Staged, compiled
from .._types import Numeric, PyTree
from .approximation import CHECK_CHAINS, LEAST_CHECKED_DRAWS, USE_NUTS, check_approximation
from .preflight import check_target, explain_no_start
from .progress import Progress
from .verdict import Outcome, Verdict

STEPS = 100
"""The steps in one call of compiled code, over which the parameters are averaged."""

STAGES = ((0.1, 2), (0.04, 4), (0.015, 8))
"""Each learning rate, and its least number of calls. All parameters are in units of about one sd,
so the same rates serve every model."""

DRIFT = 0.4
"""Adam moves by about its rate in a step. A stage goes on while any parameter travels more than
this share of that in a call, which noise does not do."""

MOST_CALLS = 30
"""The most calls in one stage."""

FIRST_SD = 0.2
"""The scales start narrow, where the pilot's quadratic is sure to hold."""

SHAPE_RATE = 0.3
"""Weights, shapes and leanings act on whole tails, and so take this share of the learning rate."""

WEIGHT_PENALTY = 0.02
"""A weight of 2 or of a half costs a hundredth of a nat."""

LARGEST_SLOPE = 30.0
"""A rare draw far in a tail would silence Adam for hundreds of steps if its slope were not cut."""

ADAM_MEMORY = 0.99
"""Adam forgets the sizes of the first slopes within a call."""


def fit_by_svi(
    target: Target, seed: np.random.SeedSequence, num_samples: int, progress: Progress
) -> Outcome:
    guide_seed, check_seed = seed.spawn(2)
    with Driver(target, check_seed, CHECK_CHAINS) as driver:
        guide = _Guide(target, np.random.default_rng(guide_seed), driver.pool)
        check_target(driver.compile(measures=False), target)
        guide.start(progress)
        has_settled = guide.optimize(progress)
        points = guide.draw(max(num_samples, LEAST_CHECKED_DRAWS), progress)
        driver.information = guide.information(guide.quadratic)
        sites = driver.describe(points)[0]
        check = check_approximation(driver, points, sites, progress)
    problem = check.problem or ("" if has_settled else f"The guide was still moving. {USE_NUTS}")
    samples = {name: x[None, :num_samples] for name, x in sites.items()}
    verdict = Verdict.of(samples, 0)
    diagnostics = {
        **verdict.diagnostics(),
        "num_steps": guide.num_steps,
        "mean_error": check.mean_error,
        "sd_ratio": check.sd_ratio,
    }
    return Outcome(samples, problem, diagnostics, verdict.by_site, {})


class _State(NamedTuple):
    parameters: Parameters
    optimizer: PyTree


def _units(parameters: Parameters) -> Parameters:
    """How far each parameter must go to change the guide by about one sd."""
    xp, slow = array_module(parameters.scales.log_sd), SHAPE_RATE
    scales = ScaleField(xp.exp(parameters.scales.log_sd), 1.0, slow, slow, slow)
    return Parameters(scales, Correction(1.0, 1.0, slow, slow, slow))


class _Guide:
    """The family of `AutoShrinkage`, on the flat vector that NUTS uses."""

    def __init__(self, target: Target, rng: np.random.Generator, pool: ThreadPoolExecutor) -> None:
        self._target, self._rng, self.num_steps = target, rng, 0
        view, split = target.view, split_latents(target.view)
        self._split, self._adam = split, optax.scale_by_adam(b2=ADAM_MEMORY)
        self._seed = rng.integers(2**32, size=2, dtype=np.uint32)
        quadratic = jax.tree.map(_zeros, quadratic_shapes(view, split))

        def pilot(seed: Array) -> tuple[Quadratic, Array]:
            return run_pilot(jax.random.wrap_key_data(seed, impl="threefry2x32"), view, split)

        noise, rate = np.zeros((STEPS, target.size), target.dtype), target.dtype.type(0)
        state = self._first_state(quadratic)
        self._step = compiled(pool, self._advance, quadratic, state, noise, rate, np.int32(0))
        self._pilot = compiled(pool, pilot, self._seed)

    def _first_state(self, quadratic: Quadratic) -> _State:
        parameters = first_parameters(self._split, quadratic.latents, FIRST_SD)
        return _State(parameters, jax.tree.map(_zeros, jax.eval_shape(self._adam.init, parameters)))

    def information(self, quadratic: Quadratic) -> InformationBySite:
        return {n: quadratic.information.get(n, blank) for n, blank in self._target.blank.items()}

    def _advance(
        self, quadratic: Quadratic, state: _State, noise: Array, rate: Array, count: Array
    ) -> tuple[_State, Parameters, Array]:
        """`count` steps. It returns their average parameters, and a point drawn at each."""
        target = self._target
        staged = Staged(target.potential, target.blank, target.point)
        potential = staged.given(staged.constants, self.information(quadratic))

        def loss(parameters: Parameters, noise: Array) -> tuple[Array, Array]:
            model = target.view.model
            pair, log_density = draw_latents(model, self._split, quadratic, parameters, noise, True)
            points = jax.vmap(target.stacking.join)(pair)
            # The weights overlap with the mean field, and would wander if nothing held them.
            weights = join([parameters.correction.tilt[:1], parameters.correction.row_log_weight])
            penalty = WEIGHT_PENALTY * (weights**2).sum()
            return lax.map(potential, points).mean() + log_density + penalty, points[0]

        def cut(slope: Array, unit: Numeric) -> Array:
            return jnp.nan_to_num(slope * unit).clip(-LARGEST_SLOPE, LARGEST_SLOPE)

        def step(i: Array, carry: tuple[_State, Parameters, Array]) -> PyTree:
            (parameters, optimizer), mean, points = carry
            slope, point = jax.grad(loss, has_aux=True)(parameters, noise[i])
            units = _units(parameters)
            direction, optimizer = self._adam.update(jax.tree.map(cut, slope, units), optimizer)
            moved = jax.tree.map(lambda x, d, u: x - rate * u * d, parameters, direction, units)
            mean = jax.tree.map(lambda m, x: m + (x - m) / (i + 1), mean, moved)
            return _State(moved, optimizer), mean, points.at[i].set(point)

        return lax.fori_loop(0, count, step, (state, state.parameters, jnp.zeros_like(noise)))

    def start(self, progress: Progress) -> None:
        self.quadratic, has_started = jax.device_get(self._pilot(self._seed))
        if not has_started:
            raise explain_no_start(self._target)
        self._state = self._first_state(self.quadratic)
        progress.plan("optimizing", STEPS * sum(calls for _, calls in STAGES))

    def _run(self, rate: float) -> tuple[Parameters, np.ndarray]:
        dtype, noise = self._target.dtype, self._rng.normal(size=(STEPS, self._target.size))
        inputs = self.quadratic, self._state, noise.astype(dtype), dtype.type(rate), np.int32(STEPS)
        self._state, mean, points = jax.device_get(self._step(*inputs))
        return mean, points

    def optimize(self, progress: Progress) -> bool:
        """Whether the last stage came to rest."""
        for rate, least in STAGES:
            recent, is_drifting = [self._state.parameters], True
            while len(recent) <= least or (is_drifting and len(recent) <= MOST_CALLS):
                recent.append(self._run(rate)[0])
                travel = jax.tree.map(_largest_move, *recent[-2:], _units(recent[-1]))
                is_drifting = max(jax.tree.leaves(travel)) > DRIFT * rate * STEPS
                DEBUG2(rate, travel)
                self.num_steps += STEPS
                progress.advance(STEPS)
        mean = jax.tree.map(lambda *x: np.mean(x, 0), *recent[1 - least :])
        self._state = self._state._replace(parameters=mean)
        return not is_drifting

    def draw(self, count: int, progress: Progress) -> np.ndarray:
        """Independent points, from steps of length zero, which spares compiling another program."""
        progress.plan("drawing", count)
        parts = []
        for _ in range(math.ceil(count / STEPS)):
            parts.append(self._run(0)[1])
            progress.advance(STEPS)
        return np.concatenate(parts)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


def _largest_move(before: np.ndarray, after: np.ndarray, unit: Numeric) -> float:
    return float(abs((after - before) / unit).max(initial=0))


def DEBUG2(rate, travel):
    if os.environ.get("LCDEBUG"):
        print(
            f"{time.perf_counter() % 1000:.1f}",
            rate,
            np.round(np.array(jax.tree.leaves(travel)) / rate / STEPS, 2),
        )
