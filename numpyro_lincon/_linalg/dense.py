"""The O(K J^2) root for rows that overlap: one block reflection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.tree_util import register_dataclass

from .._arrays import append_zeros, diagonal, einsum, join, matvec, vecmat
from .root import Root


class Factors(NamedTuple):
    """What a block's root needs of C diag(s), where C = [B, I] is J x K."""

    basis: Array  # Q^T of the thin QR of diag(s) C^T, with a positive diagonal in R
    log_det: Array  # of R
    tableau: Array  # C, solved for the J widest independent coefficients
    heavy: Array  # those coefficients, one-hot, J x K


def _eliminate(rows: Array, scale: Array) -> tuple[Array, Array, Array, Array]:
    """Gauss-Jordan elimination that pivots on the largest entry of C diag(s).

    It works on C itself, so its rounding error does not depend on the scales.
    """
    count = rows.shape[0]
    noise = 8 * jnp.finfo(rows.dtype).eps

    def step(tableau: Array, j: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        row = tableau[j]
        column = jnp.argmax(jnp.abs(row) * scale)
        pivot = row[column]
        row = row / pivot
        updated = tableau - tableau[:, column][:, None] * row
        # What is left of an exact cancellation must not meet a huge scale and win a pivot.
        cancelled = jnp.abs(updated) <= noise * jnp.abs(tableau)
        updated = updated - lax.stop_gradient(jnp.where(cancelled, updated, 0))
        return updated.at[j].set(row), (row, column, pivot)

    tableau, (triangle, columns, pivots) = lax.scan(step, rows, jnp.arange(count))
    return tableau, triangle, columns, pivots


def _factor(rows: Array, scale: Array) -> Factors:
    """QR in two stages: elimination takes out the scales' range, and leaves entries in [-1, 1]."""
    tableau, triangle, columns, pivots = _eliminate(rows, scale)
    widest = lax.stop_gradient(scale)[columns]
    bounded = triangle * scale / widest[:, None]
    r = jnp.linalg.qr(bounded.T, mode="r")
    signs = jnp.sign(pivots) * jnp.sign(diagonal(r))
    inverse = solve_triangular(r, jnp.diag(signs))
    log_det = (jnp.log(jnp.abs(pivots * diagonal(r))) + jnp.log(widest)).sum()
    heavy = jax.nn.one_hot(columns, rows.shape[1], dtype=rows.dtype)
    return Factors(einsum("ij,ik->jk", inverse, bounded), log_det, tableau, heavy)


@jax.custom_jvp
def _factor_fixed_rows(rows: Array, scale: Array) -> Factors:
    """`_factor` with a derivative in the scales alone, which costs two products."""
    return _factor(rows, scale)


@_factor_fixed_rows.defjvp
def _factor_jvp(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    rows, scale = primals
    factors = _factor_fixed_rows(rows, scale)
    stretched = factors.basis * (tangents[1] / scale)
    overlap = einsum("ik,jk->ij", stretched, factors.basis)
    rotation = jnp.tril(overlap) + jnp.tril(overlap, -1)
    basis = stretched - einsum("ij,jk->ik", rotation, factors.basis)
    fixed = jnp.zeros_like(rows)
    return factors, Factors(basis, jnp.trace(overlap), fixed, fixed)


def dense_root(rows: Any, log_volume: Any, scale: Array, fixed_rows: bool) -> DenseRoot:
    """The root for C = `rows`, where `log_volume` is half the log determinant of C C^T."""
    factor = _factor_fixed_rows if fixed_rows else _factor
    count, size = rows.shape[-2:]

    @partial(jnp.vectorize, signature="(j,k),(k)->(j,k),(),(j,k),(j,k),(j,j)")
    def prepare(rows: Array, scale: Array) -> tuple[Array, ...]:
        factors = factor(rows, scale)
        identity = jnp.eye(count, dtype=scale.dtype)
        shifted = identity + factors.basis[:, size - count :]
        return *factors, solve_triangular(shifted, identity, lower=True)

    *factors, mix = prepare(jnp.asarray(rows, scale.dtype), scale)
    return DenseRoot(scale, Factors(*factors), mix, jnp.asarray(log_volume, scale.dtype))


@register_dataclass
@dataclass(frozen=True)
class DenseRoot(Root):
    """The reflection I - (Q + E) `mix` (Q + E)^T, where E holds the pivots' axes.

    The pivots' rows T of Q are triangular with a positive diagonal, so `mix`, the inverse of
    I + T^T, always exists and the map is smooth in the scales.
    """

    scale: Array
    factors: Factors
    mix: Array
    log_volume: Array

    @property
    def _dimension(self) -> int:
        return self.scale.shape[-1] - self.mix.shape[-1]

    def lift(self, z: Array) -> Array:
        basis = self.factors.basis
        padded = append_zeros(z, self.mix.shape[-1])
        w = matvec(self.mix, matvec(basis, padded))
        x = self.scale * (join([z, -w]) - vecmat(w, basis))
        return self._solve_heavy(x, 0.0)

    def whiten(self, x: Array) -> Array:
        basis, y = self.factors.basis, x / self.scale
        w = vecmat(matvec(basis, y) + y[..., self._dimension :], self.mix)
        return (y - vecmat(w, basis))[..., : self._dimension]

    def project(self, loc: Array, offset: Array) -> Array:
        basis, _, tableau, heavy = self.factors
        solution = vecmat(matvec(tableau, offset - loc), heavy)
        return loc + self.scale * vecmat(matvec(basis, solution / self.scale), basis)

    def _solve_heavy(self, x: Array, offset: Array | float) -> Array:
        _, _, tableau, heavy = self.factors
        light = jnp.where(heavy.sum(-2) > 0, 0, x)
        return light + vecmat(matvec(tableau, offset - light), heavy)

    def settle(self, x: Array, offset: Array) -> Array:
        return self._solve_heavy(x, offset)

    def log_det(self) -> Array:
        return jnp.log(self.scale).sum(-1) - self.factors.log_det + self.log_volume

    def variance(self) -> Array:
        basis, _, tableau, heavy = self.factors
        light = jnp.where(heavy.sum(-2) > 0, 0, self.scale)
        # The heavy coefficients are sums of the light ones, which avoids a cancellation.
        sums = tableau * light[..., None, :]
        explained = einsum("...ik,...jk->...ij", sums, basis)
        of_heavy = (sums**2).sum(-1) - (explained**2).sum(-1)
        return light**2 * (1 - (basis**2).sum(-2)) + vecmat(of_heavy, heavy)
