"""Fitted coordinates as NumPyro sees them: a transform, and the prior that it implies."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from .._constraints import system_of
from .._linalg import FittedMap, fit_map
from .._types import Numeric, Shape
from .base import dtype_of, gaussian_of
from .normal import ConstrainedNormal
from .transforms import SubspaceTransform, flat


class FittedTransform(SubspaceTransform):
    """From coordinates that are fitted to a Gaussian likelihood to the coefficients of `fn`.

    Args:
        precision, score, coupling: the likelihood, as `fit_map` takes it.
        weight: what multiplies the prior's log density in each batch element, if anything.
    """

    _fields = ("constraint", "map")

    def __init__(
        self,
        fn: ConstrainedNormal,
        precision: Array,
        score: Array,
        coupling: Array | None = None,
        weight: Array | None = None,
    ) -> None:
        dtype = dtype_of(fn)
        scale = flat(fn.constraint, fn.scale, dtype, keep_scalar=True)
        if weight is not None:
            # Tempering widens a normal. A masked one has no width, so it keeps its own.
            scale = scale * lax.rsqrt(jnp.where(weight > 0, weight, 1).astype(dtype))[..., None]
        likelihood = jax.tree.map(lambda x: jnp.asarray(x, dtype), (precision, score, coupling))
        self.constraint = fn.constraint
        self.map = fit_map(system_of(fn.constraint), gaussian_of(fn), scale, *likelihood)

    def _gaussian(self, *values: Numeric) -> Any:
        return self.map

    @property
    def _batch_shape(self) -> Shape:
        return self.map.centre.shape[:-1]


class FittedPrior(Distribution):
    """The density of fitted coordinates under the prior of `fn`.

    `weight` tempers the density of the site that the model would have sampled, which is the
    coefficients themselves if `centered` and their standard normal base if not. It never
    multiplies the Jacobian from these coordinates to that site.
    """

    support = constraints.real_vector
    pytree_data_fields = ("map", "scale", "weight")
    pytree_aux_fields = ("centered",)

    def __init__(
        self, fn: ConstrainedNormal, fitted: FittedMap, weight: Array | None, centered: bool
    ) -> None:
        self.map, self.weight, self.centered = fitted, weight, centered
        self.scale = flat(fn.constraint, fn.scale, fitted.centre.dtype, keep_scalar=True)
        super().__init__(fitted.centre.shape[:-1], fitted.centre.shape[-1:])

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        z = jax.random.normal(key, self.shape(sample_shape), self.map.centre.dtype)
        return self.map.coordinates(self.map.prior.sqrt_cov.lift(z))

    def log_prob(self, value: Array) -> Array:
        whitened = self.map.deviation(value) / self.scale
        constant = 0.5 * self.event_shape[0] * math.log(2 * math.pi)
        log_prob = -0.5 * (whitened**2).sum(-1) - constant
        base_to_site = self.map.prior.log_det()
        if self.weight is None:
            return log_prob + (self.map.log_det() - base_to_site)
        if self.centered:
            return self.weight * (log_prob - base_to_site) + self.map.log_det()
        return self.weight * log_prob + (self.map.log_det() - base_to_site)

    @property
    def mean(self) -> Array:
        return -self.map.centre
