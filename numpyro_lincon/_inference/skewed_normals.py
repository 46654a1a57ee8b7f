"""Skewed normals that lean on a few shared entries, from which every guide draws its scales."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Normal

from .._base.types import Numeric
from .._priors.linalg import solve_lower

LARGEST_LOG_TAIL = 0.4
"""At most, a scale's logarithm grows like a normal to the power 1.5."""


class ScaleField(NamedTuple):
    """The law of the unconstrained scales: skewed normals, which may lean on the shared ones.

    The logarithm of a horseshoe's scale is far from normal. Over hundreds of coefficients a normal
    would misfit so much that the global scale would shrink to avoid it.

    Attributes:
        skew, log_tail: the shape of the sinh-arcsinh law of Jones and Pewsey (2009).
        lean: how each entry follows each shared scale that comes before it.
    """

    loc: Numeric
    log_sd: Numeric
    skew: Numeric
    log_tail: Numeric
    lean: Numeric


def _bounded(field: ScaleField) -> ScaleField:
    """Rare draws alone inform a tail, so unchecked it could grow until a scale overflowed."""
    return field._replace(log_tail=LARGEST_LOG_TAIL * jnp.tanh(field.log_tail / LARGEST_LOG_TAIL))


def _draw_scales(field: ScaleField, noise: Array) -> Array:
    shaped = jnp.sinh((jnp.arcsinh(noise) + field.skew) * jnp.exp(field.log_tail))
    # The shared scales come first, so this map is triangular with a unit diagonal.
    leaning = (jnp.tril(field.lean, -1) * shaped[: field.lean.shape[1]]).sum(1)
    return field.loc + jnp.exp(field.log_sd) * (shaped + leaning)


def _log_density(field: ScaleField, x: Array) -> Array:
    standard, lean = (x - field.loc) / jnp.exp(field.log_sd), jnp.tril(field.lean, -1)
    count = lean.shape[1]
    shared = solve_lower(jnp.eye(count) + lean[:count], standard[:count])
    shaped = standard - (lean * shared).sum(1)
    return (sinh_arcsinh_log_prob(shaped, field.skew, field.log_tail) - field.log_sd).sum()


def sinh_arcsinh_log_prob(x: Array, skew: Array, log_tail: Numeric) -> Array:
    """The log density of the sinh-arcsinh law."""
    noise = jnp.sinh(jnp.arcsinh(x) / jnp.exp(log_tail) - skew)
    return Normal().log_prob(noise) + 0.5 * (jnp.log1p(noise**2) - jnp.log1p(x**2)) - log_tail


def draw_from_field(
    field: ScaleField, noise: Array, path_only: bool = False
) -> tuple[Array, Array]:
    """The point that standard normal `noise` stands for, and its log density.

    With `path_only` the density's derivative follows the point alone. The ELBO's gradient then
    has the same mean, and less noise the better the fit (Roeder, Wu and Duvenaud 2017).
    """
    x = _draw_scales(_bounded(field), noise)
    return x, _log_density(_bounded(lax.stop_gradient(field) if path_only else field), x)
