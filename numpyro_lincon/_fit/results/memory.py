"""Refuse a result that cannot fit in memory, before any of it is computed."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

SHARE = 0.75
"""The most of the memory that a result may take. Computing it takes little more."""

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def total_memory() -> float:
    """The bytes of memory of this machine, or of the container if it has less.

    On Windows it is infinite. That system refuses an array that is too large, and ends no process.
    """
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(bytes_per_draw: float, num_draws: int, what: str, other_remedy: str) -> None:
    """Raise if `what` would take too much memory, and say how many draws would fit."""
    total = total_memory()
    if bytes_per_draw * num_draws <= SHARE * total:
        return
    most = int(SHARE * total / bytes_per_draw)
    rounded = most - most % 10 ** (len(str(most)) - 1)
    raise ValueError(
        f"{what} would take {bytes_per_draw * num_draws / 1e9:.3g} GB for {num_draws:,} draws, "
        f"and this machine has room for {SHARE * total / 1e9:.3g} GB. Take fewer draws, as with "
        f"`fit.thinned({rounded})`, or {other_remedy}."
    )
