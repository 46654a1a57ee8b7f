"""The rows of a response, merged into cells where they share their predictors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import array_module, is_concrete, take
from ..._base.types import Numeric
from .responses import Response


class MergedRows(NamedTuple):
    """The rows, and the cells that they fall in. A response that is traced has a cell for each row.

    Attributes:
        known: for each row, the part of its linear predictor that no parameter enters.
        cell: that of each row.
        first: a row of each cell.
    """

    response: Response
    known: np.ndarray
    weights: np.ndarray
    cell: np.ndarray
    first: np.ndarray

    def sums(self, x: Numeric) -> Numeric:
        """The weighted sum in each cell."""
        if not is_concrete(x):
            return self.weights * x
        return np.bincount(self.cell, self.weights * x, len(self.first))

    def tallies(self) -> Numeric:
        """The count of each category in each cell, of shape (categories, cells)."""
        tallies = self.response.tallies()
        return array_module(tallies).stack([self.sums(column) for column in tallies.T])

    def whole(self, eta: Numeric) -> Numeric:
        """The cells' linear predictors, where `known` is the same within each."""
        return eta + self.known[self.first] if self.known.any() else eta

    def by_row(self, x: Numeric) -> Numeric:
        """Give each row the value of its cell."""
        return x if len(self.first) == len(self.cell) else take(x, self.cell)
