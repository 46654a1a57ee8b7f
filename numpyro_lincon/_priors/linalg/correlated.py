"""The square root of a dense covariance on a subspace, from its precision in the basis M."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.tree_util import register_dataclass

from ..._base.arrays import diagonal, einsum, matvec, vecmat
from .square_root import DerivedSqrt


@partial(jnp.vectorize, signature="(n,n),(n)->(n)", excluded={"trans"})
def solve_lower(matrix: Array, vector: Array, trans: int = 0) -> Array:
    return solve_triangular(matrix, vector, trans=trans, lower=True)


@jax.jit
@partial(jnp.vectorize, signature="(k,k),(k,n)->(n,n),(n,k)")
def from_scale_tril(scale_tril: Array, basis: Array) -> tuple[Array, Array]:
    """`CorrelatedSqrt.whitener`, and the matrix that takes any x to the nearest coordinates."""
    q, r = jnp.linalg.qr(solve_triangular(scale_tril, basis, lower=True)[:, ::-1])
    signs = jnp.sign(diagonal(r))
    score = solve_triangular(scale_tril, (q * signs)[:, ::-1], trans=1, lower=True).T
    return (signs[:, None] * r)[::-1, ::-1], score


@jax.jit
@partial(jnp.vectorize, signature="(k,k),(k,n)->(n,n),(n,k)")
def from_precision(precision: Array, basis: Array) -> tuple[Array, Array]:
    """As `from_scale_tril`. The precision need only be definite on the null space."""
    weighted = einsum("ki,kl->il", basis, precision)
    restricted = einsum("il,lj->ij", weighted, basis)
    whitener = jnp.linalg.cholesky(restricted[::-1, ::-1]).T[::-1, ::-1]
    return whitener, solve_triangular(whitener, weighted, trans=1, lower=True)


@register_dataclass
@dataclass(frozen=True)
class CorrelatedSqrt(DerivedSqrt):
    """The paper's map M L z. `whitener` is the inverse of L, found with no subtraction.

    L has a positive diagonal, so it is unique and smooth in the covariance.
    """

    basis: Array
    whitener: Array

    def lift(self, z: Array) -> Array:
        return self.on_null_space(matvec(self.basis, solve_lower(self.whitener, z)))

    def whiten(self, x: Array) -> Array:
        return matvec(self.whitener, vecmat(x, self.basis))

    def log_det(self) -> Array:
        return -jnp.log(diagonal(self.whitener)).sum(-1)

    def variance(self) -> Array:
        return (solve_lower(self.whitener[..., None, :, :], self.basis, trans=1) ** 2).sum(-1)
