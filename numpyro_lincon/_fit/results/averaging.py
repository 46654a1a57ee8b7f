"""Weighted means over the rows of a design, draw by draw, in little memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from ..._base.types import Draws
from ..._regression import Coefficients, CompleteRows, Design, Predictor, Response, Structure

TILE_DRAWS, TILE_ENTRIES = 128, 2**17
"""A tile of draws by rows this small stays in the processor's cache."""

BLOCK_ENTRIES = 2**23
"""The most coefficients that are held at once. New groups can make far more than a fit has."""

RowValues: TypeAlias = Callable[[Coefficients, Draws, Design], np.ndarray]
"""Gives an array of shape (draws, rows, ...)."""


class FormulaFit(NamedTuple):
    """The posterior of a `Regression`, and the rows that it was fitted to.

    Attributes:
        draws: along one axis.
        weights: how many times each row occurred.
    """

    predictor: Predictor
    draws: Draws
    num_chains: int
    rows: CompleteRows
    response: Response
    weights: np.ndarray

    @classmethod
    def of(
        cls, predictor: Predictor, draws: Draws, num_chains: int, given: dict[str, Any]
    ) -> FormulaFit:
        """`given` are the arguments with which the model was fitted, by name."""
        structure, data = predictor.structure, given.get("new_data")
        rows, response, weights = structure.rows, structure.response, structure.weights
        if data is not None:
            rows = structure.read(data)
            response, weights = structure.unobserved(data, len(rows)), np.ones(len(rows))
        if given.get("y") is not None:
            response = response.replaced(given["y"], len(rows))
        return cls(predictor, draws, num_chains, rows, response, weights)

    def foreign_terms(self) -> list[str]:
        """The terms whose stored draws this model does not give back from the sampler's sites."""
        own, found = {site.name for site in self.predictor.sites}, []
        first = {name: x[0].astype(float) for name, x in self.draws.items()}
        for term, flat in self.predictor.reported(first).items():
            if term.label in self.draws and term.label not in own:
                stored = self.draws[term.label][:TILE_DRAWS]
                allowed = 0.05 * stored.std(0).max() + 1e-4 * abs(stored).max()
                if abs(np.transpose(flat).ravel() - stored[0].ravel()).max() > allowed:
                    found.append(term.label)
        return found

    @property
    def structure(self) -> Structure:
        return self.predictor.structure

    @property
    def num_draws(self) -> int:
        return len(next(iter(self.draws.values())))

    @property
    def cases(self) -> np.ndarray:
        """How many observations each row stands for, so that no answer depends on the grouping."""
        trials = self.response.trials
        return self.weights if trials is None else self.weights * np.asarray(trials)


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
    for tile, coefficients, draws in _tiles(rng_key, fit, design):
        for part, share, starts, present in chunks:
            found = values(coefficients, draws, part)
            if means is None:
                means = np.zeros((fit.num_draws, len(totals), *found.shape[2:]))
            weighted = found * share.reshape(-1, *[1] * (found.ndim - 2))
            means[tile, present[0] : present[-1] + 1] += np.add.reduceat(weighted, starts, 1)
    assert means is not None
    return means


def _tiles(
    rng_key: Array, fit: FormulaFit, design: Design
) -> Iterator[tuple[slice, Coefficients, Draws]]:
    """A few draws at a time in float64. A new group has one effect in each, whatever the row."""
    new = sum(count * term.size // term.shape[0] for term, count in design.new_groups.items())
    entries = sum(x[0].size for x in fit.draws.values()) + new * len(fit.response.levels or " ")
    size = max(BLOCK_ENTRIES // entries, 1)
    for first in range(0, fit.num_draws, size):
        draws = {name: x[first : first + size].astype(float) for name, x in fit.draws.items()}
        key = jax.random.fold_in(rng_key, first) if new else rng_key
        block = {
            t: np.asarray(x) for t, x in fit.predictor.coefficients(key, draws, design).items()
        }
        count = min(size, fit.num_draws - first)
        for start in range(0, count, TILE_DRAWS):
            tile = slice(start, min(start + TILE_DRAWS, count))
            yield (
                slice(first + tile.start, first + tile.stop),
                {term: x[tile] for term, x in block.items()},
                {name: x[tile] for name, x in draws.items()},
            )
