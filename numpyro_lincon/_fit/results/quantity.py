"""Draws of one labelled quantity: a site, or the answer to a question."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.input import Axis, level_name
from ..._base.types import Shape
from ..._inference.diagnostics import Convergence, site_convergence
from .origin import Axes

CHUNK_ENTRIES = 2**21
"""Statistics take several copies of the draws in float64, so they take this many at a time."""


class Quantity(NamedTuple):
    """Some or all of the cells of a table, with their draws.

    Attributes:
        name: a cell is labelled `name[level, ...]`, or by its levels alone if this is empty.
        meaning: what the numbers are, for the axis of a plot.
        draws: of shape (chains, draws, cells), of which only the `picked` ones belong.
        axes: the table's axes. One that has no names counts its positions.
        cells: for each of the draws' cells, its position along each axis.
        numeric: the positions of the axes whose levels are values of a numeric column.
        walks: those of the axes along which a random walk runs, so that a plot is a curve.
        locations: the points of such a walk, for an axis that has no names.
        checks: R-hat and the ESS of each cell, if they are known already.
    """

    name: str
    meaning: str
    draws: np.ndarray
    axes: tuple[Axis, ...]
    cells: np.ndarray
    picked: np.ndarray
    numeric: tuple[int, ...] = ()
    walks: tuple[int, ...] = ()
    locations: np.ndarray | None = None
    checks: Convergence | None = None

    @property
    def positions(self) -> np.ndarray:
        return self.cells[self.picked]

    def level_names(self) -> list[list[str]]:
        return [
            _number_names(axis.levels) if i in self.numeric else list(map(level_name, axis.levels))
            for i, axis in enumerate(self.axes)
        ]

    def cell_names(self) -> list[str]:
        names = self.level_names()
        cells = self.positions.tolist()
        return [", ".join(axis[i] for axis, i in zip(names, cell, strict=True)) for cell in cells]

    def labels(self) -> list[str]:
        if not self.axes:
            return [self.name] * len(self.picked)
        return [f"{self.name}[{cell}]" if self.name else cell for cell in self.cell_names()]

    def levels(self) -> list[tuple[Hashable, ...]]:
        cells = self.positions.tolist()
        return [tuple(a.levels[i] for a, i in zip(self.axes, cell, strict=True)) for cell in cells]

    def chunks(self) -> Iterator[np.ndarray]:
        """The picked cells' draws in float64, a few cells at a time, with the chains joined."""
        count = math.prod(self.draws.shape[:2])
        width = max(CHUNK_ENTRIES // count, 1)
        for start in range(0, len(self.picked), width):
            yield (
                self.draws[..., self.picked[start : start + width]].reshape(count, -1).astype(float)
            )

    def moments(self, *masses: float) -> np.ndarray:
        """For each cell: its mean, its sd, and the two ends of a central interval of each mass."""
        ends = [(1 + sign * mass) / 2 for mass in masses for sign in (-1, 1)]
        with np.errstate(invalid="ignore"):
            parts = [
                np.column_stack([x.mean(0), x.std(0), *np.quantile(x, ends, 0)])
                for x in self.chunks()
            ]
        return np.concatenate([np.empty((0, 2 + len(ends))), *parts])

    def convergence(self) -> np.ndarray:
        """For each cell: its ESS, its tail ESS and its R-hat."""
        found = self.checks or site_convergence({"": self.draws})[""]
        return np.column_stack(
            [x.ravel()[self.picked] for x in (found.ess, found.tail_ess, found.r_hat)]
        )


def whole_table(
    name: str,
    meaning: str,
    draws: np.ndarray,
    axes: Axes,
    numeric: tuple[int, ...] = (),
    checks: Convergence | None = None,
) -> Quantity:
    """Every cell of `draws`, which has the shape (chains, draws, ...) and `axes` at its end."""
    shape = draws.shape[2:]
    size, padded = math.prod(shape), (None,) * (len(shape) - len(axes)) + tuple(axes)
    return Quantity(
        name=name,
        meaning=meaning,
        draws=draws.reshape(*draws.shape[:2], size),
        axes=tuple(a or Axis("", tuple(range(n))) for a, n in zip(padded, shape, strict=True)),
        cells=all_cells(shape),
        picked=np.arange(size),
        numeric=numeric,
        checks=checks,
    )


def all_cells(shape: Shape) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), math.prod(shape)).T


def _number_names(values: tuple[Hashable, ...]) -> list[str]:
    """The numbers with as few digits as tell them apart, but at least six."""
    for digits in range(6, 18):
        names = [format(value, f".{digits}g") for value in values]
        if len(set(names)) == len(set(values)):
            break
    return names


def joined(quantities: Sequence[Quantity], labels: Iterable[str]) -> Quantity:
    """Several quantities as one list, whose levels are these labels."""
    draws = np.concatenate([each.draws[..., each.picked] for each in quantities], -1)
    return whole_table("", "value", draws, (Axis("", tuple(labels)),))
