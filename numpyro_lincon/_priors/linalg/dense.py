"""The O(K J^2) square root for rows that overlap: one block reflection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from ..._base.arrays import append_zeros, diagonal, einsum, gram, join, matvec, vecmat
from ..._base.types import Numeric, PyTree
from .square_root import SquareRoot


class Factors(NamedTuple):
    """What a block's square root needs of C diag(s), where C = [B, I] is J x K."""

    basis: Array  # This is Q^T in the thin QR of diag(s) C^T, where R has a positive diagonal.
    log_det: Array  # This is the log determinant of R.
    solved: Array  # This is C, solved for the J widest independent coefficients.
    widest: Array  # Each of the J rows marks one of those coefficients with a 1.


def _flush(value: Array, terms: Array) -> Array:
    """Set to zero what is only the rounding error of an exact cancellation.

    Multiplied by a huge scale, that error could otherwise be chosen as a pivot.
    """
    cancelled = jnp.abs(value) <= 8 * jnp.finfo(value.dtype).eps * terms
    return value - lax.stop_gradient(jnp.where(cancelled, value, 0))


def _eliminate(rows: Array, scale: Array) -> tuple[Array, Array, Array, Array]:
    """Gauss-Jordan elimination that pivots on the largest entry of C diag(s).

    It works on C itself, so its rounding error does not depend on the scales, and it updates
    only the J x J matrix of row operations, so a step reads C but writes nothing of its size.
    """
    count, size = rows.shape
    magnitudes = jnp.abs(rows)

    def combine(operations: Array, taken: Array) -> Array:
        terms = jnp.where(taken, jnp.inf, vecmat(jnp.abs(operations), magnitudes))
        return _flush(vecmat(operations, rows), terms)

    def step(state: tuple[Array, Array], j: Array) -> tuple[PyTree, tuple[Array, ...]]:
        operations, taken = state
        row = combine(operations[j], taken)
        column = jnp.argmax(jnp.abs(row) * scale)
        pivot = row[column]
        current = operations[j] / pivot
        entries = _flush(
            matvec(operations, rows[:, column]), matvec(jnp.abs(operations), magnitudes[:, column])
        )
        others = _flush(operations - entries[:, None] * current, jnp.abs(operations))
        operations = jnp.where(jnp.arange(count)[:, None] == j, current, others)
        return (operations, taken | (jnp.arange(size) == column)), (row / pivot, column, pivot)

    start = jnp.eye(count, dtype=rows.dtype), jnp.zeros(size, bool)
    (operations, taken), (triangle, columns, pivots) = lax.scan(step, start, jnp.arange(count))
    widest = jax.nn.one_hot(columns, size, dtype=rows.dtype)
    return combine(operations, taken) + widest, triangle, widest, pivots


def _forward_eliminate(matrix: Array) -> tuple[Array, Array]:
    """The inverse of L, and the diagonal of U, in the unpivoted L U of a small matrix.

    It is a loop and not a call to LAPACK, whose threads fight XLA's for the cores at these sizes.
    """
    count = matrix.shape[0]

    def step(both: Array, j: Array) -> tuple[Array, Array]:
        row, column = both[j], both[:, j]
        below = jnp.where(jnp.arange(count) > j, column / row[j], 0)
        return both - below[:, None] * row, row[j]

    start = join([matrix, jnp.eye(count, dtype=matrix.dtype)])
    both, pivots = lax.scan(step, start, jnp.arange(count))
    return both[:, count:], pivots


@jax.custom_jvp
def _invert_lower(matrix: Array) -> Array:
    inverse, pivots = _forward_eliminate(matrix)
    return inverse / pivots[:, None]


@_invert_lower.defjvp
def _invert_lower_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    inverse = _invert_lower(*primals)
    return inverse, -einsum("ij,jk,kl->il", inverse, *tangents, inverse)


