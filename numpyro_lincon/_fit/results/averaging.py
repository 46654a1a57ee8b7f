"""Weighted sums over the rows of a design, draw by draw, in little memory and time.

A sum of a linear predictor needs only the sums of the design's columns. Any other function is
worked out in every row and draw, unless that is a great many. Then it is split into its tangent at
a central draw, which is linear, and a small remainder, which is summed over a sample of the rows.
The sample grows until the result matches the exact sums of some of the draws.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.types import Draws, SparseMatrix
from ..._regression import Design, LinearPredictor
from .formula_fit import DrawTile, FormulaFit

TILE_ENTRIES = 2**17
"""A tile of draws by rows this small stays in the processor's cache."""

QUICK, SLOW = 3e8, 2e10
"""So many evaluations of a mean take a few seconds, and several minutes."""

TOLERANCE = 0.02
"""The error that a sample of rows may leave, in posterior sds. The mean of 2,500 independent draws
has as much."""

NUM_PROBES = 16
"""That error is measured on this many draws."""

FIRST_SAMPLE = 64
"""The number of rows of each group that are tried first."""

RowFunction: TypeAlias = Callable[[np.ndarray, Draws, np.ndarray], np.ndarray]
"""From the linear predictor, the family's parameters and the rows' positions, an array of shape
(draws, rows, ...)."""


class WeightedRows(NamedTuple):
    """Rows that are to be summed within groups.

    Attributes:
        groups: for each row a number below `num_groups`, in increasing order.
        positions: where each stands among the rows that the question is about.
    """

    design: Design
    weights: np.ndarray
    groups: np.ndarray
    num_groups: int
    positions: np.ndarray

    def summing(self, factors: np.ndarray | float = 1.0) -> SparseMatrix:
        """The matrix that takes the groups' weighted sums of `factors` times a column."""
        starts = np.searchsorted(self.groups, np.arange(self.num_groups + 1))
        count = len(self.groups)
        entries = self.weights * factors, np.arange(count), starts
        return sp.csr_array(entries, shape=(self.num_groups, count))


RowSource: TypeAlias = Callable[[np.ndarray, np.ndarray], Iterable[WeightedRows]]
"""From the positions of some of a question's rows and their weights, what is to be summed for them.
It comes a few groups at a time."""


def weighted_sums(
    rng_key: Array,
    fit: FormulaFit,
    summand: LinearPredictor | RowFunction,
    source: RowSource,
    shares: np.ndarray,
    copies: int = 1,
) -> np.ndarray:
    """The sums in each group, of shape (draws, groups, ...).

    Args:
        rng_key: for the effects of the levels that were not fitted.
        shares: the weight of each of the question's rows. They sum to 1 in each group.
        copies: how many rows the `source` makes of each.
    """
    every = np.arange(len(shares))
    if isinstance(summand, LinearPredictor):
        parts = (_linear_sums(rng_key, fit, summand, rows) for rows in source(every, shares))
        return np.concatenate(list(parts), 1)
    chosen, weights, correction = every, shares, np.zeros(())
    can_save = len(shares) > 16 * FIRST_SAMPLE and fit.num_draws > 4 * NUM_PROBES
    if can_save and len(shares) * copies * fit.num_draws > QUICK:
        chosen, weights, correction = _sample_of_rows(rng_key, fit, summand, source, shares)
    if (evaluations := len(chosen) * copies * fit.num_draws) > SLOW:
        warnings.warn(
            f"This answer takes {evaluations:.0e} evaluations of the mean, which is minutes or "
            "more. Ask for fewer values or groups, or take fewer draws with `fit.thinned`.",
            stacklevel=6,
        )
    parts = (
        _exact_sums(fit, summand, rows, fit.tiles(rng_key, rows.design))
        for rows in source(chosen, weights)
    )
    return np.concatenate(list(parts), 1) + correction


def _linear_sums(
    rng_key: Array, fit: FormulaFit, predictor: LinearPredictor, rows: WeightedRows
) -> np.ndarray:
    first, tiles = _peeked(fit.tiles(rng_key, rows.design))
    summing = rows.summing()
    columns = _summed_columns(predictor, rows.design, first, summing)
    sums = np.concatenate([_product(predictor, tile, columns) for tile in tiles])
    sums += summing @ predictor.side.offset_in(rows.design)
    return sums.swapaxes(1, 2) if predictor.categories else sums[:, 0]


def _summed_columns(
    predictor: LinearPredictor, design: Design, tile: DrawTile, summing: SparseMatrix
) -> SparseMatrix:
    """Sums of the design's columns, with one column for each coefficient that `tile` has."""
    blocks = []
    for term in predictor.side.terms:
        layout = design.layout(term, predictor.centrings[term])
        blocks.append(sp.csr_array(summing @ layout.matrix(tile.coefficients[term].shape[-1])))
    return sp.hstack(blocks, "csr")


def _product(predictor: LinearPredictor, tile: DrawTile, columns: SparseMatrix) -> np.ndarray:
    """The coefficients times the columns, of shape (draws, categories or 1, sums)."""
    coefficients = np.concatenate([tile.coefficients[term] for term in predictor.side.terms], -1)
    found = coefficients.reshape(-1, columns.shape[1]) @ columns.T
    return found.reshape(tile.num_draws, -1, columns.shape[0])


