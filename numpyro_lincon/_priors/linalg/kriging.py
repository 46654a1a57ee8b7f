"""Condition a table on its row and column sums by kriging, in O(K x the short side).

The sums are the nodes of an electrical network whose conductances are the cells' variances, and
kriging takes away the currents that the sums' errors would drive through it. The long side is
eliminated first, and then the short side node by node. A pivot is the sum of a node's remaining
conductances, and voltages are found as differences, so no step loses digits to a large variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from ..._base.arrays import ahead_of_time, einsum, float_dtype, vecmat
from ..._base.types import Numeric, PyTree
from .square_root import STATIC, ScaledSqrt, SquareRoot
from .system import System
from .table import Table

MAX_PASSES = 4
"""A pass leaves an error of eps times its input, and so each one gains about seven digits."""

ROUNDING = 8
"""A sum that is within this many eps of the size of its terms needs no further pass."""


class Network(NamedTuple):
    """The elimination. Rows run along the long side of the table, and columns across it."""

    sd: Array  # This is each cell's, with its weight, relative to a unit of the table's own.
    share: Array  # This is each cell's part of the variance of its row.
    is_widest: Array  # This marks one cell in each row.
    pivots: Array  # Those of the columns stand along the first axis, as `scan` stacks them.
    passed_on: Array  # These are the parts of each column's current that go to the later ones.
    has_pivot: Array


def _eliminate(sd: Array, has_pivot: np.ndarray) -> tuple[Network, Array]:
    """The network, and half the log determinant of A D A^T."""
    count = sd.shape[-1]
    totals = (sd**2).sum(-1, keepdims=True)
    totals = jnp.where(sd.any(-1, keepdims=True), totals, 1)
    # Splitting each divisor between two factors keeps their product from underflowing.
    halves = sd**2 * lax.rsqrt(totals)

    def step(links: Array, node: tuple[Array, Numeric]) -> tuple[Array, tuple[Array, Array]]:
        k, is_pivot = node
        row = jnp.where(jnp.arange(count) > k, _row(links, k), 0)
        pivot = jnp.where(is_pivot, row.sum(-1), 1)[..., None]
        half = row * lax.rsqrt(pivot)
        return links + half[..., None] * half[..., None, :], (pivot, half)

    links = einsum("...ij,...il->...jl", halves, halves)
    pivots, rows = lax.scan(step, links, (jnp.arange(count - 1), has_pivot.T[:-1]))[1]
    is_widest = jnp.arange(count) == jnp.argmax(sd, -1, keepdims=True)
    share, passed_on = halves * lax.rsqrt(totals), rows * lax.rsqrt(pivots)
    network = Network(sd, share, is_widest, pivots, passed_on, jnp.asarray(has_pivot))
    return network, (jnp.log(totals).sum((-3, -2, -1)) + _log_det_of_columns(network, links)) / 2


def _row(matrix: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, k, -2, keepdims=False, allow_negative_indices=False)


def _between_columns(network: Network, sources: Array, is_symmetric: bool) -> Array:
    """Back substitution for a quantity of each pair of columns: resistance, or else voltage."""
    count = network.has_pivot.shape[-1]

    def substitute(between: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        k, own, parts = node
        row = vecmat(parts, between)
        if is_symmetric:
            row -= (row * parts).sum(-1, keepdims=True) / 2
        row = jnp.where(jnp.arange(count) > k, own + row, 0)
        for axis, line in ((-2, row), (-1, row if is_symmetric else -row)):
            between = lax.dynamic_update_index_in_dim(
                between, line, k, between.ndim + axis, allow_negative_indices=False
            )
        return between, None

    zeros = jnp.zeros((*sources.shape[1:-1], count, count), sources.dtype)
    steps = jnp.arange(count - 1), sources, network.passed_on
    return lax.scan(substitute, zeros, steps, reverse=True)[0]


def _voltages(network: Network, currents: Array) -> Array:
    """The voltage between each pair of columns, when `currents` flow into them."""

    def pass_on(currents: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
        k, parts, pivot, is_pivot = node
        own = _row(currents[..., None], k)
        return currents + own * parts, jnp.where(is_pivot[:, None], own / pivot, 0)

    nodes = jnp.arange(currents.shape[-1] - 1)
    steps = nodes, network.passed_on, network.pivots, network.has_pivot.T[:-1]
    return _between_columns(network, lax.scan(pass_on, currents, steps)[1], is_symmetric=False)


@jax.custom_jvp
def _log_det_of_columns(network: Network, links: Array) -> Array:
    """The log determinant of the columns' Laplacian, whose conductances are `links`."""
    return jnp.log(network.pivots).sum((0, -2, -1))


