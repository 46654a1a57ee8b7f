"""What the chains learn at the end of each window of warm-up.

One fit runs these steps on the host with NumPy, and a batch runs the same ones traced.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import array_module
from ..._base.types import Numeric, PyTree
from ..coordinates import Coordinates, Latents, Refit, Target
from .metric import (
    Metric,
    Spread,
    diagonal_metrics,
    estimate_diagonal,
    estimate_low_rank,
    estimate_separately,
)
from .schedule import Update
from .transition import StepSize, step_size_from

FIRST_LOG_STEP = -2.0

CENTRE_DRAWS = 16
"""How many draws of each chain give the mean at which curvature is measured."""

LOST, LOST_PER_DIMENSION = 50.0, 3.0
"""A chain is lost if its mean potential exceeds the best chain's by this much, and this much more
for each dimension. To matter then, its region would have to be 20 times as wide every way."""

ESTIMATES = {
    Update.OWN_DIAGONAL: estimate_separately,
    Update.DIAGONAL: estimate_diagonal,
    Update.LOW_RANK: estimate_low_rank,
}


class Chains(NamedTuple):
    """The chains between runs. All but `coordinates` have the chains on a first axis."""

    positions: Numeric
    step_size: StepSize
    metric: Metric
    coordinates: Coordinates
    state: Numeric = None


def first_chains(refit: Refit) -> Chains:
    xp, positions = array_module(refit.positions), refit.positions
    return Chains(
        positions=positions,
        step_size=step_size_from(xp.full(len(positions), FIRST_LOG_STEP, positions.dtype)),
        metric=diagonal_metrics(xp.broadcast_to(refit.spread, positions.shape)),
        coordinates=refit.coordinates,
    )


def regroup(
    chains: Chains, spread: Spread, potentials: Numeric, update: Numeric
) -> tuple[Chains, Spread]:
    """Begin a fresh adaptation, after putting the best chain in the place of any that is lost.

    So no lost chain sets the metric or the coordinates for the rest. In the first windows, where
    each has a metric of its own, all are left to find their way.
    """
    xp, length = array_module(chains.positions), spread.length
    draw = xp.arange(potentials.shape[1])
    is_late = (draw >= length // 2) & (draw < length)
    mean = xp.where(is_late, potentials, 0).sum(1) / xp.maximum(is_late.sum(), 1)
    has_moved = ((spread.positions != spread.positions[:, :1]).any(2) & is_late).any(1)
    mean = xp.where(has_moved & xp.isfinite(mean), mean, np.inf)
    is_lost = mean > mean.min() + LOST + LOST_PER_DIMENSION * chains.positions.shape[1]
    source = xp.where(
        is_lost & (update != Update.OWN_DIAGONAL), mean.argmin(), xp.arange(len(mean))
    )
    own, rows = chains._replace(coordinates=None), spread[:2]  # type: ignore[arg-type]
    own, rows = jax.tree.map(lambda x: x[source], (own, rows))
    # Chains that share a metric also share a step size.
    log_step = own.step_size.average
    is_apart = (update == Update.OWN_DIAGONAL) | (update == Update.COORDINATES)
    step_size = step_size_from(xp.where(is_apart, log_step, log_step.mean()))
    return own._replace(step_size=step_size, coordinates=chains.coordinates), Spread(
        rows[0], rows[1], length
    )


def latents_to_refit(
    chains: Chains, spread: Spread, locate: Callable[[Numeric], Latents]
) -> tuple[Latents, Latents]:
    """The mean latents over the second half of a window, and each chain's own."""
    xp, (count, size) = array_module(chains.positions), chains.positions.shape
    recent = spread.length - 1 - xp.arange(CENTRE_DRAWS) * spread.length // (2 * CENTRE_DRAWS)
    points = spread.positions[:, recent].reshape(-1, size)
    latents = locate(xp.concatenate([chains.positions, points]))
    centre = jax.tree.map(lambda x: x[count:].mean(0), latents)
    return centre, jax.tree.map(lambda x: x[:count], latents)


def in_new_coordinates(chains: Chains, refit: Refit, target: Target) -> Chains:
    """The chains after a refit, where fitted entries have scales near 1. A failure is ignored."""
    xp = array_module(chains.positions)
    moved: PyTree = chains._replace(
        positions=refit.positions,
        metric=diagonal_metrics(xp.where(target.is_fitted, 1, chains.metric.scale)),
        coordinates=refit.coordinates,
    )
    return jax.tree.map(lambda new, old: xp.where(refit.is_finite, new, old), moved, chains)
