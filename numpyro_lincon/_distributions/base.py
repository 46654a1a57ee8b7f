"""What the distributions on a constraint have in common."""

from __future__ import annotations

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Normal
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from .._arrays import Shape, ahead_of_time, check_dense, float_dtype, gram
from .._checks import common_batch_shape
from .._constraints.constraint import LinearConstraint
from .._linalg.cholesky import root_matrix
from .._linalg.root import Gaussian
from .transforms import SubspaceTransform


def _with_ndim(value: Any, ndim: int) -> Array:
    """`value` with leading axes of length 1 added."""
    with ahead_of_time(value):
        return jnp.reshape(jnp.asarray(value), (1,) * (ndim - np.ndim(value)) + np.shape(value))


class SubspaceDistribution(Distribution):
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

    def _event_ndims(self) -> dict[str, int]:
        """The names of the parameters, each with its number of event axes."""
        raise NotImplementedError

    def _gaussian(self, *values: Any) -> Gaussian:
        """The distribution, in the dtype that its parameters and `values` call for."""
        raise NotImplementedError

    def _base(self) -> Distribution:
        """The distribution of the one vector that `SubspaceReparam` samples instead."""
        zero = np.zeros((), self._dtype())
        return Normal(zero, zero + 1).expand((self.constraint._system.dimension,)).to_event(1)

    def _transform(self, method: str) -> SubspaceTransform:
        """The map from `_base` to this distribution."""
        return _OwnTransform(self)

    def _align(self, batch_ndim: int) -> None:
        for name, ndim in self._event_ndims().items():
            setattr(self, name, _with_ndim(getattr(self, name), batch_ndim + ndim))
        if batch_ndim:
            c = self.constraint = copy.copy(self.constraint)
            c._b = jax.tree.map(lambda b: _with_ndim(b, batch_ndim + 1), c._b)
            c._system = jax.tree.map(lambda matrix: _with_ndim(matrix, batch_ndim + 2), c._system)

    def _dtype(self, *values: Any) -> np.dtype:
        return float_dtype(*(getattr(self, name) for name in self._event_ndims()), *values)

    def _per_coefficient(self, flat: Array) -> Array:
        return jnp.broadcast_to(self.constraint._unflatten(flat), self.shape())

    @property
    def batch_shape(self) -> Shape:
        leaves = ((getattr(self, name), ndim) for name, ndim in self._event_ndims().items())
        shapes = (leaf.shape[: leaf.ndim - ndim] for leaf, ndim in leaves)
        return np.broadcast_shapes(self.constraint._batch_shape, *shapes)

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
        shape = (*sample_shape, *self.batch_shape, self.constraint._system.dimension)
        return _OwnTransform(self)(jax.random.normal(key, shape, self._dtype()))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density against (K - J)-dimensional Euclidean volume on the subspace."""
        value = jnp.asarray(value)
        x = self.constraint._flatten(value, "value")
        log_prob = self._gaussian(value).log_prob(x, self.constraint._system.dimension)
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

    def _root_matrix(self, what: str) -> Array:
        system = self.constraint._system
        check_dense(system.size, what, "`variance` and `sample` work at any size.")
        return root_matrix(self._gaussian().root, system.dimension, self._dtype())

    @property
    def covariance_matrix(self) -> Array:
        """The K x K covariance of the flattened coefficients, of rank K - J."""
        covariance = gram(self._root_matrix("`covariance_matrix`"))
        return jnp.broadcast_to(covariance, self.batch_shape + covariance.shape[-2:])

    def entropy(self) -> Array:
        constant = 0.5 * self.constraint._system.dimension * float(1 + np.log(2 * np.pi))
        return jnp.broadcast_to(self._gaussian().log_det() + constant, self.batch_shape)


class _OwnTransform(SubspaceTransform):
    """The map that a distribution draws with."""

    _fields = ("constraint", "distribution")

    def __init__(self, distribution: SubspaceDistribution) -> None:
        self.constraint, self.distribution = distribution.constraint, distribution

    def _gaussian(self, *values: Any) -> Gaussian:
        return self.distribution._gaussian(*values)

    @property
    def _batch_shape(self) -> Shape:
        return self.distribution.batch_shape


@promote_batch_shape.register
def _promote(d: SubspaceDistribution) -> SubspaceDistribution:
    return copy.copy(d)
