"""Maps from standard normal coordinates onto a constraint."""

from __future__ import annotations

import math
import warnings
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from ..._base.arrays import ahead_of_time, float_dtype, is_concrete, is_zero
from ..._base.input import as_positive, as_real, batch_shape_of, check_trailing, common_batch_shape
from ..._base.numpyro_private import first_enumerated_dim, handler_stack, is_plate, plate_shape
from ..._base.types import Numeric, PyTree, Shape
from ..constraints import (
    LinearConstraint,
    check_constraint,
    constraint_batch_shape,
    equal_arrays,
    flatten,
    in_level_order,
    is_homogeneous,
    particular_solution,
    system_of,
    unflatten,
)
from ..linalg import Gaussian, System, check_cholesky, cholesky_sqrt, kriging_sqrt


def check_parameters(
    constraint: LinearConstraint, loc: Numeric, scale: Numeric
) -> tuple[Numeric, Numeric, Shape]:
    """`loc` and `scale` as arrays in the order of the levels, and the batch shape."""
    check_constraint(constraint)
    loc = as_real("loc", in_level_order(constraint, "loc", loc))
    remedy = "It is a standard deviation; to fix a coefficient, add a row to the constraint."
    scale = as_positive("scale", in_level_order(constraint, "scale", scale), remedy)
    shapes = {}
    for name, value in (("loc", loc), ("scale", scale)):
        shapes[name] = batch_shape_of(name, value, constraint.shape)
        warn_of_accidental_batch(name, np.shape(value), shapes[name], constraint)
    return loc, scale, common_batch_shape(**shapes, b=constraint_batch_shape(constraint))


def warn_of_accidental_batch(
    name: str, shape: Shape, batch_shape: Shape, constraint: LinearConstraint
) -> None:
    """Warn if batch axes look like one value, or one per coefficient, and nothing explains them."""
    per_coefficient = [n for n in shape if n != 1] == [n for n in constraint.shape if n != 1]
    if not per_coefficient and math.prod(batch_shape) != 1:
        return
    plates = plate_shape(filter(is_plate, handler_stack()))
    expected = max(len(plates), len(constraint_batch_shape(constraint)))
    if len(batch_shape) > expected and first_enumerated_dim() is None:
        warnings.warn(
            f"`{name}` has shape {shape}, which makes a batch: the coefficients get the shape "
            f"{batch_shape + constraint.shape}, not {constraint.shape}. Remove the extra axes, or "
            "put a batch that is meant in a numpyro.plate.",
            stacklevel=4,
        )


def flat(
    constraint: LinearConstraint, value: Numeric, dtype: DTypeLike, keep_scalar: bool = False
) -> Array:
    """`value` with its event axes as one, of length K, or 1 for a scalar with `keep_scalar`."""
    value = jnp.asarray(value, dtype)
    batch = value.shape[: max(value.ndim - constraint.event_dim, 0)]
    if keep_scalar and all(n == 1 for n in value.shape[len(batch) :]):
        return value.reshape((*batch, 1))
    return flatten(constraint, jnp.broadcast_to(value, batch + constraint.shape))


def conditioned(
    constraint: LinearConstraint,
    loc: Numeric,
    scale: Numeric,
    dtype: DTypeLike,
    method: str,
) -> Gaussian:
    """Normal(loc, scale) given the constraint. What is already known is computed now."""
    system = system_of(constraint)
    with ahead_of_time(system, scale):
        scale = flat(constraint, scale, dtype, keep_scalar=True)
        build = {"cholesky": cholesky_sqrt, "kriging": kriging_sqrt}.get(method, System.sqrt_cov)
        sqrt_cov = build(system, scale)
    if is_homogeneous(constraint) and is_zero(loc):
        return Gaussian(sqrt_cov, None, None)
    offset = particular_solution(constraint, dtype)
    with ahead_of_time(sqrt_cov, loc, offset):
        return Gaussian.conditioned(sqrt_cov, flat(constraint, loc, dtype), offset)


