"""Read graphs whose nodes each list their own neighbours, and which so may be asymmetric."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.input import (
    Axis,
    as_real,
    check_choice,
    is_unlabelled,
    listing,
    look_up,
    pandas_axes,
    positions,
    read_labels,
    require,
)
from ..._base.types import Labels, Numeric, SparseMatrix
from .edge_list import as_ids, counting_from, node_names, on_host, read_nodes

SYMMETRIZATIONS = (None, "union", "mutual", "mean")

WEIGHT_TOLERANCE = 1e-6
"""How far a link's two weights may differ, relative to their size. It allows for float32."""

ROW_SUM_TOLERANCE = 0.02
"""Rows that add up to 1 within this are called standardized, which allows for two decimals."""


class Links(NamedTuple):
    """The weight that each node, in the rows, gives to each other.

    Attributes:
        source: what a message calls the input.
        lines: in a file, the line on which each node's list starts.
    """

    source: str
    matrix: SparseMatrix
    axis: Axis | None
    lines: Sequence[int] | None = None


def links_matrix(
    source: str, starts: Numeric, ends: Numeric, weights: Numeric, axis: Axis
) -> SparseMatrix:
    """A neighbour that one node lists twice counts once, if it has the same weight both times."""
    pairs = np.array([starts, ends], np.int64).T
    given = np.ones(len(pairs)) if weights is None else weights
    distinct, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    clashing = pairs[given != given[first][which.ravel()]]
    if len(clashing):
        raise ValueError(
            f"{source} lists {node_names(clashing, axis)} twice, with different weights. "
            "List each neighbour once."
        )
    return sp.csr_array((given[first], tuple(distinct.T)), (len(axis.levels),) * 2)