def _factor(rows: Array, scale: Array) -> Factors:
    """QR in two stages: elimination takes out the scales' range, and Cholesky QR does the rest.

    Cholesky QR runs twice. The first pass adds a little to the diagonal so that it cannot fail, and
    the second, which adds nothing, removes the error that this makes.
    """
    solved, triangle, widest, pivots = _eliminate(rows, scale)
    widest_scale = matvec(widest, lax.stop_gradient(scale))
    basis = triangle * scale / (jnp.sign(pivots) * widest_scale)[:, None]
    log_det = (jnp.log(jnp.abs(pivots)) + jnp.log(widest_scale)).sum()
    for shift in (8 * jnp.finfo(rows.dtype).eps, 0):
        overlap = gram(basis)
        inverse, squares = _forward_eliminate(overlap + shift * jnp.diag(diagonal(overlap)))
        basis = einsum("ij,jk->ik", inverse * lax.rsqrt(squares)[:, None], basis)
        log_det += 0.5 * jnp.log(squares).sum()
    return Factors(basis, log_det, solved, widest)


@jax.custom_jvp
def _factor_fixed_rows(rows: Array, scale: Array) -> Factors:
    """`_factor` with a derivative in the scales alone, which costs two products."""
    return _factor(rows, scale)


@_factor_fixed_rows.defjvp
def _factor_jvp(primals: PyTree, tangents: PyTree) -> tuple[Factors, Factors]:
    rows, scale = primals
    factors = _factor_fixed_rows(rows, scale)
    stretched = factors.basis * (tangents[1] / scale)
    overlap = einsum("ik,jk->ij", stretched, factors.basis)
    rotation = jnp.tril(overlap) + jnp.tril(overlap, -1)
    basis = stretched - einsum("ij,jk->ik", rotation, factors.basis)
    fixed = jnp.zeros_like(rows)
    return factors, Factors(basis, jnp.trace(overlap), fixed, fixed)


def dense_sqrt(rows: Numeric, log_volume: Numeric, scale: Array, fixed_rows: bool) -> DenseSqrt:
    """The square root for C = `rows`, where `log_volume` is half the log determinant of C C^T."""
    factor = _factor_fixed_rows if fixed_rows else _factor
    count, size = rows.shape[-2:]

    @partial(jnp.vectorize, signature="(j,k),(k)->(j,k),(),(j,k),(j,k),(j,j)")
    def prepare(rows: Array, scale: Array) -> tuple[Array, ...]:
        factors = factor(rows, scale)
        identity = jnp.eye(count, dtype=scale.dtype)
        shifted = identity + factors.basis[:, size - count :]
        return *factors, _invert_lower(shifted)

    *factors, mix = prepare(jnp.asarray(rows, scale.dtype), scale)
    return DenseSqrt(scale, Factors(*factors), mix, jnp.asarray(log_volume, scale.dtype))


@register_dataclass
@dataclass(frozen=True)
class DenseSqrt(SquareRoot):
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
        return self._solve_widest(x, 0.0)

    def whiten(self, x: Array) -> Array:
        basis, y = self.factors.basis, x / self.scale
        w = vecmat(matvec(basis, y) + y[..., self._dimension :], self.mix)
        return (y - vecmat(w, basis))[..., : self._dimension]

    def project(self, loc: Array, offset: Array) -> Array:
        basis, _, solved, widest = self.factors
        solution = vecmat(matvec(solved, offset - loc), widest)
        return loc + self.scale * vecmat(matvec(basis, solution / self.scale), basis)

    def _solve_widest(self, x: Array, offset: Array | float) -> Array:
        _, _, solved, widest = self.factors
        narrower = jnp.where(widest.sum(-2) > 0, 0, x)
        return narrower + vecmat(matvec(solved, offset - narrower), widest)

    def enforce(self, x: Array, offset: Array) -> Array:
        return self._solve_widest(x, offset)

    def log_det(self) -> Array:
        return jnp.log(self.scale).sum(-1) - self.factors.log_det + self.log_volume

    def variance(self) -> Array:
        basis, _, solved, widest = self.factors
        narrower = jnp.where(widest.sum(-2) > 0, 0, self.scale)
        # The widest coefficients are sums of the others, which avoids a cancellation.
        sums = solved * narrower[..., None, :]
        explained = einsum("...ik,...jk->...ij", sums, basis)
        of_widest = (sums**2).sum(-1) - (explained**2).sum(-1)
        return narrower**2 * (1 - (basis**2).sum(-2)) + vecmat(of_widest, widest)
