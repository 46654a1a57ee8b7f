"""A short fit that needs no tuning, to find a typical point of the posterior.

A mean field gets near the posterior in any units, but it shrinks signals away and inflates the
noise to match. A little HMC from there removes that bias. Nothing here has to be exact, because
the point only decides the coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._base.arrays import choose
from ..._base.types import Values
from ..coordinates import ModelView
from .curvature import Centre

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

Gradient: TypeAlias = Callable[[Array], tuple[tuple[Array, Values], Array]]


class _MeanField(NamedTuple):
    loc: Array
    log_scale: Array
    step: Array
    loc_sign: Array
    scale_sign: Array


class _Point(NamedTuple):
    position: Array
    energy: Array
    sites: Values
    slope: Array


class _Chain(NamedTuple):
    current: _Point
    step_size: Array
    precision: Array
    mean_position: Array
    mean_sites: Values
    has_moved: Array


def find_centre(rng_key: Array, view: ModelView, num_gradients: int) -> tuple[Centre, Array]:
    """The centre, and whether the density was ever finite.

    A quarter of the gradients go to the mean field, and the rest to HMC.
    """
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), view.latents)
    origin, unravel = ravel_pytree(zeros)
    limits = {
        n: x + (jnp.inf if n in view.unbounded else LARGEST_LOG_STEP) for n, x in zeros.items()
    }
    gradient = jax.jit(jax.value_and_grad(lambda x: view.potential(unravel(x)), has_aux=True))
    first, second = jax.random.split(rng_key)
    # The start is off zero, where many models have a kink or no gradient.
    field = _mean_field(
        first, gradient, origin + SMALL_STEP, ravel_pytree(limits)[0], num_gradients // 8
    )
    chain = _hmc(second, gradient, field, 3 * num_gradients // (4 * LEAPFROG_STEPS))
    return Centre(unravel(chain.mean_position), chain.mean_sites), chain.has_moved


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


def _hmc(rng_key: Array, gradient: Gradient, field: _MeanField, num_draws: int) -> _Chain:
    """A chain from the mean field's centre, with the means over its last half.

    The step size and the scales follow the chain throughout. Written out, it compiles the gradient
    once, where NumPyro's kernel would take several times as long.
    """
    start = field.loc

    def transition(chain: _Chain, i: Array) -> tuple[_Chain, None]:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, i))
        step = chain.step_size * lax.rsqrt(chain.precision)

        def leapfrog(_: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
            point, momentum = carry
            momentum = momentum - 0.5 * step * point.slope
            position = point.position + step * momentum
            (energy, sites), slope = gradient(position)
            return _Point(position, energy, sites, slope), momentum - 0.5 * step * slope

        momentum = jax.random.normal(draw_key, start.shape, start.dtype)
        proposal, final = lax.fori_loop(0, LEAPFROG_STEPS, leapfrog, (chain.current, momentum))
        gain = chain.current.energy - proposal.energy + 0.5 * (momentum**2 - final**2).sum()
        is_finite = jnp.isfinite(proposal.energy + proposal.slope.sum())
        chance = jnp.where(is_finite, jnp.exp(jnp.minimum(gain, 0)), 0)
        accept = jax.random.uniform(accept_key) < chance
        current = choose(accept, proposal, chain.current)
        precision = GRADIENT_MEMORY * chain.precision + (1 - GRADIENT_MEMORY) * current.slope**2
        growth = jnp.exp(STEP_GAIN * (chance - TARGET_ACCEPTANCE)).astype(start.dtype)
        weight = (i >= num_draws // 2) / (num_draws - num_draws // 2)

        def add(mean: Array, x: Array) -> Array:
            return mean + weight.astype(x.dtype) * x

        return _Chain(
            current,
            chain.step_size * growth,
            jnp.where(accept, precision, chain.precision),
            add(chain.mean_position, current.position),
            jax.tree.map(add, chain.mean_sites, current.sites),
            chain.has_moved | accept,
        ), None

    (energy, sites), zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, start))
    # An infinite energy makes the first finite proposal stand, which saves compiling another call.
    current = _Point(start, energy + jnp.inf, sites, zero)
    # The first trajectory spans half an sd.
    step_size = jnp.full((), 0.5 / LEAPFROG_STEPS, start.dtype)
    first = _Chain(current, step_size, jnp.exp(-2 * field.log_scale), zero, sites, jnp.array(False))
    return lax.scan(transition, first, jnp.arange(num_draws))[0]
