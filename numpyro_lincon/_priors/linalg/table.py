"""Recognize the row and column sums of a table, and lay its cells out with the short side last."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.csgraph import connected_components, depth_first_order

from ..._base.arrays import DENSE_LIMIT, append_zeros, take
from ..._base.types import Numeric, Shape, SparseMatrix

KRIGING_PAYS = 500
"""From this K J on, which is about a 7 x 6 table, kriging is faster than the dense blocks."""


class Table(ABC):
    """Coefficients that each enter one row sum and one column sum, with the same weight in both.

    Attributes:
        weights: of shape (stack, long side, short side), and 0 where there is no cell.
        has_pivot: for each line across the short side, whether its sum is independent of the later
            ones. The last line of each connected part has none.
        is_free, is_pinned: for each coefficient, whether no sum touches it, and whether the sums
            fix it. Neither kind is a cell.
        rank: J.
        log_volume: half the log determinant of A A^T, over the sums that have a pivot.
        compensation: as a `System`'s.
    """

    weights: Numeric
    has_pivot: np.ndarray
    is_free: Numeric
    is_pinned: Numeric
    size: int
    rank: int
    log_volume: float
    compensation: Numeric

    @property
    def is_large(self) -> bool:
        return self.size * self.rank > KRIGING_PAYS * len(self.has_pivot) ** 2

    @abstractmethod
    def cells(self, x: Array) -> Array:
        """Flat coefficients in the table's layout, with 0 where there is no cell."""

    @abstractmethod
    def coefficients(self, cells: Array) -> Array:
        """The inverse of `cells`, with 0 for a coefficient that is no cell."""


class FullTable(Table):
    """Plain sums along two axes of an array, both of length at least 2."""

    def __init__(self, shape: Shape, axes: Shape) -> None:
        sides = sorted(axes, key=lambda axis: -shape[axis])
        self._shape = shape
        self._order = [axis for axis in range(len(shape)) if axis not in axes] + sides
        long, short = (shape[axis] for axis in sides)
        self.size = math.prod(shape)
        count = self.size // (long * short)
        self._layout = count, long, short
        self.weights, self.is_free, self.is_pinned = 1.0, False, False
        self.has_pivot = np.broadcast_to(np.arange(short) < short - 1, (count, short))
        self.rank = count * (long + short - 1)
        # The determinant counts the spanning trees of the complete bipartite graph.
        self.log_volume = count * ((long - 1) * math.log(short) + (short - 1) * math.log(long)) / 2
        self.compensation = math.sqrt(self.size / (self.size - self.rank))

    def cells(self, x: Array) -> Array:
        batch, last = x.shape[:-1], range(-len(self._shape), 0)
        moved = jnp.moveaxis(
            x.reshape(batch + self._shape), [last[axis] for axis in self._order], last
        )
        return moved.reshape(batch + self._layout)

    def coefficients(self, cells: Array) -> Array:
        batch, last = cells.shape[:-3], range(-len(self._shape), 0)
        cube = cells.reshape(*batch, *(self._shape[axis] for axis in self._order))
        return jnp.moveaxis(cube, last, [last[axis] for axis in self._order]).reshape(
            *batch, self.size
        )


