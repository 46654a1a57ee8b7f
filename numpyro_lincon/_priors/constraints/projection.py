"""Move a point onto a constraint, along the directions that the rest of a model absorbs.

The result is u - V (A V)^-1 (A u - b). For a sum, weighted or not, the column of V is a constant
over the sum's coefficients, which an intercept or a main effect takes up. For any other row of A it
is that row.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from ..._base.arrays import einsum, matvec, segment_sum, take, vecmat
from ..._base.types import Numeric, SparseMatrix
from ..linalg import SparseSystem, System, TracedSystem, linked, members
from .constraint import (
    LinearConstraint,
    flatten,
    particular_solution,
    sums_of,
    system_of,
    unflatten,
)
from .sums import Sums

SMALLEST_COSINE = 1e-9
"""Below this, between the rows of A and the directions, A V counts as singular. Rounding in float64
leaves about 1e-15 where it is."""

SMALLEST_COARSE_COSINE = 1e-5
"""The same where A has float32 precision, whose rounding leaves about 1e-7."""


class _Shifts(NamedTuple):
    """V and the inverse of A V, for a known A whose rows may be redundant."""

    directions: SparseMatrix  # V transposed, with one row for each row of A.
    inverse: SparseMatrix
    independent: SparseMatrix  # J combinations of `directions` that span all the shifts.
    log_cosine: float


class ShiftSpace(NamedTuple):
    """The vectors that are orthogonal to every shift, and how they lie to the constraint.

    `log_cosine` is the log of the volume that a unit cube on the constraint keeps, when it is
    projected orthogonally onto them.
    """

    orthogonal: LinearConstraint
    log_cosine: Numeric


def projected(constraint: LinearConstraint, free: ArrayLike) -> Array:
    """The point on the constraint that differs from `free` by a shift."""
    system, u = system_of(constraint), flatten(constraint, free)
    unit, offset = system.unit_sqrt(u.dtype), particular_solution(constraint, u.dtype)
    sums = _weighted_sums(constraint)
    if sums is None:
        moved = unit.project(u, offset)
    elif isinstance(system, TracedSystem):
        directions = _traced_directions(system, sums).astype(u.dtype)
        coupling = _products(system.entries.astype(u.dtype), directions)
        moved = u - vecmat(matvec(jnp.linalg.inv(coupling), system.apply(u - offset)), directions)
    else:
        shifts = _known_shifts(system, sums)
        amounts = _sparse_product(shifts.inverse, system.apply(u - offset))
        moved = u - _sparse_product(shifts.directions.T, amounts)
    # A large shift leaves rounding error that is large beside what remains.
    return unflatten(constraint, unit.enforce(moved, offset))


def shift_space(constraint: LinearConstraint) -> ShiftSpace:
    system, sums = system_of(constraint), _weighted_sums(constraint)
    if sums is None:
        return ShiftSpace(LinearConstraint(system, constraint.shape), 0.0)
    if isinstance(system, TracedSystem):
        rows, directions = system.entries, _traced_directions(system, sums)
        pairs = (rows, directions), (rows, rows), (directions, directions)
        mixed, first, second = (jnp.linalg.slogdet(_products(*pair))[1] for pair in pairs)
        orthogonal = LinearConstraint(TracedSystem(directions), constraint.shape)
        return ShiftSpace(orthogonal, mixed - (first + second) / 2)
    shifts = _known_shifts(system, sums)
    spanning = SparseSystem(shifts.independent @ shifts.directions)
    return ShiftSpace(LinearConstraint(spanning, constraint.shape), shifts.log_cosine)


def _weighted_sums(constraint: LinearConstraint) -> Sums | None:
    sums = sums_of(constraint)
    return None if sums is None or sums.pattern is None else sums


def _products(first: Array, second: Array) -> Array:
    return einsum("...ik,...jk->...ij", first, second)


def _sparse_product(matrix: SparseMatrix, x: Array) -> Array:
    row, column, entry = sp.find(matrix)
    return segment_sum(entry.astype(x.dtype) * take(x, column), row, matrix.shape[0])


def _traced_directions(system: TracedSystem, sums: Sums) -> Array:
    pattern = sp.csr_array(sums.pattern).toarray().astype(system.entries.dtype)
    return jnp.where(pattern.any(1, keepdims=True), pattern, system.entries)


@lru_cache(maxsize=16)
def _known_shifts(system: System, sums: Sums) -> _Shifts:
    """Invert A V block by block. A model is traced many times in a fit, hence the cache."""
    pattern = sp.csr_array(sums.pattern)
    rows, lengths = _unit_rows(system.matrix())
    is_other_row = np.diff(pattern.indptr) == 0
    directions, _ = _unit_rows(pattern + sp.diags_array(is_other_row.astype(float)) @ rows)
    coupling = sp.csr_array(rows @ directions.T)
    floor = SMALLEST_COARSE_COSINE if system.is_coarse else SMALLEST_COSINE

    block = linked(abs(rows) + abs(directions))[0]
    sizes, cosines = np.bincount(block), coupling.diagonal()
    alone = np.flatnonzero((sizes[block] == 1) & (abs(cosines) > floor))
    identity = sp.eye_array(len(block), format="csr")
    lefts, rights, values = [identity[alone]], [identity[alone]], [cosines[alone]]
    log_cosine = np.log(abs(cosines[alone])).sum()
    for shared in members(block, np.flatnonzero(sizes > 1)):
        left, singular, right = np.linalg.svd(coupling[shared][:, shared].toarray())
        kept = singular > floor
        lefts.append(sp.csr_array(left.T[kept]) @ identity[shared])
        rights.append(sp.csr_array(right[kept]) @ identity[shared])
        values.append(singular[kept])
        log_cosine += np.log(values[-1]).sum()
        log_cosine -= _log_volume(lefts[-1] @ rows) + _log_volume(rights[-1] @ directions)

    gains = np.concatenate(values)
    if len(gains) != system.rank:
        raise ValueError(
            'impose="project" adds a constant to the coefficients of each sum, but here no such '
            "shift reaches the constraint, as when a sum's `weights` add up to 0. Write it with "
            'lc.linear, which projects orthogonally, or use impose="condition".'
        )
    independent = sp.vstack(rights, "csr")
    inverse = independent.T @ sp.diags_array(1 / gains) @ sp.vstack(lefts, "csr")
    inverse = inverse @ sp.diags_array(1 / lengths)
    return _Shifts(directions, inverse, independent, float(log_cosine))


def _unit_rows(matrix: SparseMatrix) -> tuple[SparseMatrix, np.ndarray]:
    """The rows at length 1, and what each was divided by."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(1))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return sp.csr_array(sp.diags_array(1 / lengths) @ matrix), lengths


def _log_volume(rows: SparseMatrix) -> float:
    dense = rows[:, np.unique(rows.indices)].toarray()
    return 0.5 * np.linalg.slogdet(dense @ dense.T)[1]