def _exact_sums(
    fit: FormulaFit, function: RowFunction, rows: WeightedRows, tiles: Iterable[DrawTile]
) -> np.ndarray:
    found: list[Any] = []
    for tile in tiles:
        size, sums = TILE_ENTRIES // tile.num_draws // len(fit.response.levels or " ") + 1, None
        for start in range(0, len(rows.groups), size):
            part = slice(start, start + size)
            inputs = fit.model.by_row(tile.coefficients, tile.parameters, rows.design.take(part))
            values = _evaluated(function, *inputs, rows.positions[part])
            if sums is None:
                sums = np.zeros((tile.num_draws, rows.num_groups, *values.shape[2:]))
            weighted = values * rows.weights[part].reshape(-1, *[1] * (values.ndim - 2))
            (starts,) = np.nonzero(np.diff(rows.groups[part], prepend=-1))
            sums[:, rows.groups[part][starts]] += np.add.reduceat(weighted, starts, 1)
        found.append(sums)
    return np.concatenate(found)


def _evaluated(
    function: RowFunction, eta: np.ndarray, parameters: Draws, positions: np.ndarray
) -> np.ndarray:
    """A user's family computes in JAX, where a slope needs all the digits too."""
    with jax.enable_x64(True):
        return np.asarray(function(eta, parameters, positions), float)


def _sample_of_rows(
    rng_key: Array, fit: FormulaFit, function: RowFunction, source: RowSource, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Enough of the rows, their weights, and what is to be added to their sums in each draw.

    All the settings of an effect share one sample, so that their errors cancel in a difference,
    which may be known far better than either. Those between neighbours are checked too.
    """

    def expanded(chosen: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        parts = [_expanded(rng_key, fit, function, rows) for rows in source(chosen, weights)]
        return [np.concatenate(each, 1) for each in zip(*parts, strict=True)]

    every, probes = np.arange(len(shares)), _probes(fit)
    tangent, exact = expanded(every, shares)
    rounding = 1e-12 * abs(exact).max((0, 1)) + np.finfo(float).tiny
    allowed = TOLERANCE * _with_differences(exact).std(0) + rounding
    uniforms, size = np.random.default_rng(0).uniform(size=len(shares)), FIRST_SAMPLE
    while np.isfinite(tangent).all() and np.isfinite(allowed).all():
        chances = np.minimum(size * shares, 1)
        (chosen,) = np.nonzero(uniforms < chances)
        if len(chosen) > len(shares) / 2 or size > len(shares):
            break
        weights = shares[chosen] / chances[chosen]
        own_tangent, own_exact = expanded(chosen, weights)
        correction = tangent - own_tangent
        errors = _with_differences(own_exact + correction[probes] - exact) / allowed
        excess = (errors**2).mean(0).max()
        if excess <= 1:
            return chosen, weights, correction
        size *= np.clip(excess, 2, 16)
    return every, shares, np.zeros(())


def _with_differences(sums: np.ndarray) -> np.ndarray:
    return np.concatenate([sums, np.diff(sums, axis=1)], 1)


def _probes(fit: FormulaFit) -> np.ndarray:
    return np.linspace(0, fit.num_draws - 1, NUM_PROBES).astype(int)


def _expanded(
    rng_key: Array, fit: FormulaFit, function: RowFunction, rows: WeightedRows
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the function's tangent in all the draws, and its exact sums in the probes."""
    first, tiles = _peeked(fit.tiles(rng_key, rows.design))
    tangent, probes = _tangent(fit, function, rows, first.mean()), _probes(fit)
    sums, probed = [], []
    for tile in tiles:
        sums.append(tangent(tile))
        probed.append(tile.take(np.isin(tile.positions, probes)))
    return np.concatenate(sums), _exact_sums(fit, function, rows, [DrawTile.joined(probed)])


def _tangent(
    fit: FormulaFit, function: RowFunction, rows: WeightedRows, centre: DrawTile
) -> Callable[[DrawTile], np.ndarray]:
    """The sums to first order in the coefficients, about those of one draw."""
    model, count = fit.model, len(rows.groups)
    eta, parameters = model.by_row(centre.coefficients, centre.parameters, rows.design)
    level = _evaluated(function, eta, parameters, rows.positions)
    gradients = []
    for name, predictor in model.predictors.items():
        linear = parameters[f"{name}_linear"] if name else eta
        step = 1e-6 * (1 + abs(linear).max())
        for category, direction in enumerate(np.eye(math.prod(predictor.categories_shape))):
            moved = linear + step * direction
            changed = parameters | model.from_linear(name, moved) if name else parameters
            values = _evaluated(function, eta if name else moved, changed, rows.positions)
            slopes = (values - level) / step
            summing = sp.vstack([rows.summing(x) for x in slopes.reshape(count, -1).T], "csr")
            columns = _summed_columns(predictor, rows.design, centre, summing)
            gradients.append((predictor, category, columns))
    totals = rows.summing() @ level.reshape(count, -1)

    def linear_part(tile: DrawTile) -> np.ndarray:
        flat = sum(_product(predictor, tile, x)[:, k] for predictor, k, x in gradients)
        return np.reshape(flat, (tile.num_draws, -1, rows.num_groups)).swapaxes(1, 2)

    constant = totals - linear_part(centre)
    return lambda tile: (constant + linear_part(tile)).reshape(tile.num_draws, -1, *level.shape[2:])


def _peeked(tiles: Iterator[DrawTile]) -> tuple[DrawTile, Iterator[DrawTile]]:
    """The first of the tiles, and all of them."""
    first = next(tiles)
    return first, chain([first], tiles)
