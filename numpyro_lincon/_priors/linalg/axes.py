"""Plain sums along whole axes, which need no stored matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.tree_util import register_dataclass, register_static
from jax.typing import DTypeLike

from ..._base.arrays import join
from ..._base.types import Numeric, Shape, SparseMatrix
from .rows import Rows
from .sparse import SparseSystem
from .square_root import STATIC, SquareRoot
from .system import System, slack
from .table import FullTable, Table, as_table


def sums_matrix(weights: np.ndarray, axes: Shape, groups: np.ndarray | None = None) -> SparseMatrix:
    """One sparse row for each line along each of `axes`, split by the integer `groups`."""
    blocks = []
    for axis in axes:
        lines = (*weights.shape[:axis], 1, *weights.shape[axis + 1 :])
        row = np.broadcast_to(np.arange(math.prod(lines)).reshape(lines), weights.shape).ravel()
        if groups is not None:
            row = np.unique(row * (groups.max() + 1) + groups.ravel(), return_inverse=True)[1]
        blocks.append(sp.csr_array((weights.ravel(), (row, np.arange(weights.size)))))
    return sp.vstack(blocks, format="csr")


@register_static
@dataclass(frozen=True)
class AxisSystem(System):
    """An array of `shape` whose sums along each of `axes` are fixed.

    Only a single axis may have sums other than zero.
    """

    shape: Shape
    axes: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def num_rows(self) -> int:
        return sum(self.size // self.shape[axis] for axis in self.axes)

    @property
    def rank(self) -> int:
        return self.size - math.prod(n - (i in self.axes) for i, n in enumerate(self.shape))

    @property
    def is_plain_sum(self) -> bool:
        return self.rank == 1 == self.num_rows

    @property
    def prefers_equal_scales(self) -> bool:
        # Below this K J, the dense blocks take no longer than the rest of a gradient.
        return len(self.axes) > 1 and self.size * self.rank > 10_000

    @cached_property
    def table(self) -> Table | None:
        if len(self.axes) != 2:
            return None
        return FullTable(self.shape, self.axes) if self.dimension else as_table(self.matrix())

    def prefers_kriging(self, equal_scales: bool) -> bool:
        return not equal_scales and super().prefers_kriging(equal_scales)

    @property
    def compensation(self) -> float:
        return math.sqrt(self.size / self.dimension) if self.dimension else 1.0

    @cached_property
    def _general(self) -> SparseSystem:
        return SparseSystem(self.matrix())

    def matrix(self) -> SparseMatrix:
        return sums_matrix(np.ones(self.shape), self.axes)

    def apply(self, x: Array) -> Array:
        batch = x.shape[:-1]
        cube = x.reshape(batch + self.shape)
        lines = [(*batch, self.size // self.shape[axis]) for axis in self.axes]
        sums = [cube.sum(len(batch) + axis) for axis in self.axes]
        return join([s.reshape(shape) for s, shape in zip(sums, lines, strict=True)])

    def rounding(self, x: Array) -> Array:
        size = jnp.abs(x)
        spill = size.max(-1, keepdims=True) if len(self.axes) > 1 else 0.0
        return self.apply(size) * float(slack(min(self.shape[a] for a in self.axes))) + spill

    def solve(self, b: Numeric, dtype: DTypeLike) -> Array:
        (axis,) = self.axes
        batch = np.shape(b)[:-1]
        totals = jnp.asarray(b, dtype).reshape(
            (*batch, *self.shape[:axis], 1, *self.shape[axis + 1 :])
        )
        widths = [(0, 0)] * totals.ndim
        widths[len(batch) + axis] = (self.shape[axis] - 1, 0)
        return jnp.pad(totals, widths).reshape((*batch, self.size))

    def unit_sqrt(self, dtype: DTypeLike) -> SquareRoot:
        return AxisSqrt(self.shape, self.axes, np.dtype(dtype))

    def unequal_sqrt(self, scale: Array) -> SquareRoot:
        if self.is_plain_sum:
            return Rows(None, None, 1).sqrt_cov(scale)
        return self._general.unequal_sqrt(scale)


@register_dataclass
@dataclass(frozen=True)
class AxisSqrt(SquareRoot):
    """Unit scales: the reflection of a plain sum, along one axis after another."""

    shape: Shape = field(metadata=STATIC)
    axes: Shape = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)

    @property
    def _free_shape(self) -> Shape:
        return tuple(n - (i in self.axes) for i, n in enumerate(self.shape))

    def _along_axes(
        self, step: Callable[[Array, int, int], Array], x: Array, before: Shape, after: Shape
    ) -> Array:
        batch = x.shape[:-1]
        x = x.reshape(batch + before)
        for axis in self.axes:
            x = step(x, len(batch) + axis, self.shape[axis])
        return x.reshape((*batch, math.prod(after)))

    def lift(self, z: Array) -> Array:
        if len(self.axes) == 1:
            return self.scaled_lift(z, jnp.ones(1, z.dtype))

        def extend(z: Array, axis: int, n: int) -> Array:
            share = np.append(np.full(n - 1, 1 / (n + n**0.5)), n**-0.5).astype(z.dtype)
            share = share.reshape(n, *(1,) * (z.ndim - axis - 1))
            padded = jnp.pad(z, [(0, int(i == axis)) for i in range(z.ndim)])
            return padded - share * z.sum(axis, keepdims=True)

        return self._along_axes(extend, z, self._free_shape, self.shape)

    def scaled_lift(self, z: Array, scale: Array) -> Array:
        """On one axis, scaling and concatenating at once is the faster; on several, padding is."""
        if len(self.axes) > 1:
            return scale * self.lift(z)
        z = jnp.broadcast_to(z, jnp.broadcast_shapes(z.shape, (*scale.shape[:-1], 1)))
        scale = scale.reshape(scale.shape[:-1] + (1,) * len(self.shape))

        def extend(z: Array, axis: int, n: int) -> Array:
            total = scale * z.sum(axis, keepdims=True)
            return jnp.concatenate([scale * z - total / (n + n**0.5), total / -(n**0.5)], axis)

        return self._along_axes(extend, z, self._free_shape, self.shape)

    def whiten(self, x: Array) -> Array:
        def shorten(x: Array, axis: int, n: int) -> Array:
            free, last = jnp.split(x, [n - 1], axis)
            return free - (x.sum(axis, keepdims=True) + n**0.5 * last) / (n + n**0.5)

        return self._along_axes(shorten, x, self.shape, self._free_shape)

    def project(self, loc: Array, offset: Array) -> Array:
        def centre(x: Array, axis: int, _: int) -> Array:
            return x - x.mean(axis, keepdims=True)

        return offset + self._along_axes(centre, loc - offset, self.shape, self.shape)

    def enforce(self, x: Array, offset: Array) -> Array:
        def close(x: Array, axis: int, n: int) -> Array:
            free = lax.slice_in_dim(x, 0, n - 1, axis=axis)
            return jnp.concatenate([free, -free.sum(axis, keepdims=True)], axis)

        return offset + self._along_axes(close, x - offset, self.shape, self.shape)

    def log_det(self) -> Array:
        return jnp.zeros((), self.dtype)

    def variance(self) -> Array:
        size = math.prod(self.shape)
        return jnp.full(size, math.prod(self._free_shape) / size, self.dtype)
