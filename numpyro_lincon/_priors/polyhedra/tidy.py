"""Drop implied rows, find those that can only hold with equality, and refuse an empty set.

The values of the rows range over a box, cut by the ties C g = d. So only tied rows need a linear
program, and signs and orders need none.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from ..constraints import LinearConstraint, linear, side_of, system_of
from .layout import RowLayout, lay_out
from .rows import ROUNDING, Inequalities

MOST_TESTED = 200
"""Past this many tied rows, none is tested for being implied. Such a row changes no law."""

_SOLVER = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Tidied(NamedTuple):
    """The same set, with an interior.

    Attributes:
        radius: for each row, the most slack that it and all the rows tied to it can have at once.
    """

    rows: Inequalities
    equalities: LinearConstraint
    radius: np.ndarray


class EmptySet(ValueError):
    """No point satisfies all the rows."""


class _Verdict(NamedTuple):
    """What a linear program says of one tie. Each array has a row for each side, lower first."""

    is_empty: bool
    is_tight: np.ndarray
    is_implied: np.ndarray
    radius: float


def tidy(rows: Inequalities, equalities: LinearConstraint, names: Sequence[str]) -> Tidied:
    """`names` are those of the coefficients, for the error."""
    while True:
        rows, equalities = _with_equal_bounds_moved(rows, equalities, names)
        rows = _without_inherited_bounds(rows)
        bounds, radius = np.stack([rows.lower, rows.upper]), np.full(len(rows), np.inf)
        for entries, C, d in _ties(lay_out(rows, system_of(equalities)), side_of(equalities)):
            own = bounds[:, entries]
            # Bounds on one coefficient are tested last, since those that stay are met exactly.
            order = np.argsort(-np.diff(rows.matrix.indptr)[entries], kind="stable")
            found = _judge(*(x.tobytes() for x in (C, d, own, order)))
            if found.is_empty:
                sides, where = np.nonzero(found.is_tight)
                raise _empty(rows, entries[where], sides == 0, names, bool(equalities.rank))
            own = np.where(found.is_tight[::-1], own[::-1], own)
            bounds[:, entries] = np.where(found.is_implied, [[-np.inf], [np.inf]], own)
            radius[entries] = found.radius
        tidier = replace(rows, lower=bounds[0], upper=bounds[1])
        if tidier == rows:
            return Tidied(rows=rows, equalities=equalities, radius=radius)
        rows = tidier


def _empty(
    rows: Inequalities, which: np.ndarray, is_lower: Any, names: Sequence[str], has_equations: bool
) -> EmptySet:
    texts = [rows.in_words(row, side, names) for row, side in zip(which, is_lower, strict=True)]
    shown = "; ".join(texts[:8]) + f"; and {len(texts) - 8} more" * (len(texts) > 8)
    return EmptySet(
        f"The set is empty, since these cannot all hold{' beside the equations' * has_equations}: "
        f"{shown}. Loosen or remove one of them."
    )


def _with_equal_bounds_moved(
    rows: Inequalities, equalities: LinearConstraint, names: Sequence[str]
) -> tuple[Inequalities, LinearConstraint]:
    is_equal = np.isclose(rows.lower, rows.upper, rtol=1e-3 * ROUNDING, atol=0)
    if len(crossed := np.flatnonzero((rows.lower > rows.upper) & ~is_equal)):
        raise _empty(rows, crossed[[0, 0]], [True, False], names, False)
    if is_equal.any():
        try:
            equalities = equalities & linear(rows.matrix[is_equal], rows.lower[is_equal])
        except ValueError as error:
            fixed = np.flatnonzero(is_equal).repeat(2)
            sides = [True, False] * int(is_equal.sum())
            raise _empty(rows, fixed, sides, names, bool(equalities.rank)) from error
    return rows.pick(~is_equal & (np.isfinite(rows.lower) | np.isfinite(rows.upper))), equalities


def _without_inherited_bounds(rows: Inequalities) -> Inequalities:
    """Drop the bounds that follow from a neighbour's, as all but one do in an order."""
    edges, first, second = rows.differences()
    size, (singles, columns) = rows.matrix.shape[1], rows.singles()
    # Each arc says that x[high] >= x[low] + gap.
    high, low = np.append(first, second), np.append(second, first)
    gap = np.append(rows.lower[edges], -rows.upper[edges])
    high, low, gap = (x[np.isfinite(gap)] for x in (high, low, gap))
    graph = sp.csr_array((np.ones(len(gap)), (high, low)), (size, size))
    cycle = connected_components(graph, connection="strong")[1]
    # Round a cycle, each bound could be dropped for the sake of the next.
    high, low, gap = (x[cycle[high] != cycle[low]] for x in (high, low, gap))
    floor, ceiling = rows.box()
    floor[high[floor[low] + gap >= floor[high]]] = -np.inf
    ceiling[low[ceiling[high] - gap <= ceiling[low]]] = np.inf
    lower, upper = rows.lower.copy(), rows.upper.copy()
    lower[singles], upper[singles] = floor[columns], ceiling[columns]
    return replace(rows, lower=lower, upper=upper).pick(np.isfinite(lower) | np.isfinite(upper))


