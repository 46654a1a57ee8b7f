"""A short fit that needs no tuning, to find a typical point of the posterior.

A mean field gets near the posterior in any units, but it shrinks signals away and inflates the
noise to match. A little HMC from there removes that bias.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._types import Numeric, Values
from .model_view import ModelView

LEAPFROG_STEPS = 25
Gradient = Callable[[Array], tuple[tuple[Array, Values], Array]]


class Centre(NamedTuple):
    latents: Values  # unconstrained
    sites: Values  # the mean of each constrained site, which is not the site at the latents' mean
    is_finite: Array


def find_centre(rng_key: Array, view: ModelView, num_gradients: int) -> Centre:
    """A quarter of the gradients go to the mean field, and the rest to HMC."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), view.latents)
    origin, unravel = ravel_pytree(zeros)
    # Most other latents are logarithms, for which a long step is never right.
    limits = {name: x + (jnp.inf if name in view.unbounded else 0.25) for name, x in zeros.items()}
    gradient = jax.jit(jax.value_and_grad(lambda x: view.potential(unravel(x)), has_aux=True))
    first, second = jax.random.split(rng_key)
    loc, scale = _mean_field(
        first, gradient, origin + 0.1, ravel_pytree(limits)[0], num_gradients // 8
    )
    mean, sites, moved = _hmc(
        second, gradient, loc, scale, 3 * num_gradients // (4 * LEAPFROG_STEPS)
    )
    return Centre(unravel(mean), sites, moved)


def _choose(condition: Array, first: Numeric, second: Numeric) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _mean_field(
    rng_key: Array, gradient: Gradient, start: Array, largest_step: Array, num_steps: int
) -> tuple[Array, Array]:
    """Descent on the gradient's sign, with a step per coordinate that grows while that holds.

    Adam would remember the first gradients, which can be 1e12 times the later ones.
    """

    def update(state: Any, noise_key: Array) -> tuple[Any, None]:
        loc, log_scale, step, trend = state
        noise = jnp.exp(log_scale) * jax.random.normal(noise_key, loc.shape, loc.dtype)
        # A mirrored pair separates the slope from the curvature, however far off the fit is.
        slopes = lax.map(lambda x: gradient(x)[1], loc + jnp.stack([noise, -noise]))
        raw = jnp.stack([slopes.mean(0), 0.5 * (slopes[0] - slopes[1]) * noise - 0.5])
        direction = 0.8 * trend + 0.2 * jnp.sign(raw)
        length = step * jnp.exp(0.3 * (jnp.abs(direction[0]) - 0.6))
        length = jnp.minimum(jnp.maximum(length, 0.1 * jnp.exp(log_scale)), largest_step)
        moved = loc - length * direction[0], log_scale - 0.1 * direction[1], length, direction
        narrowed = loc, log_scale - 0.1, step, trend
        return _choose(jnp.isfinite(slopes).all(), moved, narrowed), None

    zero = jnp.zeros_like(start)
    state = start, zero - 2, zero + 0.1, jnp.stack([zero, zero])
    loc, log_scale, *_ = lax.scan(update, state, jax.random.split(rng_key, num_steps))[0]
    return loc, jnp.exp(log_scale)


def _hmc(
    rng_key: Array, gradient: Gradient, start: Array, scale: Array, num_draws: int
) -> tuple[Array, Values, Array]:
    """The means over the last half of a chain, and whether it ever moved.

    The step size and the scales follow the chain throughout: this only has to be near. Written
    out, it compiles the gradient once, where NumPyro's kernel would take several times as long.
    """

    def transition(state: Any, i: Array) -> tuple[Any, None]:
        here, size, precision, totals, accepted = state
        draw_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, i))
        step = size * lax.rsqrt(precision)

        def leapfrog(_: Array, carry: Any) -> Any:
            (x, _, _, slope), momentum = carry
            momentum = momentum - 0.5 * step * slope
            x = x + step * momentum
            (energy, sites), slope = gradient(x)
            return (x, energy, sites, slope), momentum - 0.5 * step * slope

        momentum = jax.random.normal(draw_key, start.shape, start.dtype)
        there, final = lax.fori_loop(0, LEAPFROG_STEPS, leapfrog, (here, momentum))
        gain = here[1] - there[1] + 0.5 * (momentum**2 - final**2).sum()
        chance = jnp.where(
            jnp.isfinite(there[1] + there[3].sum()), jnp.exp(jnp.minimum(gain, 0)), 0
        )
        accept = jax.random.uniform(accept_key) < chance
        here = _choose(accept, there, here)
        precision = jnp.where(accept, 0.9 * precision + 0.1 * here[3] ** 2, precision)
        weight = (i >= num_draws // 2) / (num_draws - num_draws // 2)
        totals = jax.tree.map(
            lambda t, x: t + weight.astype(x.dtype) * x, totals, (here[0], here[2])
        )
        size = size * jnp.exp(0.5 * (chance - 0.7)).astype(size.dtype)
        return (here, size, precision, totals, accepted | accept), None

    (energy, sites), _ = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, start))
    # An infinite energy makes the first finite proposal stand, which saves compiling another call.
    here = start, energy + jnp.inf, sites, jnp.zeros_like(start)
    state = here, jnp.full((), 0.02, start.dtype), scale**-2, (0 * start, sites), jnp.array(False)
    *_, (mean, sites), accepted = lax.scan(transition, state, jnp.arange(num_draws))[0]
    return mean, sites, accepted
