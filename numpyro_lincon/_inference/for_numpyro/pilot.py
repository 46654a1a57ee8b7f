"""A short fit that needs no tuning, to find a typical point of the posterior.

A mean field gets near the posterior in any units, but it shrinks signals away and inflates the
noise to match. A little HMC from there removes that bias. Nothing here has to be exact, because
the point only decides the coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.arrays import choose
from ..._base.types import Values
from .target import PilotTarget

PILOT_STEPS = 4000
"""About a tenth of the gradients in one chain of NUTS."""

LEAPFROG_STEPS = 25
"""At a step of a few tenths of an sd, this many cross the posterior."""

LARGEST_LOG_STEP = 0.25
"""A latent with a bounded support is a logarithm or a logit, where a long step is never right."""

LARGEST_LOG_SCALE = 20.0
"""A direction with a flat density would widen until it overflowed."""

SIGN_MEMORY = 0.8
"""The mean field follows the average sign of about the last five gradients."""

STEADY_SIGN, STEP_GROWTH = 0.6, 0.3
"""Random signs average to about 0.3 in size, and steady ones to 1. Above 0.6 a step grows, by at
most 13% each time, and below it the step shrinks."""

SMALL_STEP = 0.1
"""The size of the first steps and of every step in a log sd, and the least step in sds."""

GRADIENT_MEMORY = 0.9
"""HMC scales each coordinate by the root mean square of about its last ten gradients."""

TARGET_ACCEPTANCE, STEP_GAIN = 0.7, 0.5
"""HMC is most efficient near this acceptance. One rejection shortens its step by 30%."""

Gradient: TypeAlias = Callable[[Array], tuple[Array, Array]]


class _MeanField(NamedTuple):
    loc: Array
    log_scale: Array
    step: Array
    loc_sign: Array
    scale_sign: Array


class _Point(NamedTuple):
    position: Array
    energy: Array
    slope: Array


class _Chain(NamedTuple):
    current: _Point
    step_size: Array
    precision: Array
    has_moved: Array


def find_centre(rng_key: Array, target: PilotTarget, num_gradients: int) -> tuple[Values, Array]:
    """Return the mean of `target.point_at`, and whether the density was ever finite.

    A quarter of the gradients go to the mean field, and the rest to HMC.
    """
    limits = {
        name: jnp.full(shape, jnp.inf if name in target.kinds.unbounded else LARGEST_LOG_STEP)
        for name, shape in target.stacking.shapes.items()
    }
    gradient = jax.jit(jax.value_and_grad(partial(target.potential, target.blank)))
    first, second = jax.random.split(rng_key)
    # The start is off zero, where many models have a kink or no gradient.
    start = jnp.zeros(target.size) + SMALL_STEP
    field = _mean_field(first, gradient, start, target.stacking.join(limits), num_gradients // 8)
    positions, has_moved = _hmc(second, gradient, field, 3 * num_gradients // (4 * LEAPFROG_STEPS))
    # The mean of a constrained site is not its value at the mean position.
    points = lax.map(target.point_at, positions[len(positions) // 2 :])
    return jax.tree.map(lambda x: x.mean(0), points), has_moved


def _mean_field(
    rng_key: Array, gradient: Gradient, start: Array, largest_step: Array, num_steps: int
) -> _MeanField:
    """Descent on the gradient's sign, with a step per coordinate that grows while that holds.

    Adam would remember the first gradients, which can be 1e12 times the later ones.
    """

    def average(earlier: Array, slope: Array) -> Array:
        return SIGN_MEMORY * earlier + (1 - SIGN_MEMORY) * jnp.sign(slope)

    def update(state: _MeanField, noise_key: Array) -> tuple[_MeanField, None]:
        scale = jnp.exp(state.log_scale)
        noise = scale * jax.random.normal(noise_key, start.shape, start.dtype)
        # A mirrored pair separates the slope from the curvature, however far off the fit is.
        slopes = lax.map(lambda x: gradient(x)[1], state.loc + jnp.stack([noise, -noise]))
        loc_sign = average(state.loc_sign, slopes.mean(0))
        # The product averages 2 at the best scale. The median of a squared normal is about a
        # half, so its sign balances around 1.
        scale_sign = average(state.scale_sign, (slopes[0] - slopes[1]) * noise - 1)
        step = state.step * jnp.exp(STEP_GROWTH * (jnp.abs(loc_sign) - STEADY_SIGN))
        step = jnp.minimum(jnp.maximum(step, SMALL_STEP * scale), largest_step)
        log_scale = jnp.minimum(state.log_scale - SMALL_STEP * scale_sign, LARGEST_LOG_SCALE)
        moved = _MeanField(state.loc - step * loc_sign, log_scale, step, loc_sign, scale_sign)
        narrowed = state._replace(log_scale=state.log_scale - SMALL_STEP)
        return choose(jnp.isfinite(slopes).all(), moved, narrowed), None

    zero = jnp.zeros_like(start)
    first = _MeanField(start, zero + math.log(SMALL_STEP), zero + SMALL_STEP, zero, zero)
    return lax.scan(update, first, jax.random.split(rng_key, num_steps))[0]


def _hmc(
    rng_key: Array, gradient: Gradient, field: _MeanField, num_draws: int
) -> tuple[Array, Array]:
    """Draw a chain from the mean field's centre. It returns the draws, and whether any moved.

    The step size and the scales follow the chain throughout. Written out, it compiles the gradient
    once, where NumPyro's kernel would take several times as long.
    """
    start = field.loc

    def transition(chain: _Chain, i: Array) -> tuple[_Chain, Array]:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, i))
        step = chain.step_size * lax.rsqrt(chain.precision)

        def leapfrog(_: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
            point, momentum = carry
            momentum = momentum - 0.5 * step * point.slope
            position = point.position + step * momentum
            energy, slope = gradient(position)
            moved = _Point(position=position, energy=energy, slope=slope)
            return moved, momentum - 0.5 * step * slope

        momentum = jax.random.normal(draw_key, start.shape, start.dtype)
        proposal, final = lax.fori_loop(0, LEAPFROG_STEPS, leapfrog, (chain.current, momentum))
        gain = chain.current.energy - proposal.energy + 0.5 * (momentum**2 - final**2).sum()
        is_finite = jnp.isfinite(proposal.energy + proposal.slope.sum())
        chance = jnp.where(is_finite, jnp.exp(jnp.minimum(gain, 0)), 0)
        accept = jax.random.uniform(accept_key) < chance
        current = choose(accept, proposal, chain.current)
        precision = GRADIENT_MEMORY * chain.precision + (1 - GRADIENT_MEMORY) * current.slope**2
        growth = jnp.exp(STEP_GAIN * (chance - TARGET_ACCEPTANCE)).astype(start.dtype)
        return _Chain(
            current=current,
            step_size=chain.step_size * growth,
            precision=jnp.where(accept, precision, chain.precision),
            has_moved=chain.has_moved | accept,
        ), current.position

    # An infinite energy makes the first finite proposal stand, which saves compiling another call.
    energy = jnp.full((), jnp.inf, start.dtype)
    first = _Chain(
        current=_Point(position=start, energy=energy, slope=jnp.zeros_like(start)),
        step_size=jnp.full((), 0.5 / LEAPFROG_STEPS, start.dtype),  # It spans half an sd.
        precision=jnp.exp(-2 * field.log_scale),
        has_moved=jnp.array(False),
    )
    last, positions = lax.scan(transition, first, jnp.arange(num_draws))
    return positions, last.has_moved
