"""The combinations of factors' levels that have a coefficient."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._base.input import Axis
from ..._base.types import Shape, SparseMatrix
from ..formula import Categorical, distinct_values

Codes: TypeAlias = Mapping[Categorical, np.ndarray]
Margin: TypeAlias = frozenset[Categorical]


@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of some factors' levels that have a coefficient.

    Attributes:
        listed: factors of which only some combinations count. They share the first axis.
        combinations: those, as sorted positions in the table of the `listed` factors.
        crossed: factors with an axis each.
    """

    listed: tuple[Categorical, ...] = ()
    combinations: np.ndarray | None = None
    crossed: tuple[Categorical, ...] = ()

    @classmethod
    def occurring(
        cls, listed: Sequence[Categorical], codes: Codes, crossed: Sequence[Categorical] = ()
    ) -> Cells:
        if not listed:
            return cls(crossed=tuple(crossed))
        return cls(tuple(listed), distinct_values(_position(listed, codes))[0], tuple(crossed))

    @property
    def factors(self) -> tuple[Categorical, ...]:
        return self.listed + self.crossed

    @property
    def shape(self) -> Shape:
        first = () if self.combinations is None else (len(self.combinations),)
        return first + tuple(len(factor.levels) for factor in self.crossed)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[Axis]:
        axes = [factor.axis for factor in self.crossed]
        if not self.listed:
            return axes
        codes = Cells(self.listed, self.combinations).codes()
        columns = [[factor.levels[code] for code in codes[factor]] for factor in self.listed]
        levels = columns[0] if len(columns) == 1 else zip(*columns, strict=True)
        return [Axis(":".join(factor.label for factor in self.listed), tuple(levels)), *axes]

    def codes(self) -> dict[Categorical, np.ndarray]:
        """Each factor's level in each cell."""
        index = list(np.indices(self.shape).reshape(len(self.shape), self.size))
        if self.combinations is not None:
            sizes = [len(factor.levels) for factor in self.listed]
            index[:1] = np.unravel_index(self.combinations[index[0]], sizes)
        return dict(zip(self.factors, index, strict=True))

    def locate(self, codes: Codes, count: int) -> np.ndarray:
        """The cell of each of `count` rows, or -1 where its combination is not listed."""
        within = _position(self.crossed, codes) if self.crossed else np.zeros(count, int)
        if self.combinations is None:
            return within
        is_known = np.all([codes[factor] < len(factor.levels) for factor in self.listed], 0)
        wanted, by_row = distinct_values(_position(self.listed, codes))
        first = np.searchsorted(self.combinations, wanted).clip(max=len(self.combinations) - 1)
        is_known &= (self.combinations[first] == wanted)[by_row]
        within += (first * math.prod(self.shape[1:]))[by_row]
        return np.where(is_known, within, -1)

    def margin(self, margin: Margin) -> Cells:
        """The combinations of some of the factors that these cells hold."""
        return Cells.occurring([f for f in self.factors if f in margin], self.codes())

    def spread(self, source: Cells) -> SparseMatrix:
        """The matrix that gives each of these cells the value of its cell in `source`."""
        found = source.locate(self.codes(), self.size)
        (rows,) = np.nonzero(found >= 0)
        return sp.csr_array((np.ones(len(rows)), (rows, found[rows])), (self.size, source.size))


def _position(factors: Sequence[Categorical], codes: Codes) -> np.ndarray:
    sizes = [len(factor.levels) for factor in factors]
    return np.ravel_multi_index([codes[factor] for factor in factors], sizes, mode="clip")
