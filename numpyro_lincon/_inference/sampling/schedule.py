"""The windows of warm-up, and what each one ends by updating."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

MAX_TREE_DEPTH = 10
"""NumPyro's and Stan's default."""


class Update(IntEnum):
    NOTHING = 0
    STEP_SIZE = 1
    DIAGONAL = 2
    LOW_RANK = 3
    COORDINATES = 4
    OWN_DIAGONAL = 5
    SEARCH = 6


class Window(NamedTuple):
    length: int
    max_depth: int
    update: Update


# Lengths are shares of the whole. Early trees are cut short, because the metric is still poor and
# a few more draws improve it faster than longer trajectories would. The coordinates are measured
# twice more after the start, since the chains may not have reached the signals the first time.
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
