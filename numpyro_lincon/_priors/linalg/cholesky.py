"""The paper's square root M chol(M^T Sigma* M), without ever forming Sigma*."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass
from jax.typing import DTypeLike

from ..._base.arrays import check_dense, diagonal, einsum, join, matvec, vecmat
from .square_root import DerivedSqrt, SquareRoot
from .system import System


def check_cholesky(system: System) -> None:
    if not system.is_plain_sum:
        check_dense(
            system.size,
            'method="cholesky" for a constraint other than a plain sum',
            'Use method="householder" (SubspaceHouseholderTransform): it is the same prior.',
        )


def cholesky_sqrt(system: System, scale: Array) -> SquareRoot:
    """The paper's square root at `scale`, whose last axis has length K, or 1 for equal scales."""
    householder = system.sqrt_cov(scale)
    if system.dimension == 0:
        return householder
    if system.is_plain_sum:
        return _helmert_sqrt(householder, jnp.broadcast_to(scale, (*scale.shape[:-1], system.size)))
    basis = jnp.asarray(system.basis(), scale.dtype)
    if scale.shape[-1] == 1:
        return IsotropicSqrt(householder, basis, scale)
    return _rotated_sqrt(householder, basis)


@register_dataclass
@dataclass(frozen=True)
class IsotropicSqrt(DerivedSqrt):
    """Equal scales, for which L is the scale times the identity."""

    basis: Array
    scale: Array

    def lift(self, z: Array) -> Array:
        return self.on_null_space(self.scale * matvec(self.basis, z))

    def whiten(self, x: Array) -> Array:
        return vecmat(x / self.scale, self.basis)


@register_dataclass
@dataclass(frozen=True)
class RotatedSqrt(DerivedSqrt):
    """With F = M^T diag(s) N and the QR F^T = O L^T, the paper's M L is diag(s) N O."""

    rotation: Array

    def lift(self, z: Array) -> Array:
        return self.source.lift(matvec(self.rotation, z))

    def whiten(self, x: Array) -> Array:
        return vecmat(self.source.whiten(x), self.rotation)


def sqrt_matrix(sqrt_cov: SquareRoot, dimension: int, dtype: DTypeLike) -> Array:
    """diag(s) N, with shape (..., K, K - J)."""
    return jax.vmap(sqrt_cov.lift, out_axes=-1)(jnp.eye(dimension, dtype=dtype))


@jax.jit
def _rotated_sqrt(householder: SquareRoot, basis: Array) -> SquareRoot:
    square = einsum(
        "...ki,...kj->...ij", sqrt_matrix(householder, basis.shape[-1], basis.dtype), basis
    )
    largest = lax.stop_gradient(jnp.abs(square).max((-2, -1), keepdims=True))
    q, r = jnp.linalg.qr(square / largest)
    return RotatedSqrt(householder, jnp.where(diagonal(r)[..., None, :] < 0, -q, q))


@register_dataclass
@dataclass(frozen=True)
class HelmertSqrt(DerivedSqrt):
    """The Cholesky factor in the Helmert basis, as cumulative sums.

    Let u_i be the precision-weighted mean of the first i coefficients. The gaps
    e_i = u_i - x_(i+1) are independent before the constraint, which is linear in them,
    so each can be drawn given the earlier ones. Scales are relative to `unit`.

    Attributes:
        precision, pooled: the precision of each coefficient, and of each u_i.
        loading: the weight of each gap in the sum of the coefficients.
        remaining: the variance of that sum, given the gaps before each one.
        step: the sd of each gap, given the earlier ones and the sum.
    """

    unit: Array
    precision: Array
    pooled: Array
    gap_variance: Array
    loading: Array
    remaining: Array
    step: Array

    def lift(self, z: Array) -> Array:
        zero = jnp.zeros(1, z.dtype)
        share = self.precision[..., 1:] / self.pooled[..., 1:]
        pull = jnp.cumsum(self.loading * self.step * z / self.remaining[..., 1:], -1)
        gaps = self.step * z - self.loading * self.gap_variance * join([zero, pull[..., :-1]])
        last = -(z.shape[-1] + 1) * pull[..., -1:] / self.pooled[..., -1:]
        means = last + join([_cumsum_from_end(share * gaps), zero])
        x = means - join([zero, self.pooled[..., :-1] / self.pooled[..., 1:] * gaps])
        return self.on_null_space(self.unit * x)

    def whiten(self, x: Array) -> Array:
        x = x / self.unit
        gaps = (jnp.cumsum(self.precision * x, -1) / self.pooled)[..., :-1] - x[..., 1:]
        pull = jnp.cumsum(self.loading * gaps, -1) / self.remaining[..., 1:]
        earlier = join([jnp.zeros(1, x.dtype), pull[..., :-1]])
        return (gaps + self.loading * self.gap_variance * earlier) / self.step


def _cumsum_from_end(x: Array) -> Array:
    return lax.cumsum(x, x.ndim - 1, reverse=True)


@jax.jit
def _helmert_sqrt(householder: SquareRoot, scale: Array) -> SquareRoot:
    size = scale.shape[-1]
    extremes = jnp.sqrt(scale.max(-1, keepdims=True)) * jnp.sqrt(scale.min(-1, keepdims=True))
    unit = lax.stop_gradient(extremes)
    variance = (scale / unit) ** 2
    precision = 1 / variance
    pooled = jnp.cumsum(precision, -1)
    gap_variance = 1 / pooled[..., :-1] + variance[..., 1:]
    loading = jnp.arange(2, size + 1, dtype=scale.dtype) * precision[..., 1:] / pooled[..., 1:] - 1
    terms = join([loading**2 * gap_variance, float(size) ** 2 / pooled[..., -1:]])
    remaining = _cumsum_from_end(terms)
    step = jnp.sqrt(gap_variance) * jnp.sqrt(remaining[..., 1:]) / jnp.sqrt(remaining[..., :-1])
    return HelmertSqrt(householder, unit, precision, pooled, gap_variance, loading, remaining, step)
