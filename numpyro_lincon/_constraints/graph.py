"""Who neighbours whom, for spatial priors."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jax.tree_util import register_static
from scipy.sparse.csgraph import connected_components

from .._arrays import is_concrete
from .._checks import as_count, as_real, check_choice, listing, require
from .._labelled import by_label, is_unlabelled, pandas_axes, positions, row_index
from .._linalg import Laplacian, SparseSystem
from .._types import Numeric
from .constraint import LinearConstraint


def _on_host(name: str, value: Numeric) -> np.ndarray:
    value = list(value) if isinstance(value, Iterator) else value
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
    def from_edges(
        cls, edges: Numeric, num_nodes: int, *, weights: Numeric = None, first_id: int | None = None
    ) -> Graph:
        """From pairs of node ids. An edge may be listed twice or both ways.

        Ids count from 0 unless `first_id` is 1. If it is not given, and the ids could as well
        count from 1, there is a warning.
        """
        check_choice("first_id", first_id, (None, 0, 1))
        weights = by_label("weights", weights, row_index(edges))
        num_nodes, pairs = as_count("num_nodes", num_nodes), _as_pairs(edges, weights is not None)
        pairs = pairs if pairs.size else pairs.reshape(0, 2)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(
                f"`edges` has shape {pairs.shape}, but must be (E, 2). Give one pair per row; "
                "for an adjacency matrix use Graph.from_adjacency."
            )
        require("edges", pairs, lambda x: x == np.round(x), "whole numbers", "They are node ids.")
        pairs = np.sort(pairs.astype(np.int64), axis=1)
        _check_ids(pairs, num_nodes, first_id)
        pairs -= first_id or 0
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
    def from_adjacency(cls, W: Numeric) -> Graph:
        """From a symmetric matrix of weights with a zero diagonal, dense or SciPy sparse."""
        W = W if sp.issparse(W) else _on_host("W", _columns_like_rows(W))
        if W.ndim != 2 or W.shape[0] != W.shape[1] or not W.shape[0]:
            raise ValueError(
                f"`W` has shape {W.shape}, but must be square. For pairs use Graph.from_edges."
            )
        W = sp.csr_array(W, dtype=float, copy=True)
        W.sum_duplicates()
        W.eliminate_zeros()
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
        pairs = np.stack([upper.row, upper.col], 1)
        return cls.from_edges(pairs, W.shape[0], weights=upper.data, first_id=0)

    @cached_property
    def _laplacian(self) -> Laplacian:
        return Laplacian(self.edges, self.weights, self.components)

    @cached_property
    def _constraint(self) -> LinearConstraint:
        nodes = np.flatnonzero(np.bincount(self.components)[self.components] > 1)
        labels, row = np.unique(self.components[nodes], return_inverse=True)
        sums = sp.csr_array((np.ones(len(nodes)), (row, nodes)), (len(labels), self.num_nodes))
        return LinearConstraint(SparseSystem(sums), (self.num_nodes,))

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
        return hash(self._content)

    def __repr__(self) -> str:
        return f"Graph({self.num_nodes} nodes, {len(self.edges)} edges)"


def _as_pairs(edges: Numeric, is_weighted: bool) -> np.ndarray:
    if isinstance(edges, set | frozenset) and is_weighted:
        raise TypeError("`edges` is a set, which has no order to match `weights`. Pass a list.")
    if not hasattr(edges, "shape") and isinstance(edges, Iterable):
        edges = [list(pair) if isinstance(pair, set | frozenset) else pair for pair in edges]
    return _on_host("edges", np.asarray(edges) if pandas_axes(edges) else edges)


def _columns_like_rows(W: Numeric) -> Numeric:
    """A table's values, with its columns in the order of its rows."""
    if len(pandas_axes(W)) != 2:
        return W
    # A CSV file gives numbers to the rows, and the same numbers as text to the columns.
    rows, columns = ([str(label) for label in axis] for axis in pandas_axes(W))
    order = positions(columns, rows)
    if order is not None:
        return np.asarray(W)[:, order]
    if not set(rows).isdisjoint(columns) and not any(map(is_unlabelled, pandas_axes(W))):
        odd = sorted(set(rows) ^ set(columns)) or "repeated ones"
        raise ValueError(
            f"`W` must have the same labels on its rows and its columns, but they differ in "
            f"{odd!s:.80}. Label both alike, or pass .to_numpy() to have it read by position."
        )
    return np.asarray(W)


def _check_ids(pairs: np.ndarray, num_nodes: int, first_id: int | None) -> None:
    first = first_id or 0
    could_count_from_one = first_id is None and pairs.size and pairs.min() >= 1
    outside = np.unique(pairs[(pairs < first) | (pairs >= first + num_nodes)])
    if len(outside):
        from_one = could_count_from_one and pairs.max() == num_nodes
        remedy = "They seem to count from 1: pass first_id=1." if from_one else "Check `num_nodes`."
        raise ValueError(
            f"`edges` has the ids {listing(outside)}, outside {first} to {first + num_nodes - 1}. "
            f"{remedy}"
        )
    loops = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if len(loops):
        raise ValueError(f"`edges` has self-loops at the nodes {listing(loops)}. Remove them.")
    if could_count_from_one:
        warnings.warn(
            "`edges` never names node 0, so it is taken to be an island. If the ids count from 1, "
            "pass first_id=1; if node 0 is an island, pass first_id=0.",
            stacklevel=3,
        )


def laplacian_of(graph: Graph) -> Laplacian:
    return graph._laplacian
