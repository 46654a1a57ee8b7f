"""The numbers that a family's response may take, and the family that would suit other ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..formula import count_rows


class Support(NamedTuple):
    """A set of numbers.

    Attributes:
        holds: says of each value whether it is in the set.
        inside, outside: words for the numbers that are in it, and for the others.
        remedy: what to do instead, given all the values and the family's name.
    """

    holds: Callable[[np.ndarray], np.ndarray]
    inside: str
    outside: str
    remedy: Callable[[np.ndarray, str], str]

    def check(
        self, what: str, values: np.ndarray, positions: np.ndarray | None, family: str
    ) -> None:
        """Raise if some values are outside. `what` names them, and `positions` their rows."""
        if (is_bad := ~self.holds(values)).any():
            raise ValueError(
                f"{what} is {self.outside} in {count_rows(is_bad, positions)}, such as "
                f'{values[is_bad][0]:g}, but family="{family}" needs {self.inside}. '
                f"{self.remedy(values, family)}"
            )


def _for_amounts(values: np.ndarray, family: str) -> str:
    if (values < 0).any():
        return 'Correct them, or use family="gaussian" or "student_t".'
    hurdle = "hurdle_lognormal" if family == "lognormal" else "hurdle_gamma"
    counts = ', or family="negative_binomial" if they are counts' * (not (values % 1).any())
    return (
        f'Use family="{hurdle}", which gives the zeros a probability{counts}. If a zero means less '
        "than some limit, give that limit, and mark it with cens()."
    )


def _for_shares(values: np.ndarray, family: str) -> str:
    if (values < 0).any() or (values > 1).any():
        return 'Divide percentages by 100, or use family="gamma" or "gaussian".'
    return (
        'For a share of a count, write k | trials(n) with family="beta_binomial" or "binomial". '
        "If a scale ends at 0 and 1, give those rows the last value that it can tell from its "
        "end, and mark them with cens()."
    )


POSITIVE = Support(
    holds=lambda y: y > 0,
    inside="numbers above zero",
    outside="zero or negative",
    remedy=_for_amounts,
)
NOT_NEGATIVE = Support(
    holds=lambda y: y >= 0, inside="numbers from zero up", outside="negative", remedy=_for_amounts
)
SHARES = Support(
    holds=lambda y: (y > 0) & (y < 1),
    inside="numbers strictly between 0 and 1",
    outside="0, 1 or beyond",
    remedy=_for_shares,
)