class SubspaceTransform(Transform):
    """A bijection from R^(K-J) onto a constraint. Subclasses say which, through `_gaussian`."""

    constraint: LinearConstraint
    _fields: ClassVar[tuple[str, ...]]

    def _gaussian(self, *values: Numeric) -> Gaussian:
        """The map, in the dtype that its parameters and `values` call for."""
        raise NotImplementedError

    @property
    def _batch_shape(self) -> Shape:
        raise NotImplementedError

    @property
    def _width(self) -> int:
        """The length of z. Past K - J, some of its directions move nothing."""
        return system_of(self.constraint).dimension

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def codomain(self) -> LinearConstraint:
        return self.constraint

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        shape = self.forward_shape(x.shape)
        y = self._gaussian(x).forward(x.astype(float_dtype(x)))
        return jnp.broadcast_to(unflatten(self.constraint, y), shape)

    def _inverse(self, y: ArrayLike) -> Array:
        """The coordinates of `y`. An infeasible `y` raises, or gives NaN when traced."""
        feasible = self.constraint(y)
        if is_concrete(feasible) and not np.all(feasible):
            raise ValueError(
                "The value does not satisfy the constraint, so it has no coordinates: the largest "
                f"|A x - b| is {np.abs(self.constraint.residual(y)).max():.3g}. To project it "
                "first, use lc.ConstrainedNormal(constraint, loc=value).mean."
            )
        return jnp.where(feasible[..., None], self._coordinates(y), jnp.nan)

    def _coordinates(self, y: ArrayLike) -> Array:
        """The inverse, for a `y` that is taken to be feasible."""
        y = jnp.asarray(y)
        z = self._gaussian(y).inverse(flatten(self.constraint, y))
        return jnp.broadcast_to(z, self.inverse_shape(y.shape))

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: Any = None) -> Array:
        return jnp.broadcast_to(self._gaussian(x).log_det(), self._with_batch(jnp.shape(x)[:-1]))

    def _with_batch(self, batch_shape: Shape) -> Shape:
        return common_batch_shape(value=tuple(batch_shape), parameters=self._batch_shape)

    def forward_shape(self, shape: Shape) -> Shape:
        is_square = self._width == system_of(self.constraint).dimension
        check_trailing("z, which has K - J entries," if is_square else "z", shape, (self._width,))
        return self._with_batch(shape[:-1]) + self.constraint.shape

    def inverse_shape(self, shape: Shape) -> Shape:
        check_trailing("The value", shape, self.constraint.shape)
        batch_shape = self._with_batch(shape[: -self.constraint.event_dim])
        return (*batch_shape, self._width)

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return tuple(getattr(self, name) for name in self._fields), (self._fields, {})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.constraint!r})"


def coordinates_of(transform: SubspaceTransform, y: ArrayLike) -> Array:
    """The inverse of a transform, without its check that `y` is feasible."""
    return transform._coordinates(y)


def whiten(transform: SubspaceTransform, deviation: Array) -> Array:
    """The coordinates of a flat deviation from the mean, which keeps digits that a sum loses."""
    return transform._gaussian(deviation).sqrt_cov.whiten(deviation)


class _DiagonalTransform(SubspaceTransform):
    _fields = ("constraint", "loc", "scale")
    _method: ClassVar[str]

    def __init__(
        self, constraint: LinearConstraint, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self.constraint = constraint
        self.loc, self.scale, _ = check_parameters(constraint, loc, scale)
        if self._method == "cholesky":
            check_cholesky(system_of(constraint))

    def _gaussian(self, *values: Numeric) -> Gaussian:
        dtype = float_dtype(self.loc, self.scale, *values)
        return conditioned(self.constraint, self.loc, self.scale, dtype, self._method)

    @property
    def _batch_shape(self) -> Shape:
        shapes = (np.shape(p)[: -self.constraint.event_dim] for p in (self.loc, self.scale))
        return np.broadcast_shapes(constraint_batch_shape(self.constraint), *shapes)

    def eq(self, other: object, static: bool = False) -> Numeric:
        if not isinstance(other, _DiagonalTransform) or type(other) is not type(self):
            return False
        return (
            self.constraint.eq(other.constraint, static)
            & equal_arrays(self.loc, other.loc, static)
            & equal_arrays(self.scale, other.scale, static)
        )


class SubspaceHouseholderTransform(_DiagonalTransform):
    """Takes a standard normal z in R^(K-J) to Normal(loc, scale) given the constraint.

    The map is z -> m* + scale * N z, where N is an orthonormal basis of the null space of
    A diag(scale), applied as reflections. It is smooth in the scales, and costs O(K) for
    disjoint rows and O(K J^2) otherwise.

    Example:
        >>> t = lc.SubspaceHouseholderTransform(lc.sum_to_zero(3), scale=[1.0, 2.0, 3.0])
        >>> bool(t.codomain(t(jnp.array([0.5, -1.0]))))
        True
    """

    _method = "householder"


class SubspaceCholeskyTransform(_DiagonalTransform):
    """Ling and Dan's map z -> m* + M chol(M^T Sigma* M) z, with M = `constraint.basis()`.

    It gives the same distribution as `SubspaceHouseholderTransform`, which is faster. It costs
    O(K) for a plain sum and O(K^3) otherwise, paid once if `scale` is a fixed array.

    Example:
        >>> c = lc.sum_to_zero(3)
        >>> bool(jnp.allclose(lc.SubspaceCholeskyTransform(c)(jnp.eye(2)), c.basis().T))
        True
    """

    _method = "cholesky"


@biject_to.register(LinearConstraint)
def _onto_subspace(constraint: LinearConstraint) -> Transform:
    return SubspaceHouseholderTransform(constraint)
