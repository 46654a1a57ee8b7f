"""A picture of the observed responses beside those that the fitted model replicates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._base.input import level_name
from ..._base.tracing import in_64_bits
from ..._base.types import Draws
from ..._priors.distributions import with_exact_draws
from ..._regression import Response
from .canvas import finish, legend, name_ticks, panel_for
from .formula_fit import DrawTile, FormulaFit

MOST_BINS = 30

REACH = 0.002
"""The bins leave out this share of the replicates at either end, which may be very far away."""


LARGE_COUNT = 1e7
"""Replicates of a larger response may not fit in 32 bits."""

MOST_DRAWN = 50_000
"""If a table's rows occurred more often than this in all, one draw stands for several."""


class Frequencies(NamedTuple):
    """How often each value occurs in the data, and along the first axis in each replicate.

    Attributes:
        is_too_wide: whether the replicates vary more than data would, as they have fewer draws.
        has_zeros_apart: whether the first bin holds the zeros and nothing else.
        is_censored: whether the replicates were censored as the data were.
    """

    observed: np.ndarray
    replicated: np.ndarray
    edges: np.ndarray
    labels: Sequence[str] | None = None
    is_too_wide: bool = False
    has_zeros_apart: bool = False
    is_censored: bool = False


def by_category(
    observed: np.ndarray, replicated: np.ndarray, weights: np.ndarray, labels: Sequence[str]
) -> Frequencies:
    """For rows that are the code of a category, or a count of each."""

    def totals(x: np.ndarray) -> np.ndarray:
        return weights @ x if x.ndim > 1 else np.bincount(x.astype(int), weights, len(labels))

    edges = np.arange(len(labels) + 1) - 0.5
    return Frequencies(totals(observed), np.array(list(map(totals, replicated))), edges, labels)


def by_bin(observed: np.ndarray, replicated: np.ndarray, weights: np.ndarray) -> Frequencies:
    observed, replicated = observed.astype(float), replicated.astype(float)
    finite = replicated[np.isfinite(replicated)]
    least, most = observed.min(), observed.max()
    low, high = np.quantile(finite, [REACH, 1 - REACH]) if finite.size else (least, most)
    # However wild the replicates are, the data keep a third of the picture.
    spread = (most - least) or np.inf
    low, high = np.clip(low, least - spread, least), np.clip(high, most, most + spread)
    count = int(np.clip(2 * np.sqrt(observed.size), 8, MOST_BINS))
    # In a wider bin, too many zeros or too few would be hidden among the small values.
    has_zeros = least == 0 < most and (finite >= 0).all()
    if (observed % 1 == 0).all() and (finite % 1 == 0).all():
        low, high = np.floor(low), np.ceil(high)
        width = np.ceil((high - low + 1) / MOST_BINS)
        has_zeros = has_zeros and width > 1
        low = 1 - width if has_zeros else low
        edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    else:
        edges = np.histogram_bin_edges([low, high], count)
        if has_zeros:
            edges = np.concatenate([[-edges[1], np.finfo(float).tiny], edges[1:]])
    each = np.broadcast_to(
        weights.reshape(weights.shape + (1,) * (observed.ndim - weights.ndim)), observed.shape
    )

    def totals(x: np.ndarray) -> np.ndarray:
        return np.histogram(x, edges, weights=each.astype(float))[0]

    counts = np.array(list(map(totals, replicated)))
    return Frequencies(totals(observed), counts, edges, has_zeros_apart=bool(has_zeros))


def censored(
    rng: np.random.Generator, replicated: np.ndarray, response: Response, weights: np.ndarray
) -> np.ndarray:
    """The replicates as they would have been recorded, with each cut off at its row's limits."""
    for side in (-1, 1):
        values, is_censored = side * np.asarray(response.values), response.censoring == side
        if is_censored.any():
            limits = _upper_limits(rng.uniform(size=replicated.shape), values, is_censored, weights)
            replicated = side * np.minimum(side * replicated, limits)
    return replicated


