"""Tell what factorizing a graph's Laplacian would cost, before any of it is spent."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

from ..._base.types import SparseMatrix

SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
"""SuperLU's options for a minimum degree order with every pivot on the diagonal."""

ALWAYS_CHEAP = 2000
"""Up to this many nodes, even a dense factor takes about a second."""

NODE_LIMIT = 500_000

WIDTH_LIMIT = 4000
"""The most nodes at one distance from a start. A map has a few times the square root of its size,
and a random graph about half of it, on which even finding an order takes minutes."""

WORK_LIMIT = 2e10
"""The most multiplications, which is the sum of the squared lengths of the factor's columns."""


def check_fill(precision: SparseMatrix) -> None:
    """Refuse a matrix whose factor would take more than about a minute or a few gigabytes."""
    size = precision.shape[0]
    if size <= ALWAYS_CHEAP:
        return
    if size > NODE_LIMIT:
        reason = f"the limit is {NODE_LIMIT:,} nodes"
    elif (width := _width(precision)) > WIDTH_LIMIT:
        reason = (
            f"{width:,} of them are equally far from one node, and the limit is {WIDTH_LIMIT:,}"
        )
    elif not _work_is_within_limit(precision):
        reason = f"that needs more than the limit of {WORK_LIMIT:.0e} multiplications"
    else:
        return
    raise ValueError(
        f"`graph` is too large or too tangled to factorize: it has about {size:,} nodes, and "
        f"{reason}. Keep only the edges between near neighbours, or merge areas."
    )


def _width(precision: SparseMatrix) -> int:
    """The largest level of a breadth-first search, without the nodes that are cheap anyway."""
    links = sp.csr_array(precision != 0, dtype=np.float32)
    links.setdiag(0)
    links.eliminate_zeros()
    # A hub is eliminated last and costs one row, but it would put all nodes on one level.
    kept = np.diff(links.indptr) <= 10 * math.sqrt(links.shape[0])
    links = _without_branches(links[kept][:, kept])
    if links.shape[0] <= WIDTH_LIMIT:
        return links.shape[0]
    component = connected_components(links, directed=False)[1]
    starts = np.unique(component, return_index=True)[1]
    level = dijkstra(links, indices=starts, unweighted=True, min_only=True).astype(np.int64)
    return int(np.unique(level * len(starts) + component, return_counts=True)[1].max())


def _without_branches(links: SparseMatrix) -> SparseMatrix:
    """Strip leaves while many are left, since a tree is wide but causes no fill."""
    while (is_leaf := np.diff(links.indptr) <= 1).sum() > 0.01 * len(is_leaf):
        links = links[~is_leaf][:, ~is_leaf]
    return links


def _work_is_within_limit(precision: SparseMatrix) -> bool:
    """Eliminate the pattern alone. Each column hands its rows on to the first of them."""
    # An incomplete factorization that drops every entry gives the order at little cost.
    pattern = sp.csc_array(
        -abs(precision.sign()) + precision.shape[0] * sp.eye_array(precision.shape[0])
    )
    order = np.argsort(spilu(pattern, drop_tol=1, fill_factor=1, **SYMMETRIC).perm_c)
    later = sp.triu(sp.csr_array(pattern)[order][:, order], 1, format="csr")
    starts, neighbours = later.indptr.tolist(), later.indices.tolist()
    inherited: dict[int, set[int]] = {}
    work = 0
    for column in range(len(order)):
        rows = inherited.pop(column, set())
        rows.update(neighbours[starts[column] : starts[column + 1]])
        rows.discard(column)
        work += len(rows) ** 2
        if work > WORK_LIMIT:
            return False
        if rows:
            parent = min(rows)
            smaller, larger = sorted([rows, inherited.get(parent, set())], key=len)
            larger |= smaller
            inherited[parent] = larger
    return True
