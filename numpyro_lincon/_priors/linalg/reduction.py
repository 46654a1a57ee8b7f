"""Reduce A once, on the host in float64, to rows of the form x_P + B x_F = b'."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._base.arrays import DENSE_LIMIT
from ..._base.types import SparseMatrix

TIE = 0.999
"""Candidates for a pivot within this factor of the best count as tied; the last one wins."""

WORK_LIMIT = 10**10
"""The most multiplications, about J^2 K, that the SVDs of all the blocks may take."""


class Reduction(NamedTuple):
    """The reduced form of A.

    Attributes:
        rows: J x K, with an identity in the columns `pivots`.
        solver: J x num_rows, which takes b to b'.
        row_block: one label for all the rows of A that shared coefficients link.
    """

    rows: SparseMatrix
    pivots: np.ndarray
    solver: SparseMatrix
    row_block: np.ndarray


def was_float32(values: np.ndarray) -> bool:
    """Whether float64 values carry float32 rounding, as opposed to being short exact numbers.

    Multiples of 1/1024, such as counts and halves, are taken to be exact.
    """
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all() and (values * 1024 % 1).any())


def linked(matrix: SparseMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Label rows and columns by the connected parts of a sparse matrix's pattern."""
    count, size = matrix.shape
    entries = matrix.tocoo()
    edges = (np.ones(entries.nnz, bool), (entries.row, count + entries.col))
    labels = connected_components(sp.csr_array(edges, (count + size,) * 2), directed=False)[1]
    return labels[:count], labels[count:]


def members(labels: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    """For each wanted label, the positions that carry it, in order."""
    order = np.argsort(labels, kind="stable")
    starts, stops = (np.searchsorted(labels[order], wanted, side) for side in ("left", "right"))
    return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def independent_columns(basis: np.ndarray, tie: float = TIE) -> np.ndarray:
    """Greedily choose well-separated columns of orthonormal rows.

    The choice depends on the rows' span alone, not on how a constraint was written.
    """
    left = (basis**2).sum(0)
    directions = np.zeros((len(basis),) * 2)
    chosen = np.zeros(len(basis), int)
    for j in range(len(basis)):
        chosen[j] = np.flatnonzero(left >= tie * left.max())[-1]
        new = basis[:, chosen[j]] - (directions @ basis[:, chosen[j]]) @ directions
        directions[j] = new / np.linalg.norm(new)
        left -= (directions[j] @ basis) ** 2
    return np.sort(chosen)


def reduce(matrix: SparseMatrix, eps: float) -> Reduction:
    """Reduce a CSR matrix without stored zeros, whose entries have relative error `eps`."""
    count, size = matrix.shape
    row_block, column_block = linked(matrix)
    sizes = np.bincount(row_block, minlength=1)
    alone = np.flatnonzero((sizes[row_block] == 1) & (np.diff(matrix.indptr) > 0))
    pieces = [_reduce_lone_rows(matrix, alone)]
    shared = np.flatnonzero(sizes > 1)
    blocks = list(zip(members(row_block, shared), members(column_block, shared), strict=True))
    _check_size([(len(rows), len(columns)) for rows, columns in blocks])
    for rows, columns in blocks:
        reduced, pivots, solver = _reduce_block(matrix[rows][:, columns].toarray(), eps)
        pieces.append(
            (_widen(reduced, columns, size), columns[pivots], _widen(solver, rows, count))
        )
    all_rows, all_pivots, solvers = zip(*pieces, strict=True)
    return Reduction(
        sp.vstack(all_rows, "csr"), np.concatenate(all_pivots), sp.vstack(solvers, "csr"), row_block
    )


def fits_densely(shapes: list[tuple[int, int]]) -> bool:
    """Overlapping rows are reduced as dense blocks, which must fit in memory and in seconds."""
    entries = sum(count * size for count, size in shapes)
    work = sum(count * size * min(count, size) for count, size in shapes)
    return entries <= DENSE_LIMIT**2 and work <= WORK_LIMIT


def _check_size(shapes: list[tuple[int, int]]) -> None:
    if not fits_densely(shapes):
        count, size = map(sum, zip(*shapes, strict=True))
        raise ValueError(
            f"{count:,} overlapping rows link {size:,} coefficients, which needs a dense array "
            f"past the limit of {DENSE_LIMIT**2:,} entries, or of {WORK_LIMIT:.0e} for rows x rows "
            "x coefficients. For a two-way table, use method='kriging' or lc.fit. Otherwise drop "
            "redundant rows that link disjoint ones, use one scale for all of a multi-axis "
            "sum_to_zero, or give coefficients that must be equal one shared level."
        )


def _widen(block: np.ndarray, columns: np.ndarray, width: int) -> SparseMatrix:
    row, column = np.nonzero(block)
    return sp.csr_array((block[row, column], (row, columns[column])), (len(block), width))


def _reduce_lone_rows(matrix: SparseMatrix, alone: np.ndarray) -> tuple[Any, np.ndarray, Any]:
    """Rows that overlap no other only need dividing by their largest entry."""
    rows = matrix[alone]
    starts, lengths = rows.indptr[:-1], np.diff(rows.indptr)
    size = np.abs(rows.data)
    tied = size >= TIE**0.5 * np.repeat(np.maximum.reduceat(size, starts), lengths)
    entry = np.maximum.reduceat(np.where(tied, np.arange(rows.nnz), 0), starts)
    pivot = rows.data[entry]
    rows.data = rows.data / np.repeat(pivot, lengths)
    shape = (len(alone), matrix.shape[0])
    return rows, rows.indices[entry], sp.csr_array((1 / pivot, (range(len(alone)), alone)), shape)


def _reduce_block(block: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes = np.abs(block).max(1)
    sizes *= np.linalg.norm(block / sizes[:, None], axis=1)
    block = block / sizes[:, None]
    # An entry's error is that of the input, or else the few dozen roundings of the SVD.
    noise = max(4 * eps, 64 * float(np.finfo(float).eps))
    _, values, right = np.linalg.svd(block, full_matrices=False)
    floor = max(noise * len(block) ** 0.5, np.finfo(float).eps * max(block.shape) * values[0])
    pivots = independent_columns(right[values > floor])
    solver = np.linalg.pinv(block[:, pivots], rcond=0)
    reduced = solver @ block
    # Zeros reveal the independent blocks, so restore the whole numbers that rounding blurred,
    # in each column where that leaves A as it was.
    error = noise * (np.abs(block) + np.abs(block[:, pivots]) @ np.abs(reduced)).max(0)
    whole = np.round(reduced)
    near = np.abs(reduced - whole) <= np.outer(np.abs(solver).sum(1), error)
    cleaned = np.where(near, whole, reduced)
    harmless = np.abs(block[:, pivots] @ (cleaned - reduced)).max(0) <= 4 * error
    reduced = np.where(harmless, cleaned, reduced)
    reduced[:, pivots] = np.eye(len(pivots))
    return reduced, pivots, solver / sizes