@_log_det_of_columns.defjvp
def _log_det_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Its slope in a conductance is the resistance between the two columns."""
    network = primals[0]
    resistances = _between_columns(network, 1 / network.pivots, is_symmetric=True)
    return _log_det_of_columns(*primals), (resistances * tangents[1]).sum((-3, -2, -1)) / 2


def _close_rows(network: Network, y: Array) -> Array:
    """The widest cell of a row is minus the sum of the others, which avoids a cancellation."""
    others = jnp.where(network.is_widest, 0, y)
    return jnp.where(network.is_widest, -others.sum(-1, keepdims=True), y)


def _one_pass(network: Network, y: Array) -> Array:
    y = _close_rows(network, y - network.share * y.sum(-1, keepdims=True))
    drop = einsum("...il,...jl->...ij", network.share, _voltages(network, y.sum(-2)))
    return _close_rows(network, y - network.sd**2 * drop)


@jax.custom_jvp
def _krige(network: Network, y: Array) -> Array:
    """y - D A^T (A D A^T)^-1 A y, refined until its column sums are only rounding error."""

    def is_rough(state: tuple[Numeric, Array]) -> Array:
        count, y = state
        size = jnp.abs(y)
        terms = size.max((-2, -1))[..., None] + size.sum(-2) * y.shape[-2] ** -0.5
        misses = jnp.abs(y.sum(-2)) > ROUNDING * jnp.finfo(y.dtype).eps * terms
        return (count == 0) | ((count < MAX_PASSES) & (misses & network.has_pivot).any())

    return lax.while_loop(is_rough, lambda s: (s[0] + 1, _one_pass(network, s[1])), (0, y))[1]


@_krige.defjvp
def _krige_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """A change in a variance acts as a change in y, so the elimination needs no derivative."""
    (network, y), (change, y_change) = primals, tangents
    result = _krige(network, y)
    relative = change.sd / jnp.where(network.sd > 0, network.sd, 1)
    return result, _one_pass(network, y_change - 2 * relative * (y - result))


@register_dataclass
@dataclass(frozen=True)
class KrigingSqrt(SquareRoot):
    """A square root with K columns: z -> the kriging of diag(s) z, which ignores J directions of z.

    `whiten` gives the shortest z, and `log_det` is that of the directions that count.
    """

    system: System = field(metadata=STATIC)
    scale: Array
    network: Network
    log_volume: Array

    def krige(self, x: Array) -> Array:
        """The mean of Normal(x, scale) given A x = 0."""
        table = table_of(self.system)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.scale.shape))
        x = x.astype(float_dtype(x, self.scale))
        weights = np.asarray(table.weights, x.dtype)
        cells = _krige(self.network, table.cells(x) * weights) / np.where(weights, weights, 1)
        return jnp.where(table.is_free, x, table.coefficients(cells))

    def lift(self, z: Array) -> Array:
        return self.krige(self.scale * z)

    def whiten(self, x: Array) -> Array:
        return x / self.scale

    def project(self, loc: Array, offset: Array) -> Array:
        return offset + self.krige(loc - offset)

    def enforce(self, x: Array, offset: Array) -> Array:
        return self.project(x, offset)

    def log_det(self) -> Array:
        return self.log_volume

    def variance(self) -> Array:
        """From the dense blocks, since kriging would subtract nearly equal numbers for it."""
        return self.system.sqrt_cov(self.scale).variance()


@jax.custom_jvp
def squared_spare(sqrt_cov: KrigingSqrt, z: Array) -> Array:
    """The squared length of the part of z that `lift` ignores."""
    return ((z - sqrt_cov.whiten(sqrt_cov.lift(z))) ** 2).sum(-1)


@squared_spare.defjvp
def _squared_spare_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """It is the least |z - x / s|^2 over feasible x, so x may be held where it is."""
    (sqrt_cov, z), (change, z_change) = primals, tangents
    kept = sqrt_cov.whiten(sqrt_cov.lift(z))
    moved = z_change + kept * (change.scale / sqrt_cov.scale)
    return ((z - kept) ** 2).sum(-1), 2 * ((z - kept) * moved).sum(-1)


def table_of(system: System) -> Table:
    if system.table is None:
        raise ValueError(
            'method="kriging" needs sums along two axes of a table, as from lc.sum_to_zero((m, n)) '
            f"or a.cross(b).constraint(), but got {system.num_rows} other row(s) on {system.size} "
            'coefficients. Use method="householder": it is the same prior.'
        )
    return system.table


def kriging_sqrt(system: System, scale: Array) -> SquareRoot:
    """The square root at `scale`, whose last axis has length K, or 1 for equal scales."""
    if scale.shape[-1] > 1:
        return unequal_kriging_sqrt(system, scale)
    with ahead_of_time():
        unit = unequal_kriging_sqrt(system, jnp.ones(system.size, scale.dtype))
    return ScaledSqrt(unit, scale, system.dimension)


@jax.jit
def unequal_kriging_sqrt(system: System, scale: Array) -> KrigingSqrt:
    table = table_of(system)
    sd = table.cells(scale) * np.abs(table.weights).astype(scale.dtype)
    # Scales relative to the middle of their range have finite squares over the widest range.
    fixed, limits = lax.stop_gradient(sd), jnp.finfo(sd.dtype)
    smallest = jnp.where(fixed > 0, fixed, limits.max).min((-3, -2, -1))
    unit = jnp.sqrt(smallest) * jnp.sqrt(fixed.max((-3, -2, -1), initial=limits.tiny))
    network, log_det = _eliminate(sd / unit[..., None, None, None], table.has_pivot)
    stretch = jnp.where(table.is_pinned, 0, jnp.log(scale / unit[..., None])).sum(-1)
    log_volume = stretch - log_det + table.log_volume + system.dimension * jnp.log(unit)
    return KrigingSqrt(system, scale, network, log_volume)


@register_dataclass
@dataclass(frozen=True)
class UnitTableSqrt(SquareRoot):
    """A large table at unit scales, whose dense blocks wait until coordinates are asked for."""

    system: System = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)

    def _built(self, build: Callable[[System, Array], SquareRoot]) -> SquareRoot:
        with ahead_of_time():
            return build(self.system, jnp.ones(self.system.size, self.dtype))

    def lift(self, z: Array) -> Array:
        return self._built(System.sqrt_cov).lift(z)

    def whiten(self, x: Array) -> Array:
        return self._built(System.sqrt_cov).whiten(x)

    def project(self, loc: Array, offset: Array) -> Array:
        return self._built(kriging_sqrt).project(loc, offset)

    def enforce(self, x: Array, offset: Array) -> Array:
        return self.project(x, offset)

    def log_det(self) -> Array:
        return jnp.zeros((), self.dtype)

    def variance(self) -> Array:
        return self._built(System.sqrt_cov).variance()
