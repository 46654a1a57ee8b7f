"""The whole variational family: first the scales, and then the Gaussian latents given them."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Normal

from ..._base.arrays import is_concrete
from ..._base.types import Model, Numeric, Values
from ..._priors.linalg import solve_lower
from ..coordinates import Split
from .joint import Correction, Quadratic, draw_jointly, no_correction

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


class Parameters(NamedTuple):
    scales: ScaleField
    correction: Correction


def first_parameters(split: Split, latents: Values, sd: float) -> Parameters:
    """Independent normal scales about `latents`, and the pilot's own conditional."""
    xp = jnp if not is_concrete(latents) else np
    parts = [xp.ravel(latents[name]) for name in split.scales.shapes]
    loc = xp.concatenate([xp.zeros(0), *parts]).astype(jnp.result_type(float))
    zero, lean = xp.zeros_like(loc), xp.zeros((len(loc), split.shared.size), loc.dtype)
    return Parameters(ScaleField(loc, zero + math.log(sd), zero, zero, lean), no_correction(split))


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
    return (_log_shaped(shaped, field.skew, field.log_tail) - field.log_sd).sum()


def _log_shaped(x: Array, skew: Array, log_tail: Numeric) -> Array:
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


def draw_latents(
    model: Model,
    split: Split,
    quadratic: Quadratic,
    parameters: Parameters,
    noise: Array,
) -> tuple[Values, Array]:
    """Two points that standard normal `noise` stands for, and their log densities.

    They are unconstrained latents in fitted coordinates. The second has the same scales, and the
    mirror image of the Gaussian latents, which costs little more and cancels much of the noise.
    """
    of_scales, of_rest = jnp.split(noise, [split.scales.size])
    x, log_density = draw_from_field(parameters.scales, of_scales)
    scales, correction = split.scales.split(x), parameters.correction
    both = {name: jnp.stack([value, value]) for name, value in scales.items()}
    if not split.coordinates.shapes:
        return both, jnp.stack([log_density] * 2)
    shaped = jnp.sinh(jnp.arcsinh(jnp.stack([of_rest, -of_rest])) + correction.skew)
    z = correction.loc + jnp.exp(correction.log_scale) * shaped
    of_z = (_log_shaped(shaped, correction.skew, 0.0) - correction.log_scale).sum(1)
    rest, log_det = draw_jointly(model, split, quadratic, correction, scales, z)
    return both | rest, log_density + of_z - log_det