def undirected(links: Links, symmetrize: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The edges as pairs of positions, and their weights."""
    check_choice("symmetrize", symmetrize, SYMMETRIZATIONS)
    W = sp.csr_array(links.matrix, dtype=float, copy=True)
    W.sum_duplicates()
    W.eliminate_zeros()
    as_real(links.source.strip("`"), W.data)
    _refuse(links, W < 0, "negative weights", "Weights must be at least 0; pass no Laplacian.")
    remedy = "No node is its own neighbour: set the diagonal to 0."
    _refuse(links, sp.diags_array(W.diagonal()), "self-loops", remedy)
    present = W.sign()
    if symmetrize is None:
        _check_symmetric(links, W)
    elif symmetrize == "mean":
        W = (W + W.T) / 2
    else:
        W = present.maximum(present.T) if symmetrize == "union" else present.minimum(present.T)
    upper = sp.triu(W, format="coo")
    return np.stack([upper.row, upper.col], 1), upper.data


def _check_symmetric(links: Links, W: SparseMatrix) -> None:
    _refuse(
        links,
        W.sign() > W.T.sign(),
        "asymmetric, one-way links",
        "In each, the second node does not list the first, as happens with nearest neighbours. "
        'Pass symmetrize="union" to keep such links, or "mutual" to drop them.',
    )
    totals = W.sum(1)
    if (abs(totals[totals > 0] - 1) < ROW_SUM_TOLERANCE).all():
        cause = (
            "Each node's weights add up to 1, so they are row-standardized. Pass the original "
            'weights, or symmetrize="union" to give every link the weight 1.'
        )
    else:
        cause = (
            'The two ends of a link must give it one weight. Pass symmetrize="mean" to average '
            'them, or "union" to give every link the weight 1.'
        )
    _refuse(links, abs(W - W.T) > WEIGHT_TOLERANCE * W, "asymmetric weights", cause)


def _refuse(links: Links, found: SparseMatrix, fault: str, remedy: str) -> None:
    places = np.transpose(found.nonzero())
    if len(places):
        line = "" if links.lines is None else f", line {links.lines[places[0, 0]]},"
        raise ValueError(
            f"{links.source}{line} has {fault} at {node_names(places, links.axis)}. {remedy}"
        )


def links_of_matrix(W: Numeric, levels: Labels) -> Links:
    is_sparse = sp.issparse(W)
    shape = W.shape if is_sparse or hasattr(W, "columns") else on_host("W", W).shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(
            f"`W` has shape {shape}, but must be square. Make any column of labels the table's "
            "index, and for pairs use Graph.from_edges."
        )
    W, own = _table_labels(W) if hasattr(W, "columns") else (W, None)
    matrix = sp.csr_array(W if is_sparse else on_host("W", W))
    axis = own if levels is None else read_nodes("levels", levels, shape[0])
    if own is None or axis is None or axis is own:
        return Links("`W`", matrix, axis)
    order = _same_labels(own.levels, axis.levels)
    if order is None:
        raise ValueError(
            f"`levels` has {listing(axis.levels)}, but `W` has the labels {listing(own.levels)}. "
            "Give the same labels, or pass .to_numpy() to name the rows of `W` by position."
        )
    return Links("`W`", matrix[order][:, order], axis)


def _same_labels(found: Iterable[Hashable], wanted: Iterable[Hashable]) -> list[int] | None:
    """A CSV file gives numbers to the rows, and the same numbers as text to the columns."""
    return positions(map(str, found), list(map(str, wanted)))


def _table_labels(table: Any) -> tuple[np.ndarray, Axis | None]:
    """A table's values, with its columns in the order of its rows, and the labels of those."""
    values = np.asarray(table)
    if not pandas_axes(table):  # A polars table labels only its columns.
        return values, read_nodes("W", list(table.columns))
    rows, columns = pandas_axes(table)
    order = _same_labels(columns, rows)
    if order is not None:
        return values[:, order], read_nodes("W", rows)
    if is_unlabelled(rows):
        return values, read_nodes("W", columns)
    differing = set(map(str, rows)) ^ set(map(str, columns))
    is_disjoint = set(map(str, rows)).isdisjoint(map(str, columns))
    if not is_disjoint and not is_unlabelled(columns):
        raise ValueError(
            f"`W` must have the same labels on its rows and its columns, but they differ in "
            f"{sorted(differing) or 'repeated ones'!s:.80}. Label both alike, or pass .to_numpy() "
            "to have it read by position."
        )
    return values, read_nodes("W", rows)


def links_of_neighbors(neighbors: Any) -> Links:
    lists = _neighbour_lists(neighbors)
    axis = read_nodes("neighbors", list(lists))
    starts, ends, weights = [], [], []
    for start, (label, listed) in enumerate(lists.items()):
        if isinstance(listed, str | bytes) or not isinstance(listed, Iterable):
            raise TypeError(
                f"`neighbors[{label!r}]` is {listed!r:.60}. Give a list of labels, which for an "
                "island is empty."
            )
        given = listed.items() if isinstance(listed, Mapping) else ((end, 1.0) for end in listed)
        for end, weight in given:
            starts.append(start)
            ends.append(end)
            weights.append(weight.get("weight", 1.0) if isinstance(weight, Mapping) else weight)
    remedy = "Give every node an entry of its own."
    codes = look_up("neighbors", read_labels("neighbors", ends), axis.levels, "graph", remedy)
    matrix = links_matrix("`neighbors`", starts, codes, on_host("neighbors", weights), axis)
    return Links("`neighbors`", matrix, axis)


def _neighbour_lists(neighbors: Any) -> Mapping[Hashable, Any]:
    """Recognize networkx and libpysal by what they offer, so that neither is imported."""
    if isinstance(neighbors, Mapping):
        return neighbors
    if len(pandas_axes(neighbors)) == 1:
        return dict(zip(read_nodes("neighbors", neighbors.index).levels, neighbors, strict=True))
    if hasattr(neighbors, "is_multigraph"):
        if neighbors.is_multigraph():
            raise TypeError(
                "`neighbors` is a multigraph, whose parallel edges have no one weight. "
                "Pass networkx.Graph(neighbors)."
            )
        return neighbors.adj
    if isinstance(getattr(neighbors, "neighbors", None), Mapping) and hasattr(neighbors, "weights"):
        lists, weights = neighbors.neighbors, neighbors.weights
        order = getattr(neighbors, "id_order", getattr(neighbors, "unique_ids", lists))
        return {
            label: dict(zip(lists[label], weights[label], strict=True))
            for label in read_labels("neighbors", list(order))
        }
    raise TypeError(
        f"`neighbors` is {neighbors!r:.80}. Pass a mapping from each label to its neighbours, a "
        "networkx graph, or libpysal weights."
    )


def links_of_winbugs(adj: Numeric, num: Numeric, weights: Numeric, levels: Labels) -> Links:
    ends, counts = as_ids("adj", adj, "They are area ids."), as_ids("num", num, "They are counts.")
    require("num", counts, lambda n: n >= 0, "at least 0", "An island has 0 neighbours.")
    if ends.ndim != 1 or counts.ndim != 1 or not counts.size or counts.sum() != ends.size:
        raise ValueError(
            f"`adj` has shape {ends.shape}, and `num` has shape {counts.shape} and adds up to "
            f"{counts.sum()}. Pass two vectors: every area's neighbours in turn, and their numbers."
        )
    size = len(counts)
    remedy = "WinBUGS counts areas from 1, and lists nothing for an island."
    require("adj", ends, lambda i: (i >= 1) & (i <= size), f"from 1 to {size}", remedy)
    if weights is not None:
        weights = on_host("weights", weights)
        if weights.shape != ends.shape:
            raise ValueError(
                f"`weights` has shape {weights.shape}, but `adj` has {ends.shape}. Give one weight "
                "for each entry of `adj`."
            )
    axis = counting_from(1, size) if levels is None else read_nodes("levels", levels, size)
    starts = np.repeat(np.arange(size), counts)
    return Links("`adj`", links_matrix("`adj`", starts, ends - 1, weights, axis), axis)
