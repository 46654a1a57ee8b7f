"""Set apart the coefficients that no inequality touches, which are normal given the others."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import is_zero, join
from ..._base.types import Numeric, Shape, SparseMatrix
from ..constraints import LinearConstraint, system_of, with_side
from ..distributions import ConstrainedNormal, conditioned_normal
from ..linalg import Pick, SparseSystem, System, reduction_of
from .law import PolyhedralLaw
from .normal import RestrictedNormal
from .polyhedron import Polyhedron, form_of, sides_of
from .rows import Inequalities, times


class TouchedSplit(NamedTuple):
    """The equations, as those that bind the touched coefficients alone and those of the rest.

    Attributes:
        own: the system on the touched coefficients, whose b is `own_sides` times the whole b.
        rest: that on the others, whose b is `rest_sides` b less `coupling` times the touched.
    """

    touched: np.ndarray
    untouched: np.ndarray
    own: System
    own_sides: SparseMatrix
    rest: System
    rest_sides: SparseMatrix
    coupling: SparseMatrix

    def joined(self, touched: Array, untouched: Array) -> Array:
        order = np.argsort(np.append(self.touched, self.untouched))
        return Pick.of(order)(join([touched, untouched]))


def split_of(polyhedron: Polyhedron) -> TouchedSplit:
    form = form_of(polyhedron)
    return _split(form.rows, system_of(form.equalities))


@lru_cache(maxsize=16)
def _split(rows: Inequalities, system: System) -> TouchedSplit:
    touched = np.unique(rows.matrix.indices)
    untouched = np.setdiff1d(np.arange(system.size), touched)
    reduction = reduction_of(system)
    A, solver = sp.csr_array(reduction.rows), sp.csr_array(reduction.solver)
    is_shared = abs(A[:, untouched]).sum(1) > 0
    keep = sp.eye_array(A.shape[0], format="csr")
    to_own, to_rest = keep[~is_shared], keep[is_shared]
    is_mixed = is_shared & (abs(A[:, touched]).sum(1) > 0)
    if is_mixed.any():
        # Some sums of the shared rows may hold no untouched coefficient.
        turn, sizes, _ = np.linalg.svd(
            (to_rest @ A[:, untouched]).toarray(), len(untouched) < is_shared.sum()
        )
        rank = int((sizes > 1e-9 * sizes[0]).sum())
        if rank < len(turn):
            to_own = sp.vstack([to_own, sp.csr_array(turn[:, rank:].T) @ to_rest])
            to_rest = sp.csr_array(turn[:, :rank].T) @ to_rest

    def on(combination: SparseMatrix, matrix: SparseMatrix) -> SparseMatrix:
        found = sp.csr_array(combination @ matrix)
        return sp.csr_array(found.multiply(abs(found) > 1e-12 * abs(combination) @ abs(matrix)))

    return TouchedSplit(
        touched=touched,
        untouched=untouched,
        own=SparseSystem(on(to_own, A[:, touched])),
        own_sides=on(to_own, solver),
        rest=SparseSystem(on(to_rest, A[:, untouched])),
        rest_sides=on(to_rest, solver),
        coupling=on(to_rest, A[:, touched]),
    )


def _constraint(system: System, b: Numeric) -> LinearConstraint:
    is_absent = not system.num_rows or (not isinstance(b, Array) and is_zero(b))
    return with_side(LinearConstraint(system, (system.size,)), None if is_absent else b)


class TouchedNormal(PolyhedralLaw):
    """The law of the touched coefficients of a `RestrictedNormal`, with the rest integrated out."""

    pytree_data_fields = ("whole",)

    def __init__(self, whole: RestrictedNormal) -> None:
        self.whole = whole
        split, sides = split_of(whole.polyhedron), sides_of(whole.polyhedron)
        G = form_of(whole.polyhedron).rows.matrix[:, split.touched]
        equalities = _constraint(split.own, times(split.own_sides, sides.b))
        own = Polyhedron(equalities, G, sides.lower, sides.upper)
        super().__init__(own, whole.knee, whole.batch_shape)

    def rest_given(self, x: Array) -> ConstrainedNormal:
        """The law of the other coefficients."""
        whole = self.whole
        split = split_of(whole.polyhedron)
        b = times(split.rest_sides, sides_of(whole.polyhedron).b)
        b = b - times(split.coupling, x) if split.coupling.nnz else b
        loc, sds = (
            p if p.shape[-1] == 1 else p[..., split.untouched] for p in (whole.loc, whole.sds())
        )
        return conditioned_normal(_constraint(split.rest, b), loc, sds)

    def log_density(self, x: Array) -> Array:
        """The joint density over the conditional one, which is the same at any rest."""
        rest = self.rest_given(x)
        joint = self.whole.log_density(split_of(self.whole.polyhedron).joined(x, rest.mean))
        return joint + rest.entropy() - 0.5 * system_of(rest.constraint).dimension

    def draw(self, key: Array, shape: Shape) -> Array:
        return self.whole.draw(key, shape)[..., split_of(self.whole.polyhedron).touched]
