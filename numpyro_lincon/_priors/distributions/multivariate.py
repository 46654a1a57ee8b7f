"""Correlated normals, conditioned on a linear constraint."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from ..._base.arrays import ahead_of_time, check_dense, float_dtype, is_concrete, is_zero, matvec
from ..._base.input import as_real, by_label, check_trailing, common_batch_shape, listing
from ..._base.types import Numeric
from ..constraints import LinearConstraint, axes_of, particular_solution, system_of
from ..linalg import CorrelatedSqrt, Gaussian, from_precision, from_scale_tril, solve_lower
from .base import SubspaceDistribution
from .transforms import check_parameters, flat


class ConstrainedMultivariateNormal(SubspaceDistribution):
    """MultivariateNormal conditioned on A x = b, with the methods of `ConstrainedNormal`.

    Give one of the three K x K matrices, over the flattened coefficients. A precision may be
    singular if the constraint removes its null space. The cost is O(K^3), paid once if the
    matrix is a fixed array. The attribute `covariance_matrix` is the conditioned one.

    Example:
        >>> path = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
        >>> d = lc.ConstrainedMultivariateNormal(lc.sum_to_zero(3), precision_matrix=path)
        >>> (9 * d.variance).round(3).tolist()
        [5.0, 2.0, 5.0]
    """

    arg_constraints: ClassVar = {"loc": constraints.real}
    reparametrized_params: ClassVar = ["loc"]
    pytree_data_fields = ("loc", "_mean", "_whitener")

    def __init__(
        self,
        constraint: LinearConstraint,
        loc: ArrayLike = 0.0,
        covariance_matrix: ArrayLike | None = None,
        precision_matrix: ArrayLike | None = None,
        scale_tril: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, _, batch_shape = check_parameters(constraint, loc, 1.0)
        system = system_of(constraint)
        check_dense(system.size, type(self).__name__, "lc.icar and lc.random_walk stay sparse.")
        kind, matrix = _the_matrix(
            constraint,
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        batch_shape = common_batch_shape(**{kind: matrix.shape[:-2], "loc and b": batch_shape})
        dtype = float_dtype(self.loc, matrix)
        with ahead_of_time(system, matrix):
            basis, matrix = jnp.asarray(system.basis(), dtype), jnp.asarray(matrix, dtype)
            if kind == "covariance_matrix":
                matrix = jnp.linalg.cholesky(matrix)
            factor = from_precision if kind == "precision_matrix" else from_scale_tril
            self._whitener, score = factor(matrix, basis)
        if is_concrete(self._whitener) and not np.isfinite(self._whitener).all():
            raise ValueError(
                f"`{kind}` is not positive definite to {dtype} precision. If it is a kernel, add "
                "a nugget to its diagonal, or call numpyro.enable_x64()."
            )
        with ahead_of_time(constraint, self.loc, score):
            offset = particular_solution(constraint, dtype)
            self._mean = offset
            if not (is_zero(self.loc) and is_zero(offset)):
                z = matvec(score, flat(constraint, self.loc, dtype) - offset)
                self._mean = offset + matvec(basis, solve_lower(self._whitener, z))
        super().__init__(constraint, batch_shape, validate_args)

    def _event_ndims(self) -> dict[str, int]:
        return {"loc": self.constraint.event_dim, "_mean": 1, "_whitener": 2}

    def _gaussian(self, *values: Numeric) -> Gaussian:
        system, dtype = system_of(self.constraint), self._dtype(*values)
        basis = jnp.asarray(system.basis(), dtype)
        sqrt_cov = CorrelatedSqrt(system.unit_sqrt(dtype), basis, self._whitener.astype(dtype))
        offset = particular_solution(self.constraint, dtype)
        return Gaussian(sqrt_cov, sqrt_cov.enforce(self._mean.astype(dtype), offset), offset)


def _the_matrix(constraint: LinearConstraint, **options: Numeric) -> tuple[str, Numeric]:
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"Pass exactly one of {listing(list(options))}, but got {given}.")
    (name,) = given
    levels = (axes_of(constraint) or [None])[0] if constraint.event_dim == 1 else None
    matrix = as_real(name, by_label(name, options[name], *[levels and levels.levels] * 2))
    check_trailing(f"`{name}`", np.shape(matrix), (constraint.size,) * 2)
    if is_concrete(matrix):
        _check_values(name, np.asarray(matrix), constraint)
    return name, matrix


def _check_values(name: str, matrix: np.ndarray, constraint: LinearConstraint) -> None:
    if name == "scale_tril":
        if np.triu(matrix, 1).any() or (np.diagonal(matrix, 0, -2, -1) <= 0).any():
            raise ValueError(
                "`scale_tril` must be lower triangular with a positive diagonal, and is not. "
                "Pass jnp.linalg.cholesky(covariance), or use `covariance_matrix`."
            )
        return
    eps = float(np.finfo(float_dtype(matrix)).eps)
    skew = np.abs(matrix - matrix.swapaxes(-1, -2)).max()
    if skew > eps**0.5 * np.abs(matrix).max():
        raise ValueError(
            f"`{name}` must be symmetric, but differs from its transpose by {skew:.3g}. "
            "For a Cholesky factor use `scale_tril`."
        )
    system = system_of(constraint)
    if name == "precision_matrix" and system.dimension and is_concrete(system):
        basis = np.asarray(system.basis(), float)
        values = np.linalg.eigvalsh(basis.swapaxes(-1, -2) @ matrix.astype(float) @ basis)
        floor = max(eps, system.size * np.finfo(float).eps) * np.abs(matrix).max((-2, -1))
        flat_directions = int((values <= floor[..., None]).sum(-1).max())
        if flat_directions:
            raise ValueError(
                f"`precision_matrix` is singular or negative in {flat_directions} direction(s) "
                "that the constraint leaves free, so the distribution is improper. Constrain its "
                "whole null space: for a graph, one sum per connected component."
            )
