"""Any known matrix A, split into its untouched, one-row and dense blocks."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.tree_util import register_static
from jax.typing import DTypeLike

from ..._base.arrays import is_concrete, matvec, segment_sum, take
from ..._base.input import listing
from ..._base.types import Numeric, SparseMatrix
from .dense import dense_sqrt
from .kriging import UnitTableSqrt
from .reduction import Reduction, linked, members, reduce, was_float32
from .rows import Rows
from .square_root import BlockSqrt, FreeSqrt, Pick, SquareRoot
from .system import System, slack, tolerance
from .table import Table, as_table


class _Part(NamedTuple):
    """Blocks of one kind and size."""

    build: Callable[[Array], SquareRoot]
    coefficients: np.ndarray  # The pivots come last.
    num_pivots: int


def sparse_times(matrix: SparseMatrix, x: Array) -> Array:
    """A SciPy matrix times each vector of `x`, on the device."""
    # From a quarter full, a dense product is faster than gathering and scattering.
    if 4 * matrix.nnz >= matrix.shape[0] * matrix.shape[1]:
        return matvec(matrix.toarray().astype(x.dtype), x)
    entries = matrix.tocoo()
    terms = entries.data.astype(x.dtype) * take(x, entries.col)
    return segment_sum(terms, entries.row, matrix.shape[0])


@register_static
class SparseSystem(System):
    """Compared and hashed by content, so that equal constraints share compiled code.

    Entries that came from float32 are `coarse`, which widens what counts as redundant.
    """

    def __init__(self, matrix: SparseMatrix, coarse: bool = False) -> None:
        matrix = sp.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        coarse = coarse or was_float32(matrix.data)
        self._matrix = matrix
        self._eps = float(np.finfo("f4" if coarse else "f8").eps)
        self._table = as_table(matrix)
        # A table knows its rank, and is reduced only if its dense blocks are asked for.
        self._rank = self._table.rank if self._table else len(self._reduction.pivots)
        block = linked(matrix)[0] if self._table else self._reduction.row_block
        self._overlaps = np.bincount(block, minlength=1)[block] > 1
        self._coarse = coarse and bool(self._overlaps.any())
        content = hashlib.sha256(repr((matrix.shape, self._coarse)).encode())
        for array in (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data):
            content.update(array.tobytes())
        self._digest = content.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseSystem) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _reduction(self) -> Reduction:
        reduction = reduce(self._matrix, self._eps)
        if self._table and len(reduction.pivots) != self._table.rank:
            raise ValueError(
                "The weights of this table differ too much for its dense blocks, in which the "
                'smallest vanish. Use method="kriging", or set those weights to 0.'
            )
        return reduction

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The independent block of each reduced row, and of each coefficient."""
        return linked(self._reduction.rows)

    @property
    def table(self) -> Table | None:
        return self._table

    @property
    def size(self) -> int:
        return self._matrix.shape[1]

    @property
    def num_rows(self) -> int:
        return self._matrix.shape[0]

    @property
    def rank(self) -> int:
        return self._rank

    @property
    def is_plain_sum(self) -> bool:
        if self.rank != 1:
            return False
        rows = self._reduction.rows
        return rows.nnz == self.size and bool((rows.data == 1).all())

    @property
    def is_coarse(self) -> bool:
        return self._coarse

    @cached_property
    def compensation(self) -> Numeric:
        if self._table:
            return self._table.compensation
        row_block, column_block = self._blocks
        sizes = np.bincount(column_block)
        free = sizes - np.bincount(row_block, minlength=len(sizes))
        factor = np.sqrt(sizes / np.where(free > 0, free, sizes))
        distinct = np.unique(factor[free > 0])
        if len(distinct) > 1:
            return factor[column_block]
        return float(distinct[0]) if len(distinct) else 1.0

    def matrix(self) -> SparseMatrix:
        return self._matrix

    def apply(self, x: Array) -> Array:
        return sparse_times(self._matrix, x)

    def rounding(self, x: Array) -> Array:
        size, entries = jnp.abs(x), abs(self._matrix)
        factor = np.where(self._overlaps, 1.0, slack(np.diff(entries.indptr)))
        own = sparse_times(entries, size) * factor.astype(x.dtype)
        if not self._overlaps.any():
            return own
        # Where rows overlap, elimination carries one row's rounding into the others.
        reach = np.where(self._overlaps, entries.max(1).toarray().ravel(), 0).astype(x.dtype)
        columns = np.unique(entries[self._overlaps].indices)
        return own + reach * take(size, columns).max(-1, keepdims=True)

    def solve(self, b: Numeric, dtype: DTypeLike) -> Array:
        """A solution. Rows that contradict each other raise, or give NaN when b is traced."""
        reduction = self._reduction
        placement = (np.ones(self.rank), (reduction.pivots, np.arange(self.rank)))
        solver = sp.csr_array(placement, (self.size, self.rank)) @ reduction.solver
        if is_concrete(b):
            sides = np.asarray(b, float).reshape(int(np.prod(b.shape[:-1])), self.num_rows).T
            solution = solver @ sides
            if self.num_rows > self.rank:
                self._check_agreement(
                    solution, sides, tolerance(self._coarse or was_float32(sides))
                )
            return jnp.asarray(solution.T.reshape((*b.shape[:-1], self.size)).astype(dtype))
        x = sparse_times(solver, b)
        if self.num_rows > self.rank:
            x = jnp.where(self.satisfies(x, b)[..., None], x, jnp.nan)
        return x.astype(dtype)

    def _check_agreement(self, solution: np.ndarray, sides: np.ndarray, limit: float) -> None:
        """The least-squares solution misses exactly the rows that are in a contradiction."""
        entries, block = abs(self._matrix), self._reduction.row_block
        norm = np.maximum(entries.sum(1), np.finfo(float).tiny)[:, None]
        miss = np.abs(self._matrix @ solution - sides)
        size = np.zeros((block.max() + 1, sides.shape[1]))
        filled = np.diff(entries.indptr) > 0
        np.maximum.at(size, block[filled], (entries @ np.abs(solution))[filled] / norm[filled])
        rows = np.flatnonzero((miss > limit * norm * size[block]).any(1))
        if len(rows):
            raise ValueError(
                f"No x satisfies A x = b: rows {listing(rows)} (counted from 0) contradict each "
                "other, or ask that 0 equal something else. Drop one of them, or correct `b`."
            )

    def unit_sqrt(self, dtype: DTypeLike) -> SquareRoot:
        if self.prefers_kriging(equal_scales=True):
            return UnitTableSqrt(self, np.dtype(dtype))
        return super().unit_sqrt(dtype)

    def unequal_sqrt(self, scale: Array) -> SquareRoot:
        builders, coefficients, *layout = self._layout
        parts = (build(pick(scale)) for build, pick in zip(builders, coefficients, strict=True))
        return BlockSqrt(tuple(parts), coefficients, *layout)

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        """The parts' builders and `BlockSqrt`'s picks; z follows the free coefficients' order."""
        row_block, column_block = self._blocks
        is_free = np.ones(self.size, bool)
        is_free[self._reduction.pivots] = False
        rows_in_block = np.bincount(row_block, minlength=column_block.max() + 1)
        untouched = np.flatnonzero(rows_in_block[column_block] == 0)
        parts: list[_Part] = [
            _Part(FreeSqrt, untouched, 0),
            self._lone_rows(rows_in_block, is_free),
        ]
        parts += self._dense_blocks(np.flatnonzero(rows_in_block > 1), is_free)
        parts = [part for part in parts if part.coefficients.size]
        coordinate = np.cumsum(is_free) - 1
        indices = [index for _, index, _ in parts]
        coordinates = [coordinate[index[..., : index.shape[-1] - j]] for _, index, j in parts]
        orders = [np.argsort(np.concatenate(x, axis=None)) for x in (indices, coordinates)]
        picks = [tuple(map(Pick.of, x)) for x in (indices, coordinates)]
        return [build for build, _, _ in parts], *picks, *map(Pick.of, orders)

    def _lone_rows(self, rows_in_block: np.ndarray, is_free: np.ndarray) -> _Part:
        alone = np.flatnonzero(rows_in_block[self._blocks[0]] == 1)
        entries = self._reduction.rows[alone].tocoo()
        order = np.argsort(np.where(is_free[entries.col], entries.col, self.size + entries.row))
        weight = None if (entries.data == 1).all() else entries.data[order]
        segment = None if len(alone) == 1 else entries.row[order].astype(np.int32)
        return _Part(Rows(weight, segment, len(alone)).sqrt_cov, entries.col[order], len(alone))

    def _dense_blocks(self, labels: np.ndarray, is_free: np.ndarray) -> list[_Part]:
        """One part for each size of block, with the blocks of that size stacked."""
        by_shape = defaultdict(list)
        blocks = [members(block, labels) for block in self._blocks]
        for rows, columns in zip(*blocks, strict=True):
            index = np.concatenate([columns[is_free[columns]], self._reduction.pivots[rows]])
            block = self._reduction.rows[rows][:, index].toarray()
            by_shape[block.shape].append((block, index))
        parts: list[_Part] = []
        for (count, _), found in by_shape.items():
            block, index = found[0] if len(found) == 1 else map(np.stack, zip(*found, strict=True))
            log_volume = 0.5 * np.linalg.slogdet(block @ block.swapaxes(-1, -2))[1]
            parts.append(
                _Part(partial(dense_sqrt, block, log_volume, fixed_rows=True), index, count)
            )
        return parts


@lru_cache(maxsize=16)
def reduction_of(system: System) -> Reduction:
    """The reduced form of any known A."""
    known = system if isinstance(system, SparseSystem) else SparseSystem(system.matrix())
    return known._reduction
