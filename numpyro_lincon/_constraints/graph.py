"""Who neighbours whom, for spatial priors."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax.tree_util import register_static

from .._arrays import is_concrete
from .._checks import as_count, as_real, listing, require
from .._linalg import Laplacian, SparseSystem
from .._types import Numeric
from .constraint import LinearConstraint


def _on_host(name: str, value: Any) -> np.ndarray:
    if not is_concrete(value):
        raise TypeError(f"`{name}` is traced. Build the Graph once, outside the model.")
    return np.asarray(as_real(name, value), float)


@register_static
class Graph:
    """An undirected graph. Build one with `from_edges` or `from_adjacency`, outside the model.

    Attributes:
        num_nodes: K.
        edges: shape (E, 2), each edge once with its smaller id first, sorted.
        weights: one per edge.

    Example:
        >>> graph = lc.Graph.from_edges([(0, 1), (1, 0), (1, 2)], num_nodes=4)
        >>> graph.edges.tolist(), graph.components.tolist()
        ([[0, 1], [1, 2]], [0, 0, 0, 1])
    """

    def __init__(self, edges: np.ndarray, weights: np.ndarray, num_nodes: int) -> None:
        self.edges, self.weights, self.num_nodes = edges, weights, num_nodes
        self._content = num_nodes, edges.tobytes(), weights.tobytes()

    @classmethod
    def from_edges(cls, edges: Any, num_nodes: int, *, weights: Numeric = None) -> Graph:
        """From pairs of node ids, counted from 0. An edge may be listed twice or both ways."""
        num_nodes, pairs = as_count("num_nodes", num_nodes), _on_host("edges", edges)
        pairs = pairs if pairs.size else pairs.reshape(0, 2)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(
                f"`edges` has shape {pairs.shape}, but must be (E, 2). Give one pair per row; "
                "for an adjacency matrix use Graph.from_adjacency."
            )
        require("edges", pairs, lambda x: x == np.round(x), "whole numbers", "They are node ids.")
        pairs = np.sort(pairs.astype(np.int64), axis=1)
        _check_ids(pairs, num_nodes)
        given = np.ones(len(pairs)) if weights is None else _on_host("weights", weights)
        if given.shape != (len(pairs),):
            raise ValueError(
                f"`weights` has shape {given.shape}, for {len(pairs)} edges. Give one per edge."
            )
        require("weights", given, lambda w: w >= 0, "at least 0", "Use 0 for no edge.")
        edges, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        clashing = np.flatnonzero(given != given[first][which.ravel()])
        if len(clashing):
            raise ValueError(
                f"`weights` differ between repeats of {listing(pairs[clashing].tolist())}. "
                "List each edge once, or give its repeats one weight."
            )
        present = given[first] > 0
        return cls(edges[present].astype(np.int32), given[first][present], num_nodes)

    @classmethod
    def from_adjacency(cls, W: Any) -> Graph:
        """From a symmetric matrix of weights with a zero diagonal, dense or SciPy sparse."""
        W = W if sp.issparse(W) else _on_host("W", W)
        if W.ndim != 2 or W.shape[0] != W.shape[1] or not W.shape[0]:
            raise ValueError(
                f"`W` has shape {W.shape}, but must be square. For pairs use Graph.from_edges."
            )
        W = sp.csr_array(W, dtype=float, copy=True)
        W.sum_duplicates()
        as_real("W", W.data)
        faults = [
            (W < 0, "negative weights", "Weights must be at least 0; pass no Laplacian."),
            (sp.diags_array(W.diagonal()), "self-loops", "Set its diagonal to 0."),
            (
                abs(W - W.T) > 1e-6 * abs(W),
                "asymmetric entries",
                "Make it symmetric, and do not standardize its rows.",
            ),
        ]
        for found, fault, remedy in faults:
            places = np.transpose(found.nonzero()).tolist()
            if places:
                raise ValueError(f"`W` has {fault} at {listing(places)}. {remedy}")
        upper = sp.triu(W, format="coo")
        return cls.from_edges(np.stack([upper.row, upper.col], 1), W.shape[0], weights=upper.data)

    @cached_property
    def _laplacian(self) -> Laplacian:
        return Laplacian(self.edges, self.weights, self.num_nodes)

    @cached_property
    def _constraint(self) -> LinearConstraint:
        nodes = np.flatnonzero(~self._laplacian.is_island)
        labels, row = np.unique(self.components[nodes], return_inverse=True)
        sums = sp.csr_array((np.ones(len(nodes)), (row, nodes)), (len(labels), self.num_nodes))
        return LinearConstraint(SparseSystem(sums), (self.num_nodes,))

    @property
    def components(self) -> np.ndarray:
        """Each node's connected component, counted from 0."""
        return self._laplacian.component

    @property
    def scaling_factors(self) -> np.ndarray:
        """For each component, the geometric mean of its ICAR variances; 1 for an island."""
        return self._laplacian.scaling_factors

    def constraint(self) -> LinearConstraint:
        """A zero sum in each component that has an edge. Islands are left free."""
        return self._constraint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {len(self.edges)} edges)"


def _check_ids(pairs: np.ndarray, num_nodes: int) -> None:
    outside = np.unique(pairs[(pairs < 0) | (pairs >= num_nodes)])
    if len(outside):
        from_one = pairs.min() >= 1 and pairs.max() == num_nodes
        remedy = "They seem to count from 1: pass edges - 1." if from_one else "Check `num_nodes`."
        raise ValueError(
            f"`edges` has the ids {listing(outside)}, outside 0 to {num_nodes - 1}. {remedy}"
        )
    loops = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if len(loops):
        raise ValueError(f"`edges` has self-loops at the nodes {listing(loops)}. Remove them.")


def laplacian_of(graph: Graph) -> Laplacian:
    return graph._laplacian
