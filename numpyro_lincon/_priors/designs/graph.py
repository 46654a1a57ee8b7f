"""Who neighbours whom, for spatial priors."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax.tree_util import register_static
from scipy.sparse.csgraph import connected_components

from ..._base.input import Axis, as_label_array, by_label, look_up, read_labels, row_index
from ..._base.types import Labels, Numeric
from ..constraints import LinearConstraint, labelled
from ..fields import Laplacian
from ..linalg import SparseSystem
from .edge_list import distinct_edges, read_edges
from .graph_file import links_of_file
from .links import Links, links_of_matrix, links_of_neighbors, links_of_winbugs, undirected


@register_static
class Graph:
    """An undirected graph. Build one with a `from_` method or `read`, outside the model.

    Index a field on it with `graph.encode(labels)`, which is right in whatever order the data are.

    The builders that take links from both ends refuse one-way links and row-standardized weights,
    unless `symmetrize` says what to make of them. "union" keeps a link that either end lists and
    "mutual" one that both do, each with weight 1. "mean" averages the two weights.

    Attributes:
        num_nodes: K.
        levels: each node's label, in the order of a field's entries. Without labels, its id.
        edges: shape (E, 2), positions in `levels`, each edge once with the smaller first, sorted.
        weights: one per edge.

    Example:
        >>> graph = lc.Graph.from_edges([(0, 1), (1, 0), (1, 2)], num_nodes=4)
        >>> graph.edges.tolist(), graph.components.tolist()
        ([[0, 1], [1, 2]], [0, 0, 0, 1])
        >>> lc.Graph.from_neighbors({"b": ["a"], "a": ["b"], "c": []}).encode(["a", "c"]).tolist()
        [1, 2]
    """

    def __init__(
        self, edges: np.ndarray, weights: np.ndarray, num_nodes: int, axis: Axis | None = None
    ) -> None:
        self.edges, self.weights, self.num_nodes = edges, weights, num_nodes
        is_named = axis is not None and (axis.name or axis.levels != tuple(range(num_nodes)))
        self._axis = axis if is_named else None
        self._content = num_nodes, edges.tobytes(), weights.tobytes(), self._axis

    @classmethod
    def from_edges(
        cls,
        edges: Numeric,
        num_nodes: int | None = None,
        *,
        weights: Numeric = None,
        first_id: int | None = None,
        levels: Labels = None,
    ) -> Graph:
        """From pairs of labels, or of node ids. An edge may be listed twice or both ways.

        Args:
            num_nodes: for ids. They count from 0 unless `first_id` is 1. If that is not given, and
                they could as well count from 1, there is a warning.
            levels: for labels. It names every node once, islands too, in the field's order.
        """
        weights = by_label("weights", weights, row_index(edges))
        pairs, size, axis = read_edges(edges, num_nodes, first_id, levels, weights is not None)
        return cls(*distinct_edges(pairs, weights, axis), size, axis)

    @classmethod
    def from_adjacency(
        cls, W: Numeric, *, levels: Labels = None, symmetrize: str | None = None
    ) -> Graph:
        """From a matrix of weights with a zero diagonal: dense, SciPy sparse or a pandas table.

        A table's labels name the nodes, and `levels` may put them in another order. For a matrix
        without labels, `levels` names its rows.
        """
        return cls._from_links(links_of_matrix(W, levels), symmetrize)

    @classmethod
    def from_neighbors(cls, neighbors: Any, *, symmetrize: str | None = None) -> Graph:
        """From a mapping of each label to its neighbours, a networkx graph, or libpysal weights.

        The nodes keep their order. A label's neighbours may be a mapping to their weights.
        """
        return cls._from_links(links_of_neighbors(neighbors), symmetrize)

    @classmethod
    def from_winbugs(
        cls,
        adj: Numeric,
        num: Numeric,
        *,
        weights: Numeric = None,
        levels: Labels = None,
        symmetrize: str | None = None,
    ) -> Graph:
        """From WinBUGS's vectors: `adj` lists the `num[0]` neighbours of area 1, and so on.

        The ids count from 1, and are the labels unless `levels` names them in that order.
        """
        return cls._from_links(links_of_winbugs(adj, num, weights, levels), symmetrize)

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], *, levels: Labels = None, symmetrize: str | None = None
    ) -> Graph:
        """From an INLA graph file: K, then each node's id, its number of neighbours, and those.

        The ids count from 0 or from 1, and are the labels unless `levels` names them in that order.
        The file may be text or binary.
        """
        return cls._from_links(links_of_file(path, levels), symmetrize)

    @classmethod
    def _from_links(cls, links: Links, symmetrize: str | None) -> Graph:
        pairs, weights = undirected(links, symmetrize)
        return cls(*distinct_edges(pairs, weights, links.axis), links.matrix.shape[0], links.axis)

    @cached_property
    def levels(self) -> np.ndarray:
        return as_label_array(self._axis.levels) if self._axis else np.arange(self.num_nodes)

    def encode(self, labels: Labels) -> np.ndarray:
        """Each label's position in a field on this graph. A label that is no node is an error."""
        levels = self._axis.levels if self._axis else range(self.num_nodes)
        remedy = "Spell them as the map does, or build the graph with those nodes as `levels`."
        return look_up("labels", read_labels("labels", labels), levels, "graph", remedy)

    @cached_property
    def _laplacian(self) -> Laplacian:
        return Laplacian(self.edges, self.weights, self.components)

    @cached_property
    def _constraint(self) -> LinearConstraint:
        nodes = np.flatnonzero(np.bincount(self.components)[self.components] > 1)
        labels, row = np.unique(self.components[nodes], return_inverse=True)
        sums = sp.csr_array((np.ones(len(nodes)), (row, nodes)), (len(labels), self.num_nodes))
        constraint = LinearConstraint(SparseSystem(sums), (self.num_nodes,))
        return labelled(constraint, [self._axis] if self._axis else None)

    @cached_property
    def components(self) -> np.ndarray:
        """Each node's connected component, counted from 0."""
        links = (np.ones(len(self.edges), bool), tuple(self.edges.T))
        return connected_components(sp.csr_array(links, (self.num_nodes,) * 2), directed=False)[1]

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
        # The labels are left out, since a tuple's hash is worked out anew at every call.
        return hash(self._content[:-1])

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {len(self.edges)} edges)"


def laplacian_of(graph: Graph) -> Laplacian:
    return graph._laplacian
