"""The whole variational family: first the scales, and then the Gaussian latents given them."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.types import Model, Values
from .. import ScaleField, draw_from_field, sinh_arcsinh_log_prob
from .joint import Correction, Quadratic, draw_jointly, no_correction
from .split import Split


class Parameters(NamedTuple):
    scales: ScaleField
    correction: Correction


def first_parameters(split: Split, latents: Values, sd: float) -> Parameters:
    """Independent normal scales about `latents`, and the pilot's own conditional."""
    loc = split.scales.join(latents)
    zero, lean = jnp.zeros_like(loc), jnp.zeros((len(loc), split.shared.size), loc.dtype)
    return Parameters(ScaleField(loc, zero + math.log(sd), zero, zero, lean), no_correction(split))


def draw_latents(
    model: Model,
    split: Split,
    quadratic: Quadratic,
    parameters: Parameters,
    noise: Array,
) -> tuple[Values, Array]:
    """The unconstrained latents, in fitted coordinates, that standard normal `noise` stands for.

    It also returns their log density.
    """
    of_scales, of_rest = jnp.split(noise, [split.scales.size])
    x, log_density = draw_from_field(parameters.scales, of_scales)
    scales, correction = split.scales.split(x), parameters.correction
    shaped = jnp.sinh(jnp.arcsinh(of_rest) + correction.skew)
    z = correction.loc + jnp.exp(correction.log_scale) * shaped
    of_z = (sinh_arcsinh_log_prob(shaped, correction.skew, 0.0) - correction.log_scale).sum()
    rest, log_det = draw_jointly(model, split, quadratic, correction, scales, z)
    return scales | rest, log_density + of_z - log_det
