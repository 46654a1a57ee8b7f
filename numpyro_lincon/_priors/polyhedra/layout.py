"""Work out on the host how the coefficients follow from the values g of the rows.

The steps of the paths give the coefficients. Every row that is no step, and every equation, then
either solves for a start that no row bounds, or ties some of the values together as C g = d.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._base.types import Numeric, SparseMatrix
from ..linalg import System, linked, members, reduction_of
from .paths import NO_ROW, Paths, cover
from .rows import Inequalities, times

MOST_TIED = 500
"""The most rows in one connected part of a set, beyond its steps. A gradient costs their cube."""

RANK_TOLERANCE = 1e-6
"""Rows that are this near to dependent are taken to be so, since they may come from float32."""


class AffineStack(NamedTuple):
    """An affine function of some values and of b. Those of one shape are stacked.

    Attributes:
        entries: which of the values it reads, of shape (blocks, n).
        matrix: what multiplies them, of shape (blocks, results, n).
        sides: what multiplies b, with one row for each result of each block.
    """

    entries: np.ndarray
    matrix: np.ndarray
    sides: SparseMatrix

    def constants(self, b: Numeric) -> Numeric:
        """The results where all the values are 0. On the host, what should be 0 is exactly that."""
        found = times(self.sides, b)
        if isinstance(found, np.ndarray):
            found = np.where(abs(found) > 1e-13 * times(abs(self.sides), abs(b)), found, 0.0)
        return found.reshape(*found.shape[:-1], *self.matrix.shape[:2])


class RowLayout(NamedTuple):
    """How to get from the values to the coefficients.

    The values are those of all the rows, and then those of the starts that nothing decides.

    Attributes:
        reading: takes the coefficients to the values.
        ties: `matrix` is C, with orthonormal rows, and `sides` gives d.
        solved: these give the other starts that no row bounds.
        source: for each coefficient, where its step is among the values and then the solved starts.
        log_volume: the log of the factor by which volume grows, from the values to the set.
    """

    paths: Paths
    reading: SparseMatrix
    ties: list[AffineStack]
    solved: list[AffineStack]
    source: np.ndarray
    log_volume: float

    @property
    def dimension(self) -> int:
        return self.reading.shape[0] - sum(tie.sides.shape[0] for tie in self.ties)


class _Elimination(NamedTuple):
    """Q u = r, solved for as many of the unbounded entries of u as it decides."""

    pivots: np.ndarray
    solver: np.ndarray  # It takes r, less the other entries' part of Q u, to the pivots.
    tie: np.ndarray  # It takes the rows of Q to orthonormal ones that hold no unbounded entry.
    log_det: float


@lru_cache(maxsize=32)
def lay_out(rows: Inequalities, system: System) -> RowLayout:
    """The layout of the set with these inequalities, and with the equations A x = b."""
    paths, reduction, size = cover(rows), reduction_of(system), system.size
    others = np.setdiff1d(np.arange(len(rows)), paths.row)
    rest = sp.csr_array(sp.vstack([reduction.rows, rows.matrix[others]]))
    row_part, column_part = linked(sp.vstack([rest, rows.matrix]))
    row_part, before = row_part[: rest.shape[0]], paths.links()
    in_order = np.concatenate([stack.ravel() for stack, _ in paths.stacks])
    wanted = np.unique(row_part)
    # Until the solved starts are known, start k has the place len(rows) + k among the values.
    place = np.where(paths.row == NO_ROW, len(rows) + np.arange(size), paths.row)
    ties, solved, log_volume = [], [], 0.0
    parts = members(row_part, wanted), members(column_part[in_order], wanted)
    for own, positions in zip(*parts, strict=True):
        _check_size(len(own))
        columns, is_equation = in_order[positions], own < system.rank
        dense = rest[own][:, columns].toarray()
        on_steps = _on_steps(dense, before[columns] == columns) * paths.sign[columns]
        Q = np.hstack([on_steps, -np.eye(len(own))[:, ~is_equation]])
        entries = np.append(place[columns], others[own[~is_equation] - system.rank])
        found = _eliminate(Q, entries >= len(rows), is_equation)
        solver = reduction.solver[own[is_equation]]
        if len(found.tie):
            C = _product(found.tie, Q) * (entries < len(rows))
            ties.append(_block(entries, C, found.tie[:, is_equation], solver))
        if len(found.pivots):
            E = -_product(found.solver, Q) * ~np.isin(entries, entries[found.pivots])
            block = _block(entries, E, found.solver[:, is_equation], solver)
            solved.append((block, entries[found.pivots]))
        A = dense[is_equation]
        log_volume += np.linalg.slogdet(A @ A.T)[1] / 2 - found.log_det

    solved.sort(key=lambda pair: pair[0].matrix.shape)
    starts = np.concatenate([np.zeros(0, int), *(pivots for _, pivots in solved)])
    free = np.setdiff1d(place[place >= len(rows)], starts)
    final = np.zeros(len(rows) + size, int)
    listed = np.concatenate([np.arange(len(rows)), free, starts])
    final[listed] = np.arange(len(listed))
    identity = sp.eye_array(size, format="csr")
    return RowLayout(
        paths=paths,
        reading=sp.csr_array(sp.vstack([rows.matrix, identity[free - len(rows)]])),
        ties=_stacked(ties, final),
        solved=_stacked([block for block, _ in solved], final),
        source=final[place],
        log_volume=float(log_volume),
    )


def _check_size(count: int) -> None:
    if count > MOST_TIED:
        raise ValueError(
            f"The set has {count:,} rows that are tied together, and the limit is {MOST_TIED}. "
            "Bounds on single coefficients and the steps of one order do not count. Use fewer "
            "rows, or a coarser table."
        )


def _on_steps(matrix: np.ndarray, is_start: np.ndarray) -> np.ndarray:
    """Rows on the coefficients as rows on the steps. Each path's columns are side by side."""
    total, size = matrix.copy(), abs(matrix)
    for k in np.flatnonzero(~is_start)[::-1]:
        total[:, k - 1] += total[:, k]
        size[:, k - 1] += size[:, k]
    return np.where(abs(total) > np.finfo("f4").eps * size, total, 0)


