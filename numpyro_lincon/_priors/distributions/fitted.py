"""Fitted coordinates as NumPyro sees them: a transform, and the prior that it implies."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..._base.arrays import float_dtype
from ..._base.types import Numeric, Shape
from ..constraints import unflatten
from ..linalg import Likelihood, Placement
from .base import SubspaceDistribution, dtype_of
from .transforms import SubspaceTransform


class FittedTransform(SubspaceTransform):
    """From coordinates that are fitted to a Gaussian likelihood to the coefficients of `fn`.

    Args:
        precision, score, coupling: the `Likelihood`.
        weight: what multiplies the prior's log density in each batch element, if anything.
        method: "householder" or "kriging", or None for whichever is cheaper.
    """

    _fields = ("constraint", "map")
    _latest: tuple[ArrayLike, Placement] | None = None

    def __init__(
        self,
        fn: SubspaceDistribution,
        precision: Array,
        score: Array,
        coupling: Array | None = None,
        weight: Array | None = None,
        method: str | None = "householder",
    ) -> None:
        dtype = dtype_of(fn)
        stretch = jnp.ones(1, dtype)
        if weight is not None:
            # Tempering widens a normal. A masked one has no width, so it keeps its own.
            stretch = lax.rsqrt(jnp.where(weight > 0, weight, 1).astype(dtype))[..., None]
        likelihood = Likelihood(precision, score, coupling)
        likelihood = jax.tree.map(lambda x: jnp.asarray(x, dtype), likelihood)
        self.constraint, self.map = fn.constraint, fn._fit(likelihood, stretch, method)

    def _gaussian(self, *values: Numeric) -> Any:
        return self.map

    @property
    def _batch_shape(self) -> Shape:
        return self.map.centre.shape[:-1]

    @property
    def _width(self) -> int:
        return self.map.centre.shape[-1]

    def __call__(self, x: ArrayLike) -> Array:
        shape = self.forward_shape(jnp.shape(x))
        self._latest = x, self.place(x)
        value = self.map.value(self._latest[1].deviation)
        return jnp.broadcast_to(unflatten(self.constraint, value), shape)

    def place(self, u: ArrayLike) -> Placement:
        """The value and the density of a site need the same placement, so they share it."""
        if self._latest is not None and self._latest[0] is u:
            return self._latest[1]
        return self.map.place(jnp.asarray(u, float_dtype(u)))


class FittedPrior(Distribution):
    """The density of fitted coordinates under the prior of `fn`. `transform` gives the value.

    `weight` tempers the density of the site that the model would have sampled, which is the
    coefficients themselves if `centered` and their base if not. It never multiplies the Jacobian
    from these coordinates to that site.
    """

    support = constraints.real_vector
    pytree_data_fields = ("transform", "base_to_site", "weight")
    pytree_aux_fields = ("prior_width",)

    def __init__(
        self,
        fn: SubspaceDistribution,
        transform: FittedTransform,
        weight: Array | None,
        centered: bool,
    ) -> None:
        self.transform, self.weight, self.prior_width = transform, weight, fn._width
        is_needed = weight is not None and not centered
        self.base_to_site = fn._base_log_det(transform.map) if is_needed else None
        super().__init__(transform.map.centre.shape[:-1], transform.map.centre.shape[-1:])

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        fitted = self.transform.map
        width = self.prior_width
        z = jax.random.normal(key, (*sample_shape, *self.batch_shape, width), fitted.centre.dtype)
        spare = jax.random.normal(jax.random.fold_in(key, 1), self.shape(sample_shape), z.dtype)
        return fitted.coordinates(fitted.prior.sqrt_cov.lift(z)) + fitted.spare(spare)

    def log_prob(self, value: Array) -> Array:
        fitted, placement = self.transform.map, self.transform.place(value)
        whitened = -0.5 * (placement.squared_norm + fitted.dimension * math.log(2 * math.pi))
        if self.weight is None:
            return whitened + (fitted.log_det() - fitted.prior.log_det()) + placement.log_spare
        base_to_site = 0.0 if self.base_to_site is None else self.base_to_site
        of_latent = whitened + (base_to_site - fitted.prior.log_det())
        return self.weight * of_latent + (fitted.log_det() - base_to_site) + placement.log_spare

    @property
    def mean(self) -> Array:
        fitted = self.transform.map
        return fitted.spare(fitted.centre) - fitted.centre
