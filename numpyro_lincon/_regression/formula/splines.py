"""Spline bases: `bs` and `ns` as in R's splines package, and `cr` and `cc` as in patsy.

Each is learned as B-splines and a matrix that combines them, so that one function evaluates all.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..._base.input import check_choice
from .sample import Sample, whole_number


class Spline(NamedTuple):
    """The basis that a spline's call made.

    Attributes:
        function: "bs", "ns", "cr" or "cc".
        abscissae: for `bs`, Greville's, of the whole basis. As coefficients they give the line x.
        drops_first: whether the first column of the whole basis is left out.
    """

    function: str
    abscissae: np.ndarray | None = None
    drops_first: bool = False


def greville_abscissae(knots: np.ndarray, degree: int) -> np.ndarray:
    """The place of each B-spline. Steps, of degree 0, are placed at their middles."""
    inner, width = (knots[1:-1], degree) if degree else (knots, 2)
    return np.asarray(np.lib.stride_tricks.sliding_window_view(inner, width).mean(1))


def spline_basis(
    x: np.ndarray,
    *,
    function: str,
    knots: np.ndarray,
    degree: int,
    combination: np.ndarray,
    extrapolation: str,
    quiet_range: tuple[float, float] | None = None,
) -> np.ndarray:
    """The columns of a fitted spline. Pickles hold its keywords, so their meaning never changes.

    Args:
        x: where to evaluate it.
        function: the call that made it, which says how the curve goes on beyond its ends.
        knots: all those of the B-splines, with the outer ones.
        degree: that of the B-splines.
        combination: each column's coefficients on the B-splines.
        extrapolation: "extend", or what to do beyond the ends instead.
        quiet_range: rows outside it get a warning.
    """
    lower, upper = knots[degree], knots[-degree - 1]
    curves, inside = BSpline(knots, combination, degree), np.clip(x, lower, upper)
    is_outside = x != inside
    if quiet_range:
        warn_if_outside(x, *quiet_range)
    if extrapolation == "raise" and is_outside.any():
        raise ValueError(f"{is_outside.sum():,} rows are outside the range {lower:g} to {upper:g}")
    if extrapolation != "extend":
        basis = curves(inside)
        if extrapolation != "clip":
            basis[is_outside] = 0.0 if extrapolation == "zero" else np.nan
    elif function == "bs":
        basis = curves(x)
    elif function == "cc":
        basis = curves(lower + (x - lower) % (upper - lower))
    else:
        basis = curves(inside) + (x - inside)[:, None] * curves(inside, 1)
    return np.where(np.isfinite(x)[:, None], basis, np.nan)


def warn_if_outside(x: np.ndarray, lower: float, upper: float) -> None:
    if outside := int(np.sum((x < lower) | (x > upper))):
        warnings.warn(
            f"{outside:,} rows are outside the range {lower:g} to {upper:g} on which bs() was "
            'fitted, where its end polynomials go on. Write bs(..., extrapolation="extend") to '
            'accept that or "clip" to hold the end values, or use ns(), which goes on in a line.',
            stacklevel=2,
        )


def learn_bs(
    x: Sample,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str | None = None,
) -> dict[str, Any]:
    """B-splines, of which the first is left out unless there is an `intercept`."""
    degree, intercept = whole_number("degree", degree, 0, 20), intercept or include_intercept
    ends = _ends(x, Boundary_knots, lower_bound, upper_bound)
    every = np.pad(_knots(x, ends, df, knots, least=degree + bool(intercept)), degree, "edge")
    combination = np.eye(len(every) - degree - 1)[:, (0 if intercept else 1) :]
    state = _state("bs", BSpline(every, combination, degree), extrapolation or "extend")
    return state | {"quiet_range": None if extrapolation else ends}


def learn_ns(
    x: Sample,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: str | None = "center",
    extrapolation: str = "extend",
) -> dict[str, Any]:
    """Cubic B-splines, combined so that they have no curvature at the ends."""
    check_choice("constraints", constraints, ("center", None))
    intercept = intercept or constraints is None
    ends = _ends(x, Boundary_knots, lower_bound, upper_bound)
    every = np.pad(_knots(x, ends, df, knots, least=1 + bool(intercept)), 3, "edge")
    kept = np.eye(len(every) - 4)[:, (0 if intercept else 1) :]
    curvatures = BSpline(every, kept, 3)(ends, 2)
    return _state("ns", BSpline(every, kept @ _null_space(curvatures), 3), extrapolation)


def learn_cr(
    x: Sample,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = "center",
    *,
    Boundary_knots: Any = None,
    extrapolation: str = "extend",
) -> dict[str, Any]:
    """Natural cubic splines, each of which is 1 at one knot and 0 at the others."""
    ends = _ends(x, Boundary_knots, lower_bound, upper_bound)
    return _state("cr", _cardinal(x, ends, df, knots, constraints, "natural"), extrapolation)


def learn_cc(
    x: Sample,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = "center",
    *,
    period: Any = None,
    Boundary_knots: Any = None,
    extrapolation: str = "extend",
) -> dict[str, Any]:
    """Cubic splines whose ends join, each of which is 1 at one knot and 0 at the others."""
    if period is not None:
        if upper_bound is not None or not period > 0:
            raise ValueError("`period` must be above 0, and takes the place of `upper_bound`")
        upper_bound = (x.values.min() if lower_bound is None else lower_bound) + period
    ends = _ends(x, Boundary_knots, lower_bound, upper_bound)
    if Boundary_knots is None and lower_bound is None and upper_bound is None:
        warnings.warn(
            f"cc() has no period, so it takes the least and the greatest value, {ends[0]:g} and "
            f"{ends[1]:g}, for the same point of the cycle. Give the period, as in "
            "cc(month, df=4, period=12), or lower_bound and upper_bound.",
            stacklevel=2,
        )
    return _state("cc", _cardinal(x, ends, df, knots, constraints, "periodic"), extrapolation)


def _state(function: str, curves: BSpline, extrapolation: str) -> dict[str, Any]:
    check_choice("extrapolation", extrapolation, ("extend", "clip", "zero", "na", "raise"))
    return {
        "function": function,
        "knots": np.array(curves.t),
        "degree": int(curves.k),
        "combination": np.array(curves.c),
        "extrapolation": extrapolation,
    }


def _ends(x: Sample, both: Any, lower: Any, upper: Any) -> tuple[float, float]:
    """The boundary knots, from R's argument, from patsy's two, or else from the values."""
    if both is not None:
        if np.shape(both) != (2,) or lower is not None or upper is not None:
            raise ValueError("`Boundary.knots` is two numbers, as in c(0, 10), and no other bound")
        lower, upper = sorted(both)
    lower = float(x.values.min() if lower is None else lower)
    upper = float(x.values.max() if upper is None else upper)
    if not -np.inf < lower < upper < np.inf:
        raise ValueError(f"a spline needs a range, but this one goes from {lower:g} to {upper:g}")
    return lower, upper


def _knots(x: Sample, ends: tuple[float, float], df: Any, given: Any, least: int) -> np.ndarray:
    """The knots with the ends, in order. `least` is the `df` of a spline with no inner knot."""
    if given is not None:
        if df is not None:
            raise ValueError("`df` and `knots` say the same thing, so give just one")
        inner = np.sort(np.hstack([[], *given] if isinstance(given, list | tuple) else [given]))
        if not ((inner > ends[0]) & (inner < ends[1])).all():
            raise ValueError(
                f"`knots` are the inner ones, and must lie between the ends {ends[0]:g} and "
                f"{ends[1]:g}, but got {inner.tolist()}. `Boundary.knots` sets the ends"
            )
    elif count := 0 if df is None else whole_number("df", df, max(least, 1)) - least:
        is_inside = (x.values >= ends[0]) & (x.values <= ends[1])
        if not is_inside.any():
            raise ValueError(f"no row lies between the ends {ends[0]:g} and {ends[1]:g}")
        inside = Sample(values=x.values[is_inside], weights=x.weights[is_inside])
        inner = _off_the_ends(inside.quantile(np.arange(1, count + 1) / (count + 1)), ends)
    else:
        inner = np.zeros(0)
    return np.r_[ends[0], inner, ends[1]]


def _off_the_ends(knots: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """As R does, move a quantile that is at an end an eighth of the way to the next knot."""
    for end in ends:
        others = knots[knots != end]
        if not len(others):
            raise ValueError(
                f"so many rows are at {end:g} that all the knots fall on that end. Give `knots`"
            )
        nearest = others[np.argmin(abs(others - end))]
        knots = np.where(knots == end, end + (nearest - end) / 8, knots)
    return knots


def _cardinal(
    x: Sample, ends: tuple[float, float], df: Any, given: Any, constraints: Any, kind: str
) -> BSpline:
    """The basis of `cr` or `cc`, whose knots are at quantiles of the distinct values."""
    if df is None and given is None:
        raise ValueError("it needs `df` or `knots`")
    is_centred, is_periodic = isinstance(constraints, str), kind == "periodic"
    if is_centred:
        check_choice("constraints", constraints, ("center", None))
    count = 0 if constraints is None else len(np.atleast_2d(constraints))
    distinct = np.unique(x.values)
    once = Sample(values=distinct, weights=np.ones(len(distinct)))
    knots = np.unique(_knots(once, ends, df, given, least=2 - is_periodic - count))
    heights = np.eye(len(knots) - is_periodic)
    heights = np.vstack([heights, heights[:1]]) if is_periodic else heights
    curves = make_interp_spline(knots, heights, bc_type=kind)
    if is_centred:
        state = _state("cc" if is_periodic else "cr", curves, "extend")
        constraints = x._replace(values=spline_basis(x.values, **state)).mean()
    if count:
        return BSpline(curves.t, curves.c @ _null_space(np.atleast_2d(constraints)), 3)
    return curves


def _null_space(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that the rows send to zero. Householder's are R's and patsy's choice."""
    return np.linalg.qr(rows.T, "complete")[0][:, len(rows) :]
