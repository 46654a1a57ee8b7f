"""The smoothest modes of a field's precision, which its fitted coordinates treat one by one."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._base.types import SparseMatrix
from .fill import SYMMETRIC
from .laplacian import Laplacian
from .walk import Walk, walk_modes

NUM_MODES = 128
"""The rest of a map's modes differ little in precision, and each one costs O(K) a gradient."""

MOST_ENTRIES = 2**21
"""A large field keeps fewer modes, so that modes x coefficients stays within this."""

DENSE_SPECTRUM = 500
"""Up to this many points, all the modes are found in a fraction of a second."""

NUM_ITERATIONS = 4
"""With twice as many vectors as modes, each inverse iteration at least halves a mode's error."""

SHIFT = 1e-10
"""This makes a Laplacian invertible, and changes none of its eigenvectors."""


class Spectrum(NamedTuple):
    """A precision Q, as far as fitted coordinates need it. They are exact whatever it holds.

    Attributes:
        typical: at each point, the mean of the diagonal of Q over the point's component.
        modes: orthonormal rows that satisfy the field's constraint.
        relative: the precision of each mode, over the typical one.
    """

    typical: np.ndarray
    modes: np.ndarray
    relative: np.ndarray


def walk_spectrum(walk: Walk) -> Spectrum:
    modes, sds = walk_modes(walk)
    typical = np.mean(sds**-2)
    return Spectrum(np.full(walk.size, typical), modes, sds**-2 / typical)


@lru_cache(maxsize=4)
def graph_spectrum(graph: Laplacian, standardize: bool) -> Spectrum:
    upper = sp.csr_array((graph.weights, tuple(graph.edges.T)), (graph.size,) * 2)
    degree = (upper + upper.T).sum(1)
    typical = (np.bincount(graph.component, degree) / graph.sizes)[graph.component]
    typical[graph.is_island] = 1
    linked = np.flatnonzero(~graph.is_island)
    laplacian = sp.diags_array(1 / typical) @ (sp.diags_array(degree) - upper - upper.T)
    component = np.unique(graph.component[linked], return_inverse=True)[1]
    relative, vectors = _lowest(sp.csr_array(laplacian)[linked][:, linked], component)
    modes = np.zeros((len(relative), graph.size))
    modes[:, linked] = vectors.T
    factor = graph.scaling_factors[graph.component] if standardize else 1
    return Spectrum(typical * factor, modes, np.maximum(relative, SHIFT))


def _lowest(laplacian: SparseMatrix, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least eigenvalues past the null space, and their vectors as columns."""
    size, sizes = len(component), np.bincount(component)
    count = min(NUM_MODES, size - len(sizes), MOST_ENTRIES // max(size, 1))
    if size <= DENSE_SPECTRUM:
        # Lifting the null space above the rest keeps it out of the weakest modes.
        lifted = (
            laplacian.toarray() + 2 * size * (component == component[:, None]) / sizes[component]
        )
        values, vectors = np.linalg.eigh(lifted)
        return values[:count], vectors[:, :count]
    factors = splu(sp.csc_array(laplacian + SHIFT * sp.eye_array(size)), **SYMMETRIC)
    members = sp.csr_array((sizes[component] ** -0.5, (component, np.arange(size))))

    def centred(x: np.ndarray) -> np.ndarray:
        return x - members.T @ (members @ x)

    basis = np.random.default_rng(0).normal(size=(size, min(2 * count, size - len(sizes))))
    for _ in range(NUM_ITERATIONS):
        basis = np.linalg.qr(centred(factors.solve(centred(basis))))[0]
    values, vectors = np.linalg.eigh(basis.T @ (laplacian @ basis))
    return values[:count], basis @ vectors[:, :count]
