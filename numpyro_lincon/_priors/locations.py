"""The times of a walk's points, as a user gives them."""

from __future__ import annotations

import numpy as np

from .._base.arrays import is_concrete
from .._base.input import as_real
from .._base.types import Numeric

ROUNDING_OF_TIMES = 4
"""Gaps that differ by no more than this many eps of the largest time are even."""


def gaps_between(locations: Numeric, size: int, added: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The gaps between `size` points, or None if they are even, and those to `added` more.

    Both are in units of the mean gap of the first `size`.
    """
    if locations is None:
        return None, np.ones(added)
    if not is_concrete(locations):
        raise TypeError(
            "`locations` is traced, but it decides the walk's constraint and scaling. Pass a NumPy "
            "array that the model closes over."
        )
    times = np.asarray(as_real("locations", locations))
    if times.shape not in ((size,), (size + added,)):
        wanted = f"{size} fitted times and then {added} new" if added else f"{size} times"
        raise ValueError(
            f"`locations` has shape {times.shape}, but must hold {wanted}. Give each time once; "
            "np.unique(times, return_inverse=True) gives them and each row's index."
        )
    rounding = ROUNDING_OF_TIMES * np.finfo(times.dtype).eps * np.abs(times).max()
    gaps = np.diff(times.astype(float))
    if (gaps <= 0).any():
        index = int(np.argmax(gaps <= 0)) + 1
        raise ValueError(
            f"`locations` must increase, but {times[index]} at index {index} follows "
            f"{times[index - 1]}. Sort them, and give each time once."
        )
    old, new = np.split(gaps, [size - 1])
    # Times far from zero in float32 are rounded coarsely, which must not hide uneven gaps.
    is_even = np.ptp(old) <= min(rounding, 0.01 * old.mean())
    if len(new) < added and not is_even:
        raise ValueError(
            f"lc.extend asks for {added} more points, but `locations` are unevenly spaced and hold "
            f"no time for them. Append the new times to `locations`, and keep `size` at {size}."
        )
    return None if is_even else old / old.mean(), new / old.mean() if len(new) else np.ones(added)
