"""Weighted means over the rows of a design, draw by draw, in little memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from ..._base.input import Axis
from ..._base.types import Draws, Model, Numeric
from ..._regression import (
    AllSides,
    Coefficients,
    CompleteRows,
    Design,
    Response,
    Specification,
    held_values,
    regression_in,
    specification_of,
)

TILE_DRAWS, TILE_ENTRIES = 128, 2**17
"""A tile of draws by rows this small stays in the processor's cache."""

BLOCK_ENTRIES = 2**23
"""The most coefficients that are held at once. New groups can make far more than a fit has."""

RowValues: TypeAlias = Callable[[np.ndarray, Draws], np.ndarray]
"""From the linear predictor and the family's parameters, an array of shape (draws, rows, ...)."""


class DrawTile(NamedTuple):
    """A few draws of a regression in float64, and where they stand among all the draws."""

    positions: slice
    coefficients: Coefficients
    parameters: Draws


class FormulaFit(NamedTuple):
    """The posterior of a `Regression`, and the rows that it was fitted to.

    Attributes:
        draws: along one axis, with the values that handlers hold.
        held: the names of those.
        weights: how many times each row occurred.
    """

    model: Specification
    draws: Draws
    held: set[str]
    num_chains: int
    rows: CompleteRows
    response: Response
    weights: np.ndarray

    @classmethod
    def of(cls, model: Model, draws: Draws, num_chains: int, given: dict[str, Any]) -> FormulaFit:
        """Join a regression, under any handlers, to its draws and the arguments `given` by name."""
        regression, held = regression_in(model), held_values(model, draws)
        assert regression
        found = specification_of(regression)
        y = held.pop(found.response.label, [given.get("y")])[0]
        rows, response, weights = found.rows_of(given.get("new_data"), y)
        return cls(
            model=found,
            draws=draws | held,
            held=set(held),
            num_chains=num_chains,
            rows=rows,
            response=response,
            weights=weights,
        )

    def foreign_terms(self) -> list[str]:
        """The terms whose stored draws this model does not give back from the sampler's sites."""
        found = []

        def compare(name: str, value: Numeric, axes: list[Axis]) -> None:
            if name in self.draws and name not in self.held:
                stored = self.draws[name][:TILE_DRAWS]
                allowed = 0.05 * stored.std(0).max() + 1e-4 * abs(stored).max()
                found.extend([name] * bool(abs(value - stored[0]).max() > allowed))

        self.model.report({name: x[0].astype(float) for name, x in self.draws.items()}, compare)
        return found

    @property
    def side(self) -> AllSides:
        return self.model.sides

    @property
    def num_draws(self) -> int:
        return len(next(iter(self.draws.values())))

    @property
    def cases(self) -> np.ndarray:
        """How many observations each row stands for, so that no answer depends on the grouping."""
        trials = self.response.trials
        return self.weights if trials is None else self.weights * np.asarray(trials)

    def tiles(self, rng_key: Array, design: Design) -> Iterator[DrawTile]:
        """The draws, a few at a time. A new group has one effect in each, whatever the row."""
        new = sum(count * term.size // term.shape[0] for term, count in design.new_groups.items())
        entries = sum(x[0].size for x in self.draws.values()) + new * len(
            self.response.levels or " "
        )
        size = max(BLOCK_ENTRIES // entries, 1)
        for first in range(0, self.num_draws, size):
            count = min(size, self.num_draws - first)
            draws = {name: x[first : first + size].astype(float) for name, x in self.draws.items()}
            changes, parameters = self.model.report(draws, partial(self._change, draws), (count,))
            keys = jax.random.split(jax.random.fold_in(rng_key, first), count) if new else None
            found = self.model.coefficients(draws, design, changes, keys)
            # What the constraints pin, or no site moves, has no axis of draws yet.
            shape = (count, *self.model.predictor.categories_shape)
            found = {t: np.broadcast_to(x, (*shape, x.shape[-1])) for t, x in found.items()}
            for start in range(0, count, TILE_DRAWS):
                tile = slice(start, min(start + TILE_DRAWS, count))
                yield DrawTile(
                    positions=slice(first + tile.start, first + tile.stop),
                    coefficients={term: x[tile] for term, x in found.items()},
                    parameters={name: x[tile] for name, x in parameters.items()},
                )

    def _change(self, draws: Draws, name: str, value: Numeric, axes: list[Axis]) -> Numeric | None:
        return draws[name] - value if name in self.held else None


def weighted_means(
    rng_key: Array,
    fit: FormulaFit,
    values: RowValues,
    design: Design,
    weights: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """The mean of `values` in each group of rows, of shape (draws, groups, ...).

    Args:
        rng_key: for the effects of the levels that were not fitted.
        groups: for each row, a number from 0, with no gaps.
    """
    order, totals = np.argsort(groups, kind="stable"), np.bincount(groups, weights)
    shares, groups = (weights / totals[groups])[order], groups[order]
    size = TILE_ENTRIES // TILE_DRAWS // len(fit.response.levels or " ") + 1
    chunks = []
    for start in range(0, len(order), size):
        rows = slice(start, start + size)
        present, starts = np.unique(groups[rows], return_index=True)
        chunks.append((design.take(order[rows]), shares[rows], starts, present))
    means = None
    for tile in fit.tiles(rng_key, design):
        for part, share, starts, present in chunks:
            found = values(*fit.model.by_row(tile.coefficients, tile.parameters, part))
            if means is None:
                means = np.zeros((fit.num_draws, len(totals), *found.shape[2:]))
            weighted = found * share.reshape(-1, *[1] * (found.ndim - 2))
            means[tile.positions, present[0] : present[-1] + 1] += np.add.reduceat(
                weighted, starts, 1
            )
    assert means is not None
    return means
