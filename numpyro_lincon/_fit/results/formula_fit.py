"""A regression with its draws, which it hands out a few at a time as coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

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

TILE_DRAWS = 128
"""So many draws are worked on at a time."""

BLOCK_ENTRIES = 2**23
"""The most coefficients that are held at once. New groups can make far more than a fit has."""


class DrawTile(NamedTuple):
    """A few draws of a regression in float64, and where they stand among all the draws."""

    positions: np.ndarray
    coefficients: Coefficients
    parameters: Draws

    @property
    def num_draws(self) -> int:
        return len(self.positions)

    def take(self, draws: Any) -> DrawTile:
        return _combined([self], lambda x: x[0][draws])

    def mean(self) -> DrawTile:
        """One draw that lies at the centre of these."""
        return _combined([self], lambda x: x[0].mean(0, keepdims=True))

    @staticmethod
    def joined(tiles: Sequence[DrawTile]) -> DrawTile:
        return _combined(tiles, np.concatenate)


def _combined(tiles: Sequence[DrawTile], combine: Callable[[list[Any]], np.ndarray]) -> DrawTile:
    """The tile of which each array is `combine` of those in `tiles`."""
    first = tiles[0]
    return DrawTile(
        positions=combine([tile.positions for tile in tiles]),
        coefficients={t: combine([x.coefficients[t] for x in tiles]) for t in first.coefficients},
        parameters={
            name: combine([x.parameters[name] for x in tiles]) for name in first.parameters
        },
    )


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
            if self.held:
                changes, parameters = self.model.report(
                    draws, partial(self._change, draws), (count,)
                )
            else:
                changes, parameters = {}, self.model.parameters_of(draws, (count,))
            keys = jax.random.split(jax.random.fold_in(rng_key, first), count) if new else None
            found = self.model.coefficients(draws, design, changes, keys)
            # What the constraints pin, or no site moves, has no axis of draws yet.
            shape = (count, *self.model.predictor.categories_shape)
            found = {t: np.broadcast_to(x, (*shape, x.shape[-1])) for t, x in found.items()}
            block = DrawTile(first + np.arange(count), coefficients=found, parameters=parameters)
            for start in range(0, count, TILE_DRAWS):
                yield block.take(slice(start, start + TILE_DRAWS))

    def _change(self, draws: Draws, name: str, value: Numeric, axes: list[Axis]) -> Numeric | None:
        return draws[name] - value if name in self.held else None