def _upper_limits(
    uniforms: np.ndarray, values: np.ndarray, is_censored: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The limit of each row in each replicate.

    A censored row has its own. Of any other, only that the limit was not below its value is known.
    So it draws one from the Kaplan-Meier estimate of the limits' law, given that. If all rows share
    one limit, as at the end of a study, that is what each draws.
    """
    limits, which = np.unique(values[is_censored], return_inverse=True)
    stopped = np.bincount(which, weights[is_censored])
    passed = np.searchsorted(limits, values)
    beyond = np.bincount(passed, weights, len(limits) + 1)[::-1].cumsum()[::-1][1:]
    survival = np.cumprod(beyond / (beyond + stopped))
    drawn = np.searchsorted(-survival, -uniforms * np.append(1, survival)[passed])
    return np.where(is_censored, values, np.append(limits, np.inf)[drawn])


def of_formula(rng_key: Array, fit: FormulaFit) -> Frequencies:
    """Replicate a regression's response. A row is drawn as often as it occurred."""
    response = fit.response
    most = max(MOST_DRAWN // len(fit.rows), 1) if fit.weights.sum() > MOST_DRAWN else np.inf
    counts = np.ceil(np.minimum(fit.weights, most)).astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    weights, response = fit.weights[rows] / counts[rows], response.take(rows)
    design, observed = fit.side.design(fit.rows).take(rows), np.asarray(response.values)

    @jax.jit
    def draw(number: int, linear: Array, parameters: Draws) -> Array:
        law = with_exact_draws(fit.model.family.law(linear, parameters, response))
        return law.sample(jax.random.fold_in(rng_key, number))

    def replicates(tile: DrawTile) -> Iterator[np.ndarray]:
        for number, coefficients, parameters in map(tile.take, range(tile.num_draws)):
            yield np.asarray(draw(number, *fit.model.by_row(coefficients, parameters, design)))

    with in_64_bits() if observed.max() > LARGE_COUNT else nullcontext():
        replicated = np.array([x for tile in fit.tiles(rng_key, design) for x in replicates(tile)])
    if response.censoring is not None:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(rng_key)))
        replicated = censored(rng, replicated, response, weights)
    if not response.levels:
        found = by_bin(observed, replicated, weights)
    else:
        if response.numbers is not None:
            position = np.argsort(response.numbers)
            observed, replicated = (
                position[np.searchsorted(response.numbers, x, sorter=position)]
                for x in (observed, replicated)
            )
        found = by_category(observed, replicated, weights, list(map(level_name, response.levels)))
    return found._replace(
        is_too_wide=bool(weights.max() > 1), is_censored=response.censoring is not None
    )


def plot_frequencies(found: Frequencies, name: str, prob: float, converged: bool, ax: Any) -> Any:
    panel = panel_for(ax, 7, 4)
    centres, widths = (found.edges[1:] + found.edges[:-1]) / 2, np.diff(found.edges)
    centres[0] -= found.has_zeros_apart * widths[0] / 2
    bars = panel.bar(centres, found.observed, 0.92 * widths, color="0.8")
    ends = np.quantile(found.replicated, [(1 - prob) / 2, (1 + prob) / 2], 0)
    lines = panel.vlines(centres, *ends, color="C0", linewidth=1.2)
    (points,) = panel.plot(centres, found.replicated.mean(0), "o", color="C0", markersize=3.5)
    if found.labels is not None:
        name = name_ticks(panel, "x", found.labels, name)
    else:
        panel.locator_params("x", nbins=5, integer=bool((widths == 1).all()))
    panel.set_ylim(0, 1.05 * max(found.observed.max(), ends.max()))
    handles = {
        "observed": bars[-1],
        "replicated" + ", then censored" * found.is_censored: (lines, points),
    }
    if found.has_zeros_apart:
        bars[0].set_facecolor("wheat")
        handles["observed zeros"] = bars[0]
    legend(panel, list(handles.values()), list(handles))
    note = f"replicates' mean, with {100 * prob:g}% intervals"
    note += " that are too wide for so many observations" * found.is_too_wide
    return finish(panel, name, "number of observations", note, converged)
