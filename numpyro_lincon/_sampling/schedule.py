"""The windows of warm-up, and what each one ends by updating."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._arrays import array_module
from .._types import Numeric
from .metric import (
    Metric,
    diagonal_metrics,
    estimate_diagonal,
    estimate_low_rank,
    estimate_separately,
)
from .target import Target
from .transition import Chain, step_size_from


class Update(IntEnum):
    NOTHING = 0
    STEP_SIZE = 1
    DIAGONAL = 2
    LOW_RANK = 3
    COORDINATES = 4
    OWN_DIAGONAL = 5


class Window(NamedTuple):
    length: int
    max_depth: int
    update: Update


# Lengths are shares of the whole. Early trees are cut short, because the metric is still poor and
# a few more draws improve it faster than longer trajectories would. The coordinates are measured
# twice, since chains in plain coordinates may not have reached the signals.
_FULL = (
    Window(1, 5, Update.OWN_DIAGONAL),
    Window(1, 5, Update.OWN_DIAGONAL),
    Window(2, 6, Update.COORDINATES),
    Window(1, 6, Update.DIAGONAL),
    Window(2, 6, Update.COORDINATES),
    Window(1, 6, Update.DIAGONAL),
    Window(2, 7, Update.LOW_RANK),
    Window(4, 8, Update.LOW_RANK),
    Window(6, 8, Update.LOW_RANK),
    Window(3, 30, Update.STEP_SIZE),
)
_SHORT = (
    Window(1, 6, Update.OWN_DIAGONAL),
    Window(1, 8, Update.COORDINATES),
    Window(1, 8, Update.DIAGONAL),
    Window(1, 30, Update.DIAGONAL),
    Window(1, 30, Update.STEP_SIZE),
)
_SHORTEST = (Window(1, 30, Update.STEP_SIZE),)

SHORTEST_WINDOW = 8
"""Fewer draws than this settle neither a step size nor a scale."""


def warm_up_windows(num_warmup: int, max_depth: int, fits_coordinates: bool) -> list[Window]:
    """Windows whose lengths add up to `num_warmup`."""
    if not num_warmup:
        return []
    fitting = (
        p for p in (_FULL, _SHORT) if sum(w.length for w in p) * SHORTEST_WINDOW <= num_warmup
    )
    plan = next(fitting, _SHORTEST)
    shares = np.cumsum([0, *(window.length for window in plan)])
    lengths = np.diff(num_warmup * shares // shares[-1]).tolist()
    plain = {} if fits_coordinates else {Update.COORDINATES: Update.DIAGONAL}
    return [
        Window(length, min(window.max_depth, max_depth), plain.get(window.update, window.update))
        for length, window in zip(lengths, plan, strict=True)
    ]


ESTIMATES = {
    Update.OWN_DIAGONAL: estimate_separately,
    Update.DIAGONAL: estimate_diagonal,
    Update.LOW_RANK: estimate_low_rank,
}


def restart(chains: Chain, update: Numeric) -> Chain:
    """The chains with a fresh adaptation. Those that share a metric also share a step size."""
    own = chains.step_size.average
    is_apart = (update == Update.OWN_DIAGONAL) | (update == Update.COORDINATES)
    return chains._replace(
        step_size=step_size_from(array_module(own).where(is_apart, own, own.mean()))
    )


def move(chains: Chain, positions: Numeric, metric: Metric, target: Target) -> tuple[Chain, Metric]:
    """The chains and the metric in new coordinates, where a fitted entry has a scale near 1."""
    scale = array_module(metric.scale).where(target.is_fitted, 1, metric.scale)
    moved = chains._replace(position=positions, energy=chains.energy + np.inf)
    return moved, diagonal_metrics(scale)
