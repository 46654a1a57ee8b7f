"""Find how far to move a column in each row, for a difference that is as good as a derivative."""

from __future__ import annotations

import numpy as np

from ..._regression import AllSides, Column, CompleteRows

FIRST_STEP, ONE_SIDED_STEP = 1e-4, 1e-6
"""A step starts at this share of the column's spread. At an end of its range it must be smaller."""

SHRINKAGE = 16
"""Each round divides a step by this."""

TOLERANCE, LAST_TOLERANCE = 1e-5, 1e-2
"""A step will do if the next one changes no difference quotient by more than this share. The second
is for a step that float64 cannot make smaller."""


def neighbours(sides: AllSides, rows: CompleteRows, name: str) -> np.ndarray:
    """For each row, a value of the column on either side of its own. It has shape (rows, 2).

    No unit is assumed. A step shrinks until the terms are straight across it, as `log(x)` needs
    near zero. It stays in the column's range, beyond which a transform may have no value.
    """
    x, inputs = rows.columns[name].values.astype(float), _inputs(sides, rows, name)
    distinct = np.unique(x)
    lower, middle, upper = np.quantile(distinct, [0.25, 0.5, 0.75])
    spread = (upper - lower) or abs(middle) or 1.0
    limits = distinct[[0, -1]] if len(distinct) > 1 else (-np.inf, np.inf)
    # A step of less than a few roundings would move nothing, and pass for a slope of zero.
    least = 4 * np.spacing(np.maximum(abs(x), abs(x[x != 0]).min(initial=1.0)))
    shares = np.where(np.isin(x, limits), ONE_SIDED_STEP, FIRST_STEP)
    steps = np.maximum(shares * np.maximum(spread, abs(x - middle)), SHRINKAGE * least)
    typical, rounding = inputs.std(0) / max(np.ptp(x), spread), 4 * np.spacing(abs(inputs))
    found, pending = np.empty((len(x), 2)), np.arange(len(x))

    def quotients(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.clip(x[pending, None] + step[:, None] * [-1, 1], *limits)
        try:
            moved = _inputs(sides, at_both_ends(rows.take(pending), name, ends), name)
        except ValueError:
            # The domain of a transform such as log(x - z) may end inside the range.
            return ends, np.full((len(ends), len(typical)), np.nan)
        return ends, (moved[1::2] - moved[::2]) / np.diff(ends)

    ends, coarse = quotients(steps)
    while True:
        steps = steps / SHRINKAGE
        closer, fine = quotients(steps)
        is_last = steps < SHRINKAGE * least[pending]
        allowed = np.where(is_last, LAST_TOLERANCE, TOLERANCE)[:, None] * (abs(fine) + typical)
        is_open = ~(abs(coarse - fine) <= allowed + rounding[pending] / steps[:, None]).all(1)
        found[pending] = ends
        if not is_open.any():
            return found
        if (is_open & is_last).any():
            raise _no_derivative(name, x[pending[is_open & is_last][0]])
        pending, steps, ends, coarse = (each[is_open] for each in (pending, steps, closer, fine))


def _no_derivative(name: str, value: float) -> ValueError:
    return ValueError(
        f"The formula has no finite derivative in {name!r} where that is {value:g}, as at "
        f"a jump or at sqrt(0), so the slope has no mean. Compare two values instead, with "
        f"effect({name!r}, at={{{name!r}: [low, high]}}).differences()."
    )


def at_both_ends(rows: CompleteRows, name: str, ends: np.ndarray) -> CompleteRows:
    """Each row twice in turn, with the column at each of its two `ends`."""
    twice = rows.take(np.arange(len(rows)).repeat(2))
    return CompleteRows({**twice.columns, name: Column(ends.ravel())}, twice.positions)


def _inputs(sides: AllSides, rows: CompleteRows, name: str) -> np.ndarray:
    """All that the column can move in the design: the values of terms, their cells, and offsets."""
    design, terms = sides.design(rows), [term for term in sides.terms if name in term.sources]
    covariates = dict.fromkeys(q for term in terms for q in term.covariates if name in q.sources)
    return np.column_stack(
        [
            *(side.offset_in(design) for side in sides.each.values()),
            *(design.cells[term] for term in terms if term in design.cells),
            *(design.values[covariate] for covariate in covariates),
        ]
    )
