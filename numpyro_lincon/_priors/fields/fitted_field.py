"""Fitted coordinates for a smooth field, whose prior ties its points together.

The data pin a field's smooth modes down long before its rough ones, so no one degree of centring
suits both. Each point is first treated as an independent normal of the field's typical precision,
as for any other site. The smooth modes, which that makes too narrow, are then widened one by one.
With all the modes and an even likelihood, that is the exact posterior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from ..._base.arrays import ahead_of_time, join, matvec, vecmat
from ..._base.types import Numeric
from ..linalg import (
    LARGEST_SCALE,
    DerivedSqrt,
    FittedMap,
    FreeSqrt,
    Gaussian,
    Likelihood,
    Placement,
    SquareRoot,
    System,
    narrow,
    side_by_side,
)
from .spectrum import Spectrum


@register_dataclass
@dataclass(frozen=True)
class WidenedSqrt(DerivedSqrt):
    """`source`, after z is stretched by `gain` along each of the orthonormal `modes`."""

    modes: Numeric
    gain: Array

    def stretch(self, z: Array, gain: Array) -> Array:
        return z + vecmat(matvec(self.modes, z) * (gain - 1), self.modes)

    def lift(self, z: Array) -> Array:
        return self.source.lift(self.stretch(z, self.gain))

    def whiten(self, x: Array) -> Array:
        return self.stretch(self.source.whiten(x), 1 / self.gain)

    def log_det(self) -> Array:
        return self.source.log_det() + jnp.log(self.gain).sum(-1)

    def variance(self) -> Array:
        raise NotImplementedError("Fitted coordinates are never asked for a variance.")


def fit_field(
    system: System, spectrum: Spectrum, scale: Array, likelihood: Likelihood
) -> tuple[SquareRoot, Array]:
    """A square root of about the posterior's covariance, and its mean in those coordinates.

    `scale` has a last axis of length 1.
    """
    typical, modes, relative = (x.astype(scale.dtype) for x in spectrum)
    with ahead_of_time():
        in_coordinates = _unit_coordinates(system, modes)
    return _fit_field(
        system, Spectrum(typical, in_coordinates, relative), modes**2, scale, likelihood
    )


@jax.jit
def _unit_coordinates(system: System, x: Array) -> Numeric:
    return system.sqrt_cov(jnp.ones(system.size, x.dtype)).whiten(x)


@jax.jit
def _fit_field(
    system: System, spectrum: Spectrum, squares: Array, scale: Array, likelihood: Likelihood
) -> tuple[SquareRoot, Array]:
    """The modes are in coordinates here, and `squares` holds their squares at the points."""
    narrowed = narrow(scale * lax.rsqrt(spectrum.typical), likelihood.precision)
    # This is the data's part of the posterior precision, where each mode lies.
    from_data = jnp.minimum(matvec(squares, likelihood.precision * narrowed**2), 1)
    gain = lax.rsqrt(from_data + (1 - from_data) * spectrum.relative)
    pointwise = system.sqrt_cov(narrowed)
    widened = WidenedSqrt(pointwise, spectrum.modes, gain)
    return widened, widened.stretch(pointwise.whiten(narrowed**2 * likelihood.score), widened.gain)


@register_dataclass
@dataclass(frozen=True)
class NoisyFieldMap(FittedMap):
    """A field plus independent noise, with the two side by side in u and in the deviation.

    The field's coordinates are fitted with the noise integrated out, and the noise's given the
    field. The data see only the sum, and would otherwise tie the two together.
    """

    field_map: FittedMap
    noise_scale: Array
    narrowed: Array
    pull: Array  # This is how far the noise's mean falls for each unit of the field.

    @jax.jit
    def place(self, u: Array) -> Placement:
        split = self.field_map.dimension
        smooth = self.field_map.place(u[..., :split])
        noise = self.narrowed * (u + self.centre)[..., split:] - self.pull * smooth.deviation
        squared_norm = smooth.squared_norm + ((noise / self.noise_scale) ** 2).sum(-1)
        return Placement(join([smooth.deviation, noise]), squared_norm)

    def coordinates(self, deviation: Array) -> Array:
        smooth, noise = jnp.split(deviation, 2, -1)
        own = (noise + self.pull * smooth) / self.narrowed - self.centre[..., -noise.shape[-1] :]
        return join([self.field_map.coordinates(smooth), own])

    def log_det(self) -> Array:
        return self.field_map.log_det() + jnp.log(self.narrowed).sum(-1)

    def value(self, deviation: Array) -> Array:
        smooth, noise = jnp.split(deviation, 2, -1)
        return smooth + noise


def fit_noisy_field(
    fit_smooth: Callable[[Likelihood], FittedMap],
    noise_scale: Array,
    stretch: Array,
    likelihood: Likelihood,
) -> NoisyFieldMap:
    """`noise_scale` and `stretch`, by which tempering widens it, have a last axis of length 1."""
    precision, score, _ = likelihood
    narrowed = narrow(noise_scale * stretch, precision)
    kept = 1 / (1 + precision * jnp.minimum(noise_scale * stretch, LARGEST_SCALE) ** 2)
    smooth = fit_smooth(Likelihood(kept * precision, kept * score))
    size, split = precision.shape[-1], smooth.dimension
    noise = FreeSqrt(jnp.broadcast_to(noise_scale, (*noise_scale.shape[:-1], size)))
    both = side_by_side((smooth.prior.sqrt_cov, noise), (size, size), (split, size))
    centre = join([smooth.centre, narrowed * score])
    pull = narrowed**2 * precision
    return NoisyFieldMap(Gaussian(both, None, None), centre, smooth, noise_scale, narrowed, pull)