def _eliminate(Q: np.ndarray, is_unbounded: np.ndarray, is_equation: np.ndarray) -> _Elimination:
    candidates = np.flatnonzero(is_unbounded & Q.any(0))
    lengths = np.linalg.norm(Q[:, candidates], axis=0)
    U, R, order = np.eye(len(Q)), np.zeros((0, 0)), np.zeros(0, int)
    if len(candidates):
        U, R, order = scipy.linalg.qr(Q[:, candidates] / lengths, pivoting=True)
    rank = int((abs(R.diagonal()) > RANK_TOLERANCE).sum())
    R = R[:rank, :rank] * lengths[order[:rank]]
    left = U[:, rank:].T
    turn, sizes, _ = np.linalg.svd(left @ Q[:, ~is_unbounded], full_matrices=False)
    return _Elimination(
        pivots=candidates[order[:rank]],
        solver=_without_noise(_solver(Q, candidates[order[:rank]], is_equation)),
        # The symmetric root does not depend on the signs that LAPACK chooses.
        tie=_without_noise((turn / sizes) @ turn.T @ left),
        log_det=np.log(abs(R.diagonal())).sum() + np.log(sizes).sum(),
    )


def _solver(Q: np.ndarray, pivots: np.ndarray, is_equation: np.ndarray) -> np.ndarray:
    """Solve for the pivots from short inequalities, as a fixed sum cancels small ones away."""
    solver = np.zeros((len(pivots), len(Q)))
    if len(pivots):
        lengths = np.count_nonzero(Q, 1)
        weights = np.where(is_equation & (lengths > 1), 1e-2, 1.0) / lengths
        order = scipy.linalg.qr(weights * Q[:, pivots].T, mode="r", pivoting=True)[1]
        chosen = order[: len(pivots)]
        solver[:, chosen] = np.linalg.inv(Q[np.ix_(chosen, pivots)])
    return solver


def _without_noise(matrix: np.ndarray) -> np.ndarray:
    return np.where(abs(matrix) > 1e-13 * abs(matrix).max(1, keepdims=True, initial=0), matrix, 0)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product, with exact zeros where its terms cancel."""
    product = left @ right
    return np.where(abs(product) > 1e-12 * (abs(left) @ abs(right)), product, 0)


def _block(
    entries: np.ndarray, matrix: np.ndarray, on_sides: np.ndarray, solver: SparseMatrix
) -> AffineStack:
    used = matrix.any(0)
    sides = sp.coo_array(sp.csr_array(on_sides) @ solver)
    largest = np.zeros(len(on_sides))
    np.maximum.at(largest, sides.row, abs(sides.data))
    sides.data[abs(sides.data) < 1e-13 * largest[sides.row]] = 0
    return AffineStack(entries=entries[None, used], matrix=matrix[None][:, :, used], sides=sides)


def _stacked(blocks: list[AffineStack], final: np.ndarray) -> list[AffineStack]:
    by_shape = defaultdict(list)
    for block in blocks:
        by_shape[block.matrix.shape].append(block)
    return [
        AffineStack(
            entries=final[np.concatenate([block.entries for block in same])],
            matrix=np.concatenate([block.matrix for block in same]),
            sides=sp.csr_array(sp.vstack([block.sides for block in same])),
        )
        for same in by_shape.values()
    ]
