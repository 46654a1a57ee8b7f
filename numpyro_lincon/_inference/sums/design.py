"""The design of a linear predictor on the host, and its sums over the rows in float64."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.arrays import array_module, take
from ..._base.tracing import AffineForm, Slot
from ..._base.types import Numeric, PyTree, Shape
from .root import LOOKUP_COST

ROW_COST = 8
"""The density of a row costs about as much as this many entries of a dense matrix."""

PIECE_ENTRIES = 2**20
"""The rows are taken in pieces with about this many entries of the design."""


class Lookup(NamedTuple):
    """A column in which each row finds the coefficient of its own level.

    Attributes:
        codes: each row's level. Only the levels that occur are counted.
        values: what the coefficient is multiplied by.
    """

    codes: np.ndarray
    values: np.ndarray
    size: int


class CoefficientSource(NamedTuple):
    """Where the model computes some coefficients: at `places` in `source`, times the `gains`."""

    source: Slot
    gains: tuple[Slot, ...]
    places: np.ndarray


class RowDesign:
    """A linear predictor as `known` + W theta, where W has lookups and then dense columns.

    Attributes:
        lookups: from the one with most levels to that with fewest.
        sources: those of the coefficients theta, in order.
        size: the length of theta.
    """

    def __init__(self, form: AffineForm, shape: Shape) -> None:
        def flat(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(x, shape).reshape(-1)

        self.num_rows, self.known = math.prod(shape), flat(form.known)
        self.dense: list[np.ndarray] = []
        looked_up, shared = [], list[CoefficientSource]()
        for column in form.columns:
            places, levels = column.places, np.flatnonzero(np.bincount(column.places.ravel()))
            own = CoefficientSource(
                Slot(column.source), tuple(map(Slot, column.gains)), places=levels
            )
            if len(levels) > 1:
                numbers = np.zeros(levels[-1] + 1, np.int32)
                numbers[levels] = np.arange(len(levels))
                lookup = Lookup(flat(numbers[places]), flat(column.values), size=len(levels))
                looked_up.append((lookup, own))
                continue
            self.dense.append(flat(column.values))
            if shared and _have_one_source(shared[-1], own):
                own = own._replace(places=np.append(shared.pop().places, levels))
            shared.append(own)
        looked_up.sort(key=lambda pair: -pair[0].size)
        self.lookups = [lookup for lookup, _ in looked_up]
        self.sources = [*(own for _, own in looked_up), *shared]
        self.sizes = [lookup.size for lookup in self.lookups]
        self.size = sum(self.sizes) + len(self.dense)

    @property
    def width(self) -> int:
        """The number of entries of W in each row."""
        return len(self.lookups) + len(self.dense)

    @property
    def is_tall(self) -> bool:
        """Whether it has so many more rows than coefficients that sums may be of use."""
        return 0 < 2 * self.size <= self.num_rows

    @property
    def cost(self) -> int:
        """The work of one pass over the rows, in entries of a dense matrix."""
        return self.num_rows * (LOOKUP_COST * len(self.lookups) + len(self.dense) + ROW_COST)

    @property
    def inputs(self) -> PyTree:
        """The arrays of the model that `coefficients` takes."""
        return [(own.source, own.gains) for own in self.sources]

    def coefficients(self, inputs: PyTree) -> Numeric:
        """Put theta together from the values of `inputs`."""
        parts, xp = [], array_module(inputs[0][0])
        for own, (source, gains) in zip(self.sources, inputs, strict=True):
            part = xp.ravel(source)
            if not np.array_equal(own.places, np.arange(part.size)):
                part = part[own.places] if xp is np else take(part, own.places)
            parts.append(math.prod((x.reshape(()) for x in gains), start=part))
        return xp.concatenate(parts)

    def _pieces(self) -> Iterator[tuple[slice, list[Lookup], np.ndarray]]:
        """Some rows at a time, with their lookups and their dense columns in float64."""
        step = max(PIECE_ENTRIES // self.width, 1024, 4 * max(self.sizes, default=0))
        for start in range(0, self.num_rows, step):
            rows = slice(start, min(start + step, self.num_rows))
            lookups = [Lookup(x.codes[rows], x.values[rows], x.size) for x in self.lookups]
            dense = np.array([column[rows] for column in self.dense], float)
            yield rows, lookups, dense.reshape(len(self.dense), rows.stop - start)

    def times(self, theta: np.ndarray) -> np.ndarray:
        """W theta."""
        *of_lookups, slopes = np.split(theta, np.cumsum(self.sizes, dtype=int))
        total = np.empty(self.num_rows)
        for rows, lookups, dense in self._pieces():
            total[rows] = slopes @ dense
            for lookup, effects in zip(lookups, of_lookups, strict=True):
                total[rows] += effects.take(lookup.codes) * lookup.values
        return total

    def totals(self, by_row: np.ndarray, power: int = 1) -> np.ndarray:
        """For each coefficient, the sum of `by_row` times this power of its column."""
        found = np.zeros(self.size)
        for rows, lookups, dense in self._pieces():
            own = by_row[rows].astype(float)
            sums = [np.bincount(x.codes, own * x.values**power, x.size) for x in lookups]
            found += np.concatenate([*sums, (dense if power == 1 else dense**power) @ own])
        return found

    def products(self, weights: Numeric = 1.0) -> sp.csr_array:
        """The transpose of W times W, with a weight for each row."""
        count, weights = sum(self.sizes), np.broadcast_to(weights, self.num_rows)
        starts = np.cumsum([0, *self.sizes[:-1]], dtype=np.int32)
        among_lookups = sp.csr_array((count, count))
        with_dense = np.zeros((self.size, len(self.dense)))
        for rows, lookups, dense in self._pieces():
            weighted = dense * weights[rows]
            with_dense[count:] += dense @ weighted.T
            if lookups:
                values = np.column_stack([x.values for x in lookups]).astype(float)
                codes = np.column_stack([x.codes for x in lookups]) + starts
                layout = codes.ravel(), np.arange(0, codes.size + 1, len(lookups), dtype=np.int32)
                left = sp.csc_array((values.ravel(), *layout), (count, len(codes)))
                with_dense[:count] += left @ weighted.T
                right = (values * weights[rows, None]).ravel()
                among_lookups += left.tocsr() @ sp.csr_array((right, *layout), left.shape[::-1])
        lower = sp.csr_array(with_dense.T)
        return sp.vstack([sp.hstack([among_lookups, lower[:, :count].T]), lower], "csr")


def _have_one_source(first: CoefficientSource, second: CoefficientSource) -> bool:
    nodes = ([x.variable for x in (own.source, *own.gains)] for own in (first, second))
    return next(nodes) == next(nodes)
