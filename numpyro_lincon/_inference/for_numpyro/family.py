"""The whole variational family: first the scales, and then the Gaussian latents given them."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import is_concrete
from ..._base.types import Model, Values
from .. import ScaleField, draw_from_field, sinh_arcsinh_log_prob
from .joint import Correction, Quadratic, draw_jointly, no_correction
from .split import Split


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
    of_z = (sinh_arcsinh_log_prob(shaped, correction.skew, 0.0) - correction.log_scale).sum(1)
    rest, log_det = draw_jointly(model, split, quadratic, correction, scales, z)
    return both | rest, log_density + of_z - log_det
