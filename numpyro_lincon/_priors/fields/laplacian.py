"""The normal distribution whose precision is a graph's Laplacian, kept sparse throughout."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.tree_util import register_dataclass
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from ..._base.arrays import append_zeros, einsum, segment_sum, take
from ..._base.types import PyTree, SparseMatrix
from ..linalg import STATIC, DerivedSqrt
from .fill import SYMMETRIC, check_fill

CHUNK = 16
"""How many entries of the triangular factor one step of a draw handles."""

SOLVE_TOLERANCE = 1e-4
"""The relative error of the factorization beyond which a graph is refused."""


class Laplacian:
    """L D L^T of a Laplacian with one node of each component held at 0, on the host.

    Subtracting each component's mean from a draw of that grounded field gives the field that
    sums to zero. An island is not grounded, and has precision 1.
    """

    def __init__(self, edges: np.ndarray, weights: np.ndarray, component: np.ndarray) -> None:
        size = len(component)
        self.edges, self.weights, self.size = edges, weights, size
        upper = sp.csr_array((weights, tuple(edges.T)), (size, size))
        self.component = component
        self.sizes = np.bincount(self.component)
        self.is_island = self.sizes[self.component] == 1
        self.ground = np.zeros(len(self.sizes), int)
        np.maximum.at(self.ground, self.component, np.arange(size))
        kept = np.flatnonzero(self.is_island | (self.ground[self.component] != np.arange(size)))
        adjacency = upper + upper.T
        precision = (sp.diags_array(adjacency.sum(1) + self.is_island) - adjacency).tocsr()
        precision = precision[kept][:, kept].tocsc()
        factors = _factorize(precision, self.is_island[kept] + _to_ground(adjacency, kept))
        # The nodes stand in the order in which they were eliminated.
        self.nodes = kept[np.argsort(factors.perm_c)]
        self.pivots = factors.U.diagonal()
        self.below = sp.csc_array(sp.tril(factors.L, -1))
        self.below.eliminate_zeros()
        self.below.sort_indices()
        self._row_sums = np.zeros(size)
        self._row_sums[kept] = factors.solve(np.ones(len(kept)))

    @property
    def log_determinant(self) -> float:
        """Of the nonzero eigenvalues, by the matrix-tree theorem."""
        return float(np.log(self.pivots).sum() + np.log(self.sizes).sum())

    @cached_property
    def variance(self) -> np.ndarray:
        """The diagonal of the pseudo-inverse, and 1 for an island."""
        grounded = np.zeros(self.size)
        grounded[self.nodes] = _inverse_diagonal(self.below, self.pivots)
        size = self.sizes[self.component]
        total = np.bincount(self.component, self._row_sums)[self.component]
        return np.where(self.is_island, 1, grounded - 2 * self._row_sums / size + total / size**2)

    @cached_property
    def scaling_factors(self) -> np.ndarray:
        """The geometric mean of the variances in each component."""
        return np.exp(np.bincount(self.component, np.log(self.variance)) / self.sizes)

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Back substitution as chunks of equal width: a target, its sources, their weights."""
        lengths = np.diff(self.below.indptr)
        chunks = -(-lengths // CHUNK)
        first = CHUNK * (np.cumsum(chunks) - chunks)
        slot = np.arange(self.below.nnz) + np.repeat(first - self.below.indptr[:-1], lengths)
        sources, values = np.zeros(CHUNK * chunks.sum(), np.int32), np.zeros(CHUNK * chunks.sum())
        sources[slot], values[slot] = self.below.indices, self.below.data
        targets = np.repeat(np.arange(len(lengths), dtype=np.int32), chunks)
        return targets, sources.reshape(-1, CHUNK), values.reshape(-1, CHUNK)


def _to_ground(adjacency: SparseMatrix, kept: np.ndarray) -> np.ndarray:
    """The weight of the edge from each kept node to its component's grounded one."""
    is_ground = np.ones(adjacency.shape[0])
    is_ground[kept] = 0
    return (adjacency @ is_ground)[kept]


def _factorize(precision: SparseMatrix, row_sums: np.ndarray) -> Any:
    """SuperLU's factors, checked to be an accurate L D L^T."""
    check_fill(precision)
    try:
        factors = splu(precision, **SYMMETRIC)
        # The row sums are known without a subtraction, so solving for them must give all ones.
        accurate = np.allclose(factors.solve(row_sums), 1, rtol=0, atol=SOLVE_TOLERANCE)
    except RuntimeError:
        accurate = False
    if not accurate:
        raise ValueError(
            "The `weights` within one component of `graph` differ too much for float64: the "
            "weakest edges vanish beside the strongest. Drop those edges, or raise their weights."
        )
    if not np.array_equal(factors.perm_r, factors.perm_c) or (factors.U.diagonal() <= 0).any():
        raise RuntimeError(
            "SuperLU pivoted off the diagonal of the graph's Laplacian, so its factors are not "
            "L D L^T. Use weights of more similar sizes, or another version of SciPy."
        )
    return factors


def _inverse_diagonal(below: SparseMatrix, pivots: np.ndarray) -> np.ndarray:
    """Takahashi's recursion, which needs the inverse only on the factor's own pattern.

    A column's pattern lies within its parent's, so each column keeps one small dense block of
    the inverse until its last child has read it.
    """
    starts, stops = below.indptr[:-1], below.indptr[1:]
    children = np.bincount(below.indices[starts[starts < stops]], minlength=len(pivots))
    blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    result = 1 / pivots
    # The last columns are full, and inverting them as one dense block is far faster.
    is_full = stops - starts == np.arange(len(pivots))[::-1]
    core = int(np.flatnonzero(~is_full).max(initial=-1)) + 1
    identity = np.eye(len(pivots) - core)
    half = solve_triangular(below[core:, core:].toarray(), identity, lower=True, unit_diagonal=True)
    core_inverse = half.T @ (half / pivots[core:, None])
    result[core:] = core_inverse.diagonal()
    blocks |= dict.fromkeys(range(core, len(pivots)), (np.arange(core, len(pivots)), core_inverse))
    for j in reversed(range(core)):
        pattern, column = below.indices[starts[j] : stops[j]], below.data[starts[j] : stops[j]]
        block = np.empty((len(pattern) + 1,) * 2)
        if len(pattern):
            parent = int(pattern[0])
            children[parent] -= 1
            known, inverse = blocks[parent] if children[parent] else blocks.pop(parent)
            place = np.searchsorted(known, pattern)
            block[1:, 1:] = inverse[np.ix_(place, place)]
            block[0, 1:] = block[1:, 0] = -(block[1:, 1:] * column).sum(1)
            result[j] -= column @ block[0, 1:]
        if children[j]:
            block[0, 0] = result[j]
            blocks[j] = np.append(j, pattern), block
    return result


@register_dataclass
@dataclass(frozen=True)
class LaplacianSqrt(DerivedSqrt):
    """Draws go through the sparse factor; the density needs only the edges."""

    laplacian: Laplacian = field(metadata=STATIC)
    standardize: bool = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)

    @property
    def _precision(self) -> np.ndarray:
        """What multiplies the Laplacian at each node."""
        graph = self.laplacian
        return graph.scaling_factors[graph.component] if self.standardize else np.ones(graph.size)

    @property
    def _sqrt_pivots(self) -> np.ndarray:
        graph = self.laplacian
        return np.sqrt(graph.pivots * self._precision[graph.nodes]).astype(self.dtype)

    def lift(self, z: Array) -> Array:
        graph = self.laplacian
        targets, sources, values = graph.steps

        def substitute(x: Array, step: PyTree) -> tuple[Array, None]:
            target, source, value = step
            return x.at[..., target].add(-(value * take(x, source)).sum(-1)), None

        steps = targets, sources, values.astype(self.dtype)
        x = lax.scan(substitute, z / self._sqrt_pivots, steps, reverse=True)[0]
        position = np.full(graph.size, len(graph.nodes))
        position[graph.nodes] = np.arange(len(graph.nodes))
        grounded = take(append_zeros(x, 1), position)
        return self.on_null_space(self.project(grounded, jnp.zeros(graph.size, x.dtype)))

    def whiten(self, x: Array) -> Array:
        graph = self.laplacian
        level = jnp.where(graph.is_island, 0, take(x, graph.ground[graph.component]))
        x, entries = take(x - level, graph.nodes), graph.below.tocoo()
        terms = entries.data.astype(self.dtype) * take(x, entries.row)
        return self._sqrt_pivots * (x + segment_sum(terms, entries.col, len(graph.nodes)))

    def squared_norm(self, x: Array) -> Array:
        graph = self.laplacian
        left, right = graph.edges.T
        weights = (graph.weights * self._precision[left]).astype(self.dtype)
        # With the nodes first, an edge reads the values of a whole batch from adjacent memory.
        by_node = jnp.moveaxis(x, -1, 0)
        ends = (by_node.at[end].get(mode="promise_in_bounds") for end in (left, right))
        total = einsum("e,e...->...", weights, jnp.subtract(*ends) ** 2)
        return total + (take(x, np.flatnonzero(graph.is_island)) ** 2).sum(-1)

    def log_det(self) -> Array:
        graph = self.laplacian
        total = graph.log_determinant + np.log(self._precision[graph.nodes]).sum()
        return jnp.asarray(-0.5 * total, self.dtype)

    def variance(self) -> Array:
        return jnp.asarray(self.laplacian.variance / self._precision, self.dtype)
