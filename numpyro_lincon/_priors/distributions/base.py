"""What the distributions on a constraint have in common."""

from __future__ import annotations

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Normal
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from ..._base.arrays import ahead_of_time, check_dense, float_dtype, gram, with_ndim
from ..._base.input import common_batch_shape
from ..._base.types import Numeric, Shape
from ..constraints import (
    LinearConstraint,
    constraint_batch_shape,
    flatten,
    system_of,
    unflatten,
    with_batch_ndim,
)
from ..linalg import FittedMap, Gaussian, Likelihood, sqrt_matrix
from .events import KeepsChangingSupport
from .transforms import SubspaceTransform


class SubspaceDistribution(KeepsChangingSupport):
    """A normal distribution on a constraint. Subclasses say which, through `_gaussian`.

    Every leaf has all the batch axes, and `batch_shape` is read from the leaves, so it stays
    right when `vmap` or `scan` stacks them.
    """

    pytree_data_fields: tuple[str, ...] = ("constraint",)

    def __init__(
        self, constraint: LinearConstraint, batch_shape: Shape, validate_args: bool | None
    ) -> None:
        self.constraint = constraint
        self._align(len(batch_shape))
        super().__init__(batch_shape, constraint.shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's constructor asks without `strict`, for parameters that were just checked."""
        if strict:
            super().validate_args(strict)

    def _event_ndims(self) -> dict[str, int]:
        """The names of the parameters, each with its number of event axes."""
        raise NotImplementedError

    def _gaussian(self, *values: Numeric) -> Gaussian:
        """The distribution, in the dtype that its parameters and `values` call for."""
        raise NotImplementedError

    @property
    def _width(self) -> int:
        """How many standard normals `_gaussian` takes."""
        return system_of(self.constraint).dimension

    def _base(self, method: str) -> Distribution:
        """The distribution of the one vector that `SubspaceReparam` samples instead."""
        system, zero = system_of(self.constraint), np.zeros((), self._dtype())
        size = system.size if method == "kriging" else system.dimension
        return Normal(zero, zero + 1).expand((size,)).to_event(1)

    def _transform(self, method: str) -> SubspaceTransform:
        """The map from `_base` to this distribution."""
        return OwnTransform(self)

    def _can_be_fitted(self) -> bool:
        """Whether `_fit` has coordinates to offer."""
        return False

    def _fit(self, likelihood: Likelihood, stretch: Array, method: str | None) -> FittedMap:
        """Coordinates for the posterior, if the prior's sds were `stretch` times as large.

        `method` is "householder" or "kriging", or None for whichever is cheaper.
        """
        raise NotImplementedError

    def _base_log_det(self, fitted: FittedMap) -> Numeric:
        """The log Jacobian from `_base` to the deviation."""
        return fitted.prior.log_det()

    def _align(self, batch_ndim: int) -> None:
        for name, ndim in self._event_ndims().items():
            setattr(self, name, with_ndim(getattr(self, name), batch_ndim + ndim))
        if batch_ndim:
            self.constraint = with_batch_ndim(self.constraint, batch_ndim)

    def _dtype(self, *values: Numeric) -> np.dtype:
        return float_dtype(*(getattr(self, name) for name in self._event_ndims()), *values)

    def _per_coefficient(self, flat: Array) -> Array:
        return jnp.broadcast_to(unflatten(self.constraint, flat), self.shape())

    @property
    def batch_shape(self) -> Shape:
        leaves = ((getattr(self, name), ndim) for name, ndim in self._event_ndims().items())
        shapes = (leaf.shape[: leaf.ndim - ndim] for leaf, ndim in leaves)
        return np.broadcast_shapes(constraint_batch_shape(self.constraint), *shapes)

    def expand(self, batch_shape: Shape) -> SubspaceDistribution:
        """Broadcast the first parameter alone, so that shared scales are factored once."""
        batch_shape = common_batch_shape(expand=tuple(batch_shape), batch=self.batch_shape)
        expanded = copy.copy(self)
        expanded._align(len(batch_shape))
        name = next(iter(self._event_ndims()))
        first = getattr(expanded, name)
        with ahead_of_time(first):
            shape = batch_shape + first.shape[len(batch_shape) :]
            setattr(expanded, name, jnp.broadcast_to(first, shape))
        expanded._batch_shape = batch_shape
        return expanded

    @property
    def support(self) -> LinearConstraint:
        return self.constraint

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape, self._width)
        return OwnTransform(self)(jax.random.normal(key, shape, self._dtype()))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density against (K - J)-dimensional Euclidean volume on the subspace."""
        value = jnp.asarray(value)
        x = flatten(self.constraint, value, "value")
        log_prob = self._gaussian(value).log_prob(x, system_of(self.constraint).dimension)
        return jnp.broadcast_to(log_prob, np.broadcast_shapes(x.shape[:-1], self.batch_shape))

    @property
    def mean(self) -> Array:
        mean = self._gaussian().mean
        return (
            jnp.zeros(self.shape(), self._dtype()) if mean is None else self._per_coefficient(mean)
        )

    @property
    def mode(self) -> Array:
        return self.mean

    @property
    def variance(self) -> Array:
        return self._per_coefficient(self._gaussian().variance())

    def _sqrt_matrix(self, what: str) -> Array:
        system = system_of(self.constraint)
        check_dense(system.size, what, "`variance` and `sample` work at any size.")
        return sqrt_matrix(self._gaussian().sqrt_cov, self._width, self._dtype())

    @property
    def covariance_matrix(self) -> Array:
        """The K x K covariance of the flattened coefficients, of rank K - J."""
        covariance = gram(self._sqrt_matrix("`covariance_matrix`"))
        return jnp.broadcast_to(covariance, self.batch_shape + covariance.shape[-2:])

    def entropy(self) -> Array:
        constant = 0.5 * system_of(self.constraint).dimension * float(1 + np.log(2 * np.pi))
        return jnp.broadcast_to(self._gaussian().log_det() + constant, self.batch_shape)


def gaussian_of(fn: SubspaceDistribution) -> Gaussian:
    """The mean and the square root of the covariance, on flat coefficients."""
    return fn._gaussian()


def base_of(fn: SubspaceDistribution, method: str = "householder") -> Distribution:
    """The distribution of the vector that non-centring samples instead."""
    return fn._base(method)


def transform_of(fn: SubspaceDistribution, method: str) -> SubspaceTransform:
    """The map from `base_of(fn)` to `fn`."""
    return fn._transform(method)


def can_be_fitted(fn: Distribution) -> bool:
    return isinstance(fn, SubspaceDistribution) and fn._can_be_fitted()


def dtype_of(fn: SubspaceDistribution) -> np.dtype:
    return fn._dtype()


class OwnTransform(SubspaceTransform):
    """The map that a distribution draws with."""

    _fields = ("constraint", "distribution")

    def __init__(self, distribution: SubspaceDistribution) -> None:
        self.constraint, self.distribution = distribution.constraint, distribution

    def _gaussian(self, *values: Numeric) -> Gaussian:
        return self.distribution._gaussian(*values)

    @property
    def _batch_shape(self) -> Shape:
        return self.distribution.batch_shape

    @property
    def _width(self) -> int:
        return self.distribution._width


@promote_batch_shape.register
def _promote(d: SubspaceDistribution) -> SubspaceDistribution:
    return copy.copy(d)
