"""Read a graph's edges from pairs of ids or of labels."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ..._base.arrays import is_concrete
from ..._base.input import (
    Axis,
    as_count,
    as_label_array,
    as_real,
    check_choice,
    listing,
    look_up,
    pandas_axes,
    read_labels,
    require,
)
from ..._base.types import Labels, Numeric


def on_host(name: str, value: Numeric) -> np.ndarray:
    value = list(value) if isinstance(value, Iterator) else value
    if not is_concrete(value):
        raise TypeError(f"`{name}` is traced. Build the Graph once, outside the model.")
    return np.asarray(as_real(name, value), float)


def as_ids(name: str, value: Numeric, remedy: str) -> np.ndarray:
    ids = on_host(name, value)
    # Past 2^53 a float cannot tell whole numbers apart.
    require(name, ids, lambda x: (x == np.round(x)) & (abs(x) < 2**53), "whole numbers", remedy)
    return ids.astype(np.int64)


def read_nodes(name: str, labels: Labels, size: int | None = None) -> Axis:
    """The labels of a graph's nodes, of which there must be `size` if that is given."""
    nodes = read_labels(name, labels)
    repeated = [label for label, count in Counter(nodes).items() if count > 1]
    if repeated:
        raise ValueError(
            f"`{name}` repeats the labels {listing(repeated)}. Name each node once; for a column "
            "of data, pass lc.Factor(column).levels."
        )
    if not nodes or size not in (None, len(nodes)):
        raise ValueError(
            f"`{name}` has {len(nodes)} labels, for a graph of {size or 'at least 1'} node(s). "
            "Name every node, islands too."
        )
    return Axis(str(getattr(labels, "name", None) or ""), tuple(nodes))


def counting_from(first: int, size: int) -> Axis:
    return Axis("", tuple(range(first, first + size)))


def node_names(positions: np.ndarray, axis: Axis | None) -> str:
    """Nodes, or pairs of them, as the user knows them, for a message."""
    return listing((positions if axis is None else as_label_array(axis.levels)[positions]).tolist())


def read_edges(
    edges: Numeric, num_nodes: int | None, first_id: int | None, levels: Labels, is_weighted: bool
) -> tuple[np.ndarray, int, Axis | None]:
    """The pairs as positions counted from 0, the number of nodes, and their labels."""
    check_choice("first_id", first_id, (None, 0, 1))
    if isinstance(edges, set | frozenset) and is_weighted:
        raise TypeError("`edges` is a set, which has no order to match `weights`. Pass a list.")
    if not hasattr(edges, "shape") and isinstance(edges, Iterable):
        edges = [list(pair) if isinstance(pair, set | frozenset) else pair for pair in edges]
    size = None if num_nodes is None else as_count("num_nodes", num_nodes)
    if levels is not None:
        if first_id is not None:
            raise TypeError(
                f"`first_id` is {first_id}, but with `levels` the edges are labels, not ids. Leave "
                "it out, and look the ids up first: np.asarray(levels)[edges - first_id]."
            )
        axis = read_nodes("levels", levels, size)
        return _labelled_pairs(edges, axis), len(axis.levels), axis
    if size is None:
        raise TypeError(
            "The edges do not show the islands or the order of the nodes. Pass `levels`, the label "
            "of every node, or for ids `num_nodes`."
        )
    pairs = _id_pairs(edges)
    _check_ids(pairs, size, first_id)
    return pairs - (first_id or 0), size, counting_from(1, size) if first_id else None


def _refuse_shape(found: str) -> ValueError:
    return ValueError(
        f"`edges` has {found}, but must be (E, 2). Give one pair per row; for an adjacency matrix "
        "use Graph.from_adjacency."
    )


def _id_pairs(edges: Numeric) -> np.ndarray:
    try:
        pairs = as_ids(
            "edges", np.asarray(edges) if pandas_axes(edges) else edges, "They are node ids."
        )
    except TypeError as error:
        raise TypeError(f"{error} If the edges are between labels, pass `levels`.") from None
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise _refuse_shape(f"shape {pairs.shape}")
    return pairs.reshape(-1, 2)


def _labelled_pairs(edges: Numeric, axis: Axis) -> np.ndarray:
    if hasattr(edges, "shape") and (len(edges.shape) != 2 or edges.shape[1] != 2):
        raise _refuse_shape(f"shape {edges.shape}")
    if hasattr(edges, "shape"):
        table = edges.iloc if pandas_axes(edges) else edges
        ends = [table[:, 0], table[:, 1]]
    else:
        for pair in edges if isinstance(edges, list) else [edges]:
            if isinstance(pair, str) or not isinstance(pair, Collection) or len(pair) != 2:
                raise _refuse_shape(f"the entry {pair!r:.60}")
        ends = [list(end) for end in zip(*edges, strict=True)] or [[], []]
    remedy = "Add them to `levels`, or drop those edges."
    codes = [
        look_up("edges", read_labels("edges", end), axis.levels, "graph", remedy) for end in ends
    ]
    return np.stack(codes, 1)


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
    # A self-loop is an error, which says more than this warning.
    if could_count_from_one and (pairs[:, 0] != pairs[:, 1]).all():
        warnings.warn(
            "`edges` never names node 0, so it is taken to be an island. If the ids count from 1, "
            "pass first_id=1; if node 0 is an island, pass first_id=0.",
            stacklevel=4,
        )


def distinct_edges(
    pairs: np.ndarray, weights: Numeric, axis: Axis | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each edge of positive weight once, sorted, and those weights."""
    pairs = np.sort(pairs, axis=1)
    loops = pairs[pairs[:, 0] == pairs[:, 1], 0]
    if len(loops):
        raise ValueError(
            f"`edges` has self-loops at the nodes {node_names(loops, axis)}. Remove them."
        )
    given = np.ones(len(pairs)) if weights is None else on_host("weights", weights)
    if given.shape != (len(pairs),):
        raise ValueError(
            f"`weights` has shape {given.shape}, for {len(pairs)} edges. Give one per edge."
        )
    require("weights", given, lambda w: w >= 0, "at least 0", "Use 0 for no edge.")
    edges, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    clashing = np.flatnonzero(given != given[first][which.ravel()])
    if len(clashing):
        raise ValueError(
            f"`weights` differ between repeats of {node_names(pairs[clashing], axis)}. List each "
            "edge once, or give its repeats one weight. Leave out row-standardized weights."
        )
    present = given[first] > 0
    return edges[present].astype(np.int32), given[first][present]