class WeightedTable(Table):
    """Any pattern of cells. Its sums are the nodes of a bipartite graph, and its cells the edges.

    Args:
        touched: the coefficients that are in any sum.
        ends: the two sums of each, with shape (2, len(touched)).
    """

    def __init__(
        self, size: int, touched: np.ndarray, ends: np.ndarray, weights: np.ndarray
    ) -> None:
        self.size = size
        block = _biconnected(ends)
        counts = np.bincount(block)
        nodes = np.unique(block * (ends.max() + 1) + ends) // (ends.max() + 1)
        dimensions = counts - np.bincount(nodes) + 1
        self.compensation = np.ones(size)
        self.compensation[touched] = np.sqrt(counts[block] / np.maximum(dimensions[block], 1))
        self.rank = len(touched) - int(dimensions[counts > 0].sum())
        # An edge on no cycle is the only link between two sets of sums, which therefore fix it.
        is_cell = counts[block] > 1
        self.is_free = ~np.isin(np.arange(size), touched)
        self.is_pinned = np.isin(np.arange(size), touched[~is_cell])
        if len(distinct := np.unique(self.compensation[~self.is_pinned])) <= 1:
            self.compensation = float(distinct.max(initial=1))
        self._lay_out(touched[is_cell], ends[:, is_cell], weights[is_cell])

    def _lay_out(self, cells: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> None:
        part = connected_components(_links(ends), directed=False)[1][ends[0]]
        part = np.unique(part, return_inverse=True)[1]
        # Connected parts are stacked as tables of their own, unless padding them would cost more.
        places = [_places(layer, ends) for layer in (part, 0 * part)]
        place = min(places, key=lambda p: math.prod(_extent(p)) * _extent(p)[-1])
        layout = _extent(place)
        self.is_too_sparse = math.prod(layout) > DENSE_LIMIT**2
        if self.is_too_sparse:
            return
        self._index = np.full(layout, self.size, np.int32)
        self._index[place] = cells
        self._position = np.full(self.size, math.prod(layout), np.int32)
        self._position[cells] = np.ravel_multi_index(place, layout)
        self.weights = np.zeros(layout)
        self.weights[place] = weights / np.abs(weights).max(initial=0)
        last = np.zeros(part.max(initial=0) + 1, int)
        np.maximum.at(last, part, place[2])
        self.has_pivot = np.zeros(layout[::2], bool)
        self.has_pivot[place[::2]] = place[2] < last[part]

    @cached_property
    def log_volume(self) -> float:  # type: ignore[override]
        squares = self.weights**2
        totals = squares.sum(-1, keepdims=True)
        totals[totals == 0] = 1
        links = squares.swapaxes(-1, -2) @ (squares / totals)
        total = np.log(totals).sum()
        for k in range(links.shape[-1] - 1):
            row = links[:, k, k + 1 :]
            pivot = np.where(self.has_pivot[:, k], row.sum(-1), 1)
            links[:, k + 1 :, k + 1 :] += row[:, :, None] * (row / pivot[:, None])[:, None]
            total += np.log(pivot).sum()
        return float(total) / 2

    def cells(self, x: Array) -> Array:
        return take(append_zeros(x, 1), self._index)

    def coefficients(self, cells: Array) -> Array:
        return take(append_zeros(cells.reshape(*cells.shape[:-3], -1), 1), self._position)


def as_table(matrix: SparseMatrix) -> Table | None:
    """The table whose sums the rows of a matrix without stored zeros are, if there is one."""
    columns = sp.csc_array(matrix)
    columns.sort_indices()
    lengths = np.diff(columns.indptr)
    if not columns.nnz or not np.isin(lengths, (0, 2)).all():
        return None
    ends, values = columns.indices.reshape(-1, 2).T.astype(np.int64), columns.data.reshape(-1, 2).T
    is_bipartite = not np.isin(ends[0], ends[1]).any()
    if not is_bipartite or (values[0] != values[1]).any() or _links(ends).nnz < ends.shape[1]:
        return None
    table = WeightedTable(matrix.shape[1], np.flatnonzero(lengths), ends, values[0])
    return None if table.is_too_sparse else table


def _links(ends: np.ndarray) -> SparseMatrix:
    """The graph of the sums, with one more node at the end that has no edge."""
    count = int(ends.max(initial=0)) + 2
    return sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))


def _biconnected(ends: np.ndarray) -> np.ndarray:
    """One label for all the edges that share cycles, by Hopcroft and Tarjan's low points."""
    links = _links(ends)
    root = links.shape[0] - 1
    starts = np.unique(connected_components(links, directed=False)[1][:root], return_index=True)[1]
    links += sp.csr_array((np.ones(len(starts)), (np.full_like(starts, root), starts)), links.shape)
    order, parent = depth_first_order(links + links.T, root)
    visit = np.argsort(order)
    earlier, later = np.sort(visit[ends], axis=0)
    above = [0, *visit[parent[order[1:]]].tolist()]
    low = np.arange(len(order))
    np.minimum.at(low, later, earlier)
    for node in range(len(order) - 1, 0, -1):
        low[above[node]] = min(low[above[node]], low[node])
    label = np.arange(len(order))
    for node in np.flatnonzero(low < above).tolist():
        label[node] = label[above[node]]
    return label[later]


def _places(layer: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's layer, and its lines along the long and the short side of that layer."""
    lines = []
    for end in ends:
        found, which = np.unique(layer * (ends.max(initial=0) + 1) + end, return_inverse=True)
        lines.append(which - np.searchsorted(found, layer * (ends.max(initial=0) + 1)))
    return layer, *sorted(lines, key=lambda line: -line.max(initial=0))


def _extent(place: tuple[np.ndarray, ...]) -> Shape:
    return tuple(int(index.max(initial=0)) + 1 for index in place)
