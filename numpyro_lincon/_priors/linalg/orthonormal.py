"""Orthonormal rows by Gram-Schmidt, for matrices whose columns differ greatly in size.

Each row is cleared of the earlier ones twice. That keeps the digits of small columns beside large
ones in any order, which LAPACK's QR does not, and it is a plain loop on every device.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.arrays import matvec, vecmat
from ..._base.tracing import small_product
from ..._base.types import Numeric, PyTree

VECTOR_WIDTH = 8
"""Rows are padded to a multiple of this. On a CPU, a ragged end doubles the time of a product."""


def cleared(vector: Array, basis: Array) -> Array:
    """What is left of `vector` outside the span of orthonormal rows."""
    for _ in range(2):
        vector -= vecmat(matvec(basis, vector), basis)
    return vector


def _orthonormal(rows: Array) -> Array:
    def step(basis: Array, i: Array) -> tuple[Array, None]:
        row = cleared(
            lax.dynamic_index_in_dim(rows, i, 0, False, allow_negative_indices=False), basis
        )
        unit = row * lax.rsqrt((row * row).sum())
        return lax.dynamic_update_index_in_dim(
            basis, unit, i, 0, allow_negative_indices=False
        ), None

    width = rows.shape[1]
    rows = jnp.pad(lax.stop_gradient(rows), [(0, 0), (0, -width % VECTOR_WIDTH)])
    return lax.scan(step, jnp.zeros_like(rows), jnp.arange(len(rows)))[0][:, :width]


@jax.custom_jvp
def _following(basis: Array, change: Array) -> Array:
    """`basis`, the Q of some L Q, with the derivative that it has if L Q moves by L `change`."""
    return basis


@_following.defjvp
def _following_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    basis, change = primals[0], tangents[1]
    overlap = small_product(change, basis.T)
    rotation = jnp.tril(overlap) + jnp.tril(overlap.T, -1)
    return basis, change - small_product(rotation, basis)


def whitened_basis(rows: Numeric, scale: Array) -> Array:
    """Orthonormal rows Q that span `rows` / `scale`, and are smooth in `scale`.

    If `rows` span a subspace, then Q `scale` is a square root of independent normals on it.
    """
    basis = _orthonormal(rows / scale)
    return _following(basis, -basis * jnp.log(scale))


def ridge_basis(matrix: Array) -> tuple[Array, Array]:
    """The two parts of the Q in [B, I] = L Q. They are L^-1 B and L^-1, where L L^T = B B^T + I."""
    count, width = matrix.shape
    basis = _orthonormal(jnp.concatenate([matrix, jnp.eye(count, dtype=matrix.dtype)], 1))
    change = jnp.pad(small_product(basis[:, width:], matrix), [(0, 0), (0, count)])
    basis = _following(basis, change)
    return basis[:, :width], basis[:, width:]


def ridge_energy(matrix: Array, target: Array) -> Array:
    """The negative log of the mean of exp(-|`target` - v B|^2/2) over standard normal v.

    Its derivative is written out. That of the steps would subtract numbers of the target's square.
    """
    fitted, inverse = ridge_basis(lax.stop_gradient(matrix))
    padded = jnp.pad(lax.stop_gradient(target), (0, len(matrix)))
    left = cleared(padded, jnp.concatenate([fitted, inverse], 1))
    residual, estimate = left[: len(target)], -left[len(target) :]
    value = 0.5 * (left**2).sum() - jnp.log(jnp.diagonal(inverse)).sum()
    slopes = small_product(inverse.T, fitted) - estimate[:, None] * residual
    linear = (slopes * matrix).sum() + (residual * target).sum()
    return value + (linear - lax.stop_gradient(linear))
