"""Summaries of numbers with frequency weights, which equal those of the repeated numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Sample(NamedTuple):
    """Values, and how many times each occurred. No weight is zero."""

    values: np.ndarray
    weights: np.ndarray

    def size(self) -> float:
        return float(self.weights.sum())

    def total(self) -> Any:
        return self.weights @ self.values

    def mean(self) -> Any:
        return self.total() / self.size()

    def variance(self, ddof: float = 0, about: Any = None) -> Any:
        deviations = self.values - (self.mean() if about is None else about)
        return self.weights @ deviations**2 / self._size_less(ddof)

    def quantile(self, probs: Any) -> Any:
        """R's default quantile, which is NumPy's too: a line between the nearest two values."""
        probs = np.asarray(probs, float)
        if not ((probs >= 0) & (probs <= 1)).all():
            raise ValueError(f"the probabilities of quantiles are from 0 to 1, but got {probs}")
        order = np.argsort(self.values)
        ends = np.cumsum(self.weights[order])
        # Rounding must not move a quantile off a value that many rows share.
        place = np.round(probs * (self._size_less(1) if len(order) > 1 else 0), 9)
        first = np.floor(place)
        lower, upper = (
            self.values[order].take(np.searchsorted(ends, x, "right"), mode="clip")
            for x in (first, first + 1)
        )
        found = np.where(place == first, lower, lower + (place - first) * (upper - lower))
        return found * np.nan if np.isnan(self.values).any() else found[()]

    def _size_less(self, count: float) -> float:
        if self.size() <= count + 1e-6:
            raise ValueError(
                f"it needs more than {count:g} row, but the rows count as {self.size():.3g} in "
                "all. Any `weights` must say how many times each row occurred"
            )
        return self.size() - count


def whole_number(name: str, value: Any, least: int, most: int = 10_000) -> int:
    """An option such as `df`, which arithmetic may have made a float."""
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not is_number or not least <= value <= most or value % 1:
        raise ValueError(
            f"`{name}` must be a whole number from {least} to {most:,} here, but got {value!s:.40}"
        )
    return int(value)
