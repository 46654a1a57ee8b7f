"""A matrix A that is known only when the program runs, taken to have full row rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass
from jax.typing import DTypeLike

from ..._base.arrays import einsum, gram, join, matvec, vecmat
from ..._base.types import Numeric, Shape
from .basis import helmert_basis
from .dense import dense_sqrt
from .reduction import TIE
from .sparse import SparseSystem
from .square_root import SquareRoot
from .system import System


def _permute(x: Array, order: Array) -> Array:
    x, order = jnp.broadcast_arrays(x, order)
    return jnp.take_along_axis(x, order, axis=-1)


@jax.jit
@partial(jnp.vectorize, signature="(j,k)->(j,k),(k),(j,j)")
def _reduce(matrix: Array) -> tuple[Array, Array, Array]:
    """[B, I], the order of the coefficients in it, and the matrix that takes b to b'.

    The pivots are those the host would choose. All is NaN if the rows are dependent.
    """
    count, size = matrix.shape
    sizes = lax.stop_gradient(jnp.abs(matrix).max(1, keepdims=True))
    matrix = matrix / sizes
    basis, r = jnp.linalg.qr(lax.stop_gradient(matrix).T)
    noise = 8 * jnp.finfo(matrix.dtype).eps * count**0.5 * jnp.linalg.norm(r, axis=0)
    independent = (jnp.abs(jnp.diagonal(r)) > noise).all()

    def choose(left: Array, _: None) -> tuple[Array, Array]:
        lengths = (left**2).sum(1)
        pivot = jnp.where(lengths >= TIE * lengths.max(), jnp.arange(size), 0).max()
        unit = left[pivot] * lax.rsqrt(lengths[pivot])
        return left - matvec(left, unit)[:, None] * unit, pivot

    pivots = lax.scan(choose, basis, length=count)[1]
    order = jnp.argsort(jnp.zeros(size, bool).at[pivots].set(True), stable=True)
    free, square = jnp.split(matrix[:, order], [size - count], axis=1)
    inverse = jnp.linalg.inv(square) * jnp.where(independent, 1, jnp.nan)
    rows = join([einsum("ij,jk->ik", inverse, free), jnp.eye(count, dtype=matrix.dtype)])
    return rows, order, inverse / sizes.T


@register_dataclass
@dataclass(frozen=True, eq=False)
class TracedSystem(System):
    entries: Array

    @staticmethod
    def of(matrix: Array) -> System:
        count, size = matrix.shape[-2:]
        if count > size:
            raise ValueError(
                f"A traced `A` must have full row rank, but has {count} rows for {size} "
                "coefficients. Drop the redundant rows, or build the constraint from a NumPy array."
            )
        return TracedSystem(matrix) if count else SparseSystem(np.zeros((0, size)))

    @property
    def size(self) -> int:
        return self.entries.shape[-1]

    @property
    def num_rows(self) -> int:
        return self.entries.shape[-2]

    @property
    def rank(self) -> int:
        return self.num_rows

    @property
    def batch_shape(self) -> Shape:
        return self.entries.shape[:-2]

    @property
    def is_coarse(self) -> bool:
        return self.entries.dtype != jnp.float64

    @property
    def compensation(self) -> Array:
        rows, order, _ = _reduce(lax.stop_gradient(self.entries))
        size = jnp.abs(rows)
        noise = 64 * jnp.finfo(rows.dtype).eps * size.max(-2, keepdims=True)
        touches = (size > noise).astype(rows.dtype)
        links = jnp.sign(gram(touches))
        for _ in range(self.rank.bit_length()):
            links = jnp.sign(gram(links))
        block = jnp.sign(einsum("...ij,...jk->...ik", links, touches))
        total = block.sum(-1)
        free = total - links.sum(-1)
        ratio = jnp.where(free > 0, total / jnp.maximum(free, 1), 1)
        per_coefficient = jnp.maximum((block * ratio[..., None]).max(-2), 1)
        return _permute(jnp.sqrt(per_coefficient), jnp.argsort(order))

    def matrix(self) -> Array:
        return self.entries

    def apply(self, x: Array) -> Array:
        return matvec(self.entries.astype(x.dtype), x)

    def rounding(self, x: Array) -> Array:
        entries, size = jnp.abs(self.entries.astype(x.dtype)), jnp.abs(x)
        return matvec(entries, size) + entries.max(-1) * size.max(-1, keepdims=True)

    def solve(self, b: Numeric, dtype: DTypeLike) -> Array:
        _, order, solver = _reduce(self.entries.astype(dtype))
        x = join([jnp.zeros(self.dimension, dtype), matvec(solver, jnp.asarray(b, dtype))])
        return _permute(x, jnp.argsort(order))

    def unequal_sqrt(self, scale: Array) -> SquareRoot:
        rows, order, _ = _reduce(self.entries.astype(scale.dtype))
        log_volume = 0.5 * jnp.linalg.slogdet(gram(rows))[1]
        inner = dense_sqrt(rows, log_volume, _permute(scale, order), fixed_rows=False)
        return PermutedSqrt(inner, order, jnp.argsort(order))

    def _svd_basis(self) -> Array:
        """The host's basis, with the derivative of a QR basis, since the SVD has none."""
        fixed = lax.stop_gradient(self.entries)
        sizes = jnp.abs(fixed).max(-1, keepdims=True)
        uneven = sizes.max(-2, keepdims=True) > 1e3 * sizes.min(-2, keepdims=True)
        basis = jnp.linalg.svd(jnp.where(uneven, fixed / sizes, fixed))[2][..., self.rank :, :].mT
        if self.rank == 1:
            plain = (fixed == fixed[..., :1]).all((-2, -1), keepdims=True)
            basis = jnp.where(plain, helmert_basis(self.size).astype(basis.dtype), basis)
        frame = jnp.linalg.qr((self.entries / sizes).mT, mode="complete")[0][..., self.rank :]
        turn = lax.stop_gradient(einsum("...ki,...kj->...ij", frame, basis))
        return vecmat(frame, turn[..., None, :, :])


@register_dataclass
@dataclass(frozen=True)
class PermutedSqrt(SquareRoot):
    """A square root that sees the coefficients in `order`; `restore` undoes that."""

    inner: SquareRoot
    order: Array
    restore: Array

    def lift(self, z: Array) -> Array:
        return _permute(self.inner.lift(z), self.restore)

    def whiten(self, x: Array) -> Array:
        return self.inner.whiten(_permute(x, self.order))

    def project(self, loc: Array, offset: Array) -> Array:
        inside = self.inner.project(_permute(loc, self.order), _permute(offset, self.order))
        return _permute(inside, self.restore)

    def enforce(self, x: Array, offset: Array) -> Array:
        inside = self.inner.enforce(_permute(x, self.order), _permute(offset, self.order))
        return _permute(inside, self.restore)

    def log_det(self) -> Array:
        return self.inner.log_det()

    def variance(self) -> Array:
        return _permute(self.inner.variance(), self.restore)
