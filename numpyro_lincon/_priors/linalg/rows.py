"""The O(K) square root for rows that share no coefficient: one reflection per row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from ..._base.arrays import append_zeros, segment_sum, take
from ..._base.types import Numeric
from .square_root import STATIC, SquareRoot


@register_dataclass
@dataclass(frozen=True)
class Rows:
    """Disjoint rows. The last `count` coefficients are their pivots, with weight 1.

    `weight` is None when all weights are 1, and `segment` is None for a single row.
    """

    weight: Numeric
    segment: Numeric
    count: int = field(metadata=STATIC)

    def weigh(self, x: Array) -> Array:
        return x if self.weight is None else x * self.weight.astype(x.dtype)

    def unweigh(self, x: Array) -> Array:
        return x if self.weight is None else x / self.weight.astype(x.dtype)

    def total(self, x: Array) -> Array:
        if self.segment is None:
            return x.sum(-1, keepdims=True)
        return segment_sum(x, self.segment, self.count)

    def largest(self, x: Array) -> Array:
        """Each row's maximum of a non-negative vector."""
        if self.segment is None:
            return x.max(-1, keepdims=True)
        entries = jnp.zeros((*x.shape[:-1], self.count), x.dtype).at[..., self.segment]
        return entries.max(x, mode="promise_in_bounds", wrap_negative_indices=False)

    def spread(self, per_row: Array) -> Array:
        return per_row if self.segment is None else take(per_row, self.segment)

    def sqrt_cov(self, scale: Array) -> RowsSqrt:
        size = jnp.abs(self.weigh(lax.stop_gradient(scale)))
        peak = self.largest(size)
        position = jnp.arange(scale.shape[-1], dtype=jnp.int32)
        last_peak = self.largest(jnp.where(size == self.spread(peak), position, 0))
        # Dividing by the peak first keeps the sum of squares finite at any scale.
        # Taking the maximum with `size` changes no value. It only keeps XLA from turning the
        # division into a product with a reciprocal, which it compiles to slower code on a CPU.
        relative = self.weigh(scale) / jnp.maximum(self.spread(peak), size)
        norm = jnp.sqrt(self.total(relative * relative))
        rows = (
            self if self.weight is None else replace(self, weight=self.weight.astype(scale.dtype))
        )
        return RowsSqrt(rows, scale, relative, norm, peak, position == self.spread(last_peak))


@register_dataclass
@dataclass(frozen=True)
class RowsSqrt(SquareRoot):
    """In each row, the reflection that swaps the pivot's axis with -(a s)/|a s|.

    a s is `peak * relative`, and `norm` is the length of `relative`. `widest` marks each
    row's widest coefficient, which cancellation hits and `enforce` solves for.
    """

    rows: Rows
    scale: Array
    relative: Array
    norm: Array
    peak: Array
    widest: Array

    @property
    def _dimension(self) -> int:
        return self.scale.shape[-1] - self.rows.count

    def _mirror(self, along: Array) -> Array:
        """The multiple of the mirror's normal that has `along` as its product with it."""
        gain = along / (self.norm * (self.norm + self.relative[..., self._dimension :]))
        is_pivot = jnp.arange(self.scale.shape[-1]) >= self._dimension
        at_pivot = jnp.where(is_pivot, self.rows.spread(gain * self.norm), 0)
        return self.relative * self.rows.spread(gain) + at_pivot

    def lift(self, z: Array) -> Array:
        z = append_zeros(z, self.rows.count)
        x = self.scale * (z - self._mirror(self.rows.total(self.relative * z)))
        return self._solve_widest(x, 0.0)

    def whiten(self, x: Array) -> Array:
        y = x / self.scale
        along = self.rows.total(self.relative * y) + self.norm * y[..., self._dimension :]
        return (y - self._mirror(along))[..., : self._dimension]

    def project(self, loc: Array, offset: Array) -> Array:
        gap = self.rows.total(self.rows.weigh(offset - loc))
        return loc + self.rows.unweigh(self.relative**2) * self.rows.spread(gap / self.norm**2)

    def _solve_widest(self, x: Array, target: Array | float) -> Array:
        rest = self.rows.total(self.rows.weigh(jnp.where(self.widest, 0, x)))
        return jnp.where(self.widest, self.rows.unweigh(self.rows.spread(target - rest)), x)

    def enforce(self, x: Array, offset: Array) -> Array:
        return self._solve_widest(x, self.rows.total(self.rows.weigh(offset)))

    def log_det(self) -> Array:
        weight = self.rows.weigh(jnp.ones(self.scale.shape[-1], self.scale.dtype))
        per_row = 0.5 * jnp.log(self.rows.total(weight**2)) - jnp.log(self.norm)
        return jnp.log(self.scale).sum(-1) + (per_row - jnp.log(self.peak)).sum(-1)

    def variance(self) -> Array:
        share = self.relative**2 / self.rows.spread(self.norm**2)
        narrower = jnp.where(self.widest, 0, self.scale)
        # For the widest coefficient 1 - share cancels, so it is rebuilt from the others.
        others = self.rows.spread(self.rows.total(self.rows.weigh(narrower) ** 2))
        widest = self.rows.unweigh(self.rows.unweigh(others)) * share
        return jnp.where(self.widest, widest, narrower**2 * (1 - share))