def _ties(layout: RowLayout, b: Any) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    b = np.asarray(b, float)
    for tie in layout.ties:
        yield from zip(tie.entries, tie.matrix, tie.constants(b), strict=True)


@lru_cache(maxsize=256)
def _judge(*packed: bytes) -> _Verdict:
    """The arguments are bytes, which hash: a model builds its set again in every trace."""
    C, d, bounds = map(np.frombuffer, packed[:3])
    C, bounds = C.reshape(len(d), -1), bounds.reshape(2, -1)
    sizes = abs(np.append(d, bounds))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    # The solver's tolerance is absolute, so the unit is one of the smaller numbers in the set.
    unit = max(sizes.min(), 1e-4 * np.median(sizes)) if len(sizes) else 1.0
    d, bounds, nothing = d / unit, bounds / unit, np.zeros(bounds.shape, bool)
    radius, is_binding, rounding = _most_slack(C, d, bounds)
    if radius <= rounding:
        return _Verdict(radius < -rounding, is_binding, nothing, 0.0)
    order: Any = np.frombuffer(packed[3], np.intp) if C.shape[1] <= MOST_TESTED else []
    return _Verdict(False, nothing, _implied(C, d, bounds, order), radius * unit)


def _most_slack(C: np.ndarray, d: np.ndarray, bounds: np.ndarray) -> tuple[float, Any, float]:
    """The greatest least slack, the sides that hold it there, and its rounding error."""
    sides, entries = np.nonzero(np.isfinite(bounds))
    count, sign = len(sides), 2.0 * sides - 1
    limits = sign * bounds[sides, entries]
    picked = sp.csr_array((sign, (np.arange(count), entries)), (count, C.shape[1]))
    most = 10 * (1 + abs(d).sum() + abs(limits).max())
    found = linprog(
        np.append(np.zeros(C.shape[1]), -1),
        A_ub=sp.hstack([picked, np.ones((count, 1))]),
        b_ub=limits,
        A_eq=np.pad(C, [(0, 0), (0, 1)]),
        b_eq=d,
        bounds=[(None, None)] * C.shape[1] + [(None, most)],
        options=_SOLVER,
    )
    if found.status:
        raise ValueError(
            f"No point inside the set was found, and the solver says: {found.message} Rescale the "
            "coefficients, so that the rows' entries and bounds are of like size."
        )
    weights, is_binding = abs(found.ineqlin.marginals), np.zeros(bounds.shape, bool)
    is_binding[sides, entries] = weights > ROUNDING
    terms = weights @ abs(limits) + abs(found.eqlin.marginals) @ abs(d)
    radius = np.inf if found.x[-1] > most / 2 else found.x[-1]
    return radius, is_binding, ROUNDING * max(terms, 1.0)


def _implied(C: np.ndarray, d: np.ndarray, bounds: np.ndarray, order: Any) -> np.ndarray:
    """Try each side in turn: it is implied if the others keep the row's value within it."""
    kept = bounds.copy()
    for side, sign in ((1, -1.0), (0, 1.0)):
        for entry in (entry for entry in order if np.isfinite(bounds[side, entry])):
            bound = bounds[side, entry]
            kept[side, entry] = bound - sign * (1 + abs(bound))
            cost = sign * (np.arange(C.shape[1]) == entry)
            found = linprog(cost, A_eq=C, b_eq=d, bounds=kept.T, options=_SOLVER)
            holds = not found.status and found.fun >= sign * bound - ROUNDING * (1 + abs(bound))
            kept[side, entry] = -sign * np.inf if holds else bound
    return kept != bounds
