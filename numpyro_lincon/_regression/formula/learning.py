"""What summaries and transforms learn from the fitted rows, under their frequency weights.

A pickle holds only what was learned, so these may change from one release to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .sample import Sample, whole_number
from .splines import learn_bs, learn_cc, learn_cr, learn_ns

Learned: TypeAlias = tuple[str, dict[str, Any]]
"""The operation that applies a transform, and its keywords."""


def _median(x: Sample) -> Any:
    return x.quantile(0.5)


def _mad(x: Sample, constant: float = 1.4826) -> Any:
    return constant * _median(x._replace(values=abs(x.values - _median(x))))


SUMMARIES: dict[str, Callable[..., Any]] = {
    "IQR": lambda x: x.quantile(0.75) - x.quantile(0.25),
    "length": Sample.size,
    "mad": _mad,
    "max": lambda x: x.values.max(),
    "mean": Sample.mean,
    "median": _median,
    "min": lambda x: x.values.min(),
    "quantile": lambda x, probs: x.quantile(probs),
    "range": lambda x: np.array([x.values.min(), x.values.max()]),
    "sd": lambda x: np.sqrt(x.variance(1)),
    "sum": Sample.total,
    "var": lambda x: x.variance(1),
}
"""R's summaries of one column."""

NUMPY_SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: SUMMARIES[name] for name in ("max", "mean", "median", "min", "sum")},
    "amax": SUMMARIES["max"],
    "amin": SUMMARIES["min"],
    "average": Sample.mean,
    "percentile": lambda x, q: x.quantile(np.divide(q, 100)),
    "ptp": lambda x: np.ptp(x.values),
    "quantile": lambda x, q: x.quantile(q),
    "std": lambda x, *, ddof=0: np.sqrt(x.variance(ddof)),
    "var": lambda x, *, ddof=0: x.variance(ddof),
}
"""NumPy's functions and methods that are weighted without repeating any row."""


def _scale(x: Sample, center: Any = True, scale: Any = True, ddof: float = 1) -> Learned:
    if isinstance(center, bool):
        center = x.mean() if center else 0.0
    if isinstance(scale, bool):
        scale = np.sqrt(x.variance(ddof, about=center)) if scale else 1.0
    return "scaled", {"center": np.array(center, float), "scale": np.array(scale, float)}


def _poly(x: Sample, degree: Any = 1, raw: bool = False) -> Learned:
    """The recurrence of the polynomials that are orthogonal on the rows."""
    degree = whole_number("degree", degree, 1, 100)
    if raw:
        return "powers", {"degree": degree}
    if degree >= (distinct := len(np.unique(x.values))):
        raise ValueError(f"`degree` must be less than the {distinct} distinct values")
    centers, norms = [], [x.size()]
    before, last = np.zeros_like(x.values), np.ones_like(x.values)
    for k in range(degree):
        centers.append(x.weights @ (x.values * last**2) / norms[k])
        before, last = last, (x.values - centers[k]) * last - norms[k] / norms[k - 1] * before
        norms.append(x.weights @ last**2)
    return "polynomials", {"centers": np.array(centers), "norms": np.array(norms)}


SPLINES: dict[str, Callable[..., dict[str, Any]]] = {
    "bs": learn_bs,
    "cc": learn_cc,
    "cr": learn_cr,
    "ns": learn_ns,
}

TRANSFORMS: dict[str, Callable[..., Any]] = {
    "center": lambda x: _scale(x, scale=False),
    "poly": _poly,
    "scale": _scale,
    **SPLINES,
}
"""Those that learn from a column, and then give each row its own value."""
