"""A normal distribution that is projected onto a constraint, instead of conditioned on it."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from ..._base.arrays import matvec
from ..._base.types import Shape
from ..constraints import (
    LinearConstraint,
    constraint_batch_shape,
    flatten,
    projected,
    shift_space,
    system_of,
)
from .base import SubspaceDistribution, gaussian_of
from .events import KeepsChangingSupport
from .multivariate import ConstrainedMultivariateNormal
from .normal import ConstrainedNormal, conditioned_normal


class ProjectedNormal(KeepsChangingSupport):
    """The law of `projected(constraint, u)`, where u is drawn from `free`.

    A model samples u itself. This is for when the projection is given, and u is not.

    Args:
        free: a normal distribution on a constraint without rows, of the same shape.
    """

    pytree_data_fields = ("constraint", "free")

    def __init__(self, constraint: LinearConstraint, free: SubspaceDistribution) -> None:
        batch_shape = np.broadcast_shapes(free.batch_shape, constraint_batch_shape(constraint))
        self.constraint = constraint
        self.free = free if free.batch_shape == batch_shape else free.expand(batch_shape)
        super().__init__(batch_shape, constraint.shape)

    @property
    def batch_shape(self) -> Shape:
        return self.free.batch_shape

    @property
    def support(self) -> LinearConstraint:
        return self.constraint

    def expand(self, batch_shape: Shape) -> ProjectedNormal:
        return ProjectedNormal(self.constraint, self.free.expand(batch_shape))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return projected(self.constraint, self.free.sample(key, sample_shape))

    def _dual(self, value: Array, orthogonal: LinearConstraint) -> tuple[Distribution, Array]:
        """Swap covariance and precision, and condition on being orthogonal to the shifts.

        That distribution's covariance Q is the precision of the projection, and its mean is
        Q (value - loc). Also returns the least deviation of u that projects onto `value`.
        """
        free, deviation = self.free, value - self.free.loc
        if isinstance(free, ConstrainedNormal):
            dual = conditioned_normal(orthogonal, deviation / free.scale**2, 1 / free.scale)
            return dual, dual.mean * free.scale**2
        covariance = free.covariance_matrix
        loc = matvec(jnp.linalg.inv(covariance), deviation)
        dense = ConstrainedMultivariateNormal(orthogonal, loc, precision_matrix=covariance)
        return dense, matvec(covariance, dense.mean)

    def likeliest_free(self, value: ArrayLike) -> Array:
        """The mean of u, given that its projection is `value`."""
        orthogonal = shift_space(self.constraint).orthogonal
        return self.free.loc + self._dual(jnp.asarray(value), orthogonal)[1]

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density against (K - J)-dimensional Euclidean volume on the subspace."""
        space = shift_space(self.constraint)
        dual, deviation = self._dual(jnp.asarray(value), space.orthogonal)
        squares = flatten(self.constraint, deviation * dual.mean).sum(-1)
        constant = 0.5 * system_of(self.constraint).dimension * math.log(2 * math.pi)
        return gaussian_of(dual).log_det() + space.log_cosine - 0.5 * squares - constant
