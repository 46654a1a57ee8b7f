"""The term `s(x)`, a penalized smooth: its options and its columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.input import Axis, listing
from ..._priors import random_walk
from ..design import Covariate
from ..formula import Atom, Categorical, CompleteRows, factor_of, numbers_of
from .smooth_basis import SmoothBasis

DEFAULT_SIZE, LEAST_SIZE, MOST_SIZE = 10, 3, 500

DIRECTIONS = {"increasing": 1, "decreasing": -1}
CURVATURES = {"convex": 1, "concave": -1}


class Smooth(Covariate):
    """B-splines of x, which are centred on the fitted rows, or on those of each level of `by`.

    Its values are those columns, and then any level. A numeric `by` multiplies them before they
    are centred.

    Attributes:
        state: the `basis`, the `shape`, and any `factor`. For each curve it holds the columns'
            `means` and their mean `products` before centring. `unit` is one over the sd of a
            numeric `by`, and `sd` is that of x.
    """

    is_looked_up = True
    stands_alone = "For a curve in each level or a slope that varies, write s(x, by=a)."

    @classmethod
    def label_among(cls, atom: Atom, alike: Sequence[Atom]) -> str:
        """It is `s(x)`. If x has several smooths, any `by` and `period` tell them apart."""
        arguments = [part.label for part in atom.bare.parts]
        if sum(other.bare.parts == atom.bare.parts for other in alike) > 1:
            arguments += [f"by={part.label}" for part in atom.named.values()]
            arguments += [f"period={x}" for name, x in atom.options if name == "period"]
        return f"s({', '.join(arguments)})"

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        x, shape = _numbers_in(atom, rows), _shape_of(atom)
        basis = _basis_of(atom, x[weights > 0])
        columns, codes = basis.columns(x), np.zeros(len(rows), int)
        state = {"basis": basis._asdict(), "shape": shape, "sd": _sd(x, weights), "unit": 1.0}
        for keyword, by in atom.named.items():
            if keyword == "by factor" or by.evaluate(rows).levels is not None:
                factor = factor_of(by, rows, is_asked=keyword == "by factor")
                state["factor"] = {"levels": factor.levels, "is_declared": factor.is_declared}
                codes = factor.encode(rows)
                continue
            multiplier = numbers_of(by, rows)
            if multiplier.ndim > 1 or not np.ptp(multiplier[weights > 0]):
                raise ValueError(
                    f"In {atom.label}, `by` has several columns or is the same in every row. Name "
                    "a factor, or one column of numbers that vary."
                )
            columns, state["unit"] = columns * multiplier[:, None], 1 / _sd(multiplier, weights)
        means, products = [], []
        for code in range(codes.max() + 1):
            own, shares = columns[codes == code], weights[codes == code]
            means.append(shares @ own / shares.sum())
            products.append((own.T * shares) @ own / shares.sum())
        state |= {"means": np.array(means), "products": np.array(products)}
        return {"names": tuple(range(basis.size)), "state": state}

    @property
    def default_prior(self) -> Callable[..., Any]:
        return random_walk

    @cached_property
    def basis(self) -> SmoothBasis:
        return SmoothBasis(**self.state["basis"])

    @cached_property
    def by_factor(self) -> Categorical | None:
        """The factor that has a curve for each level, if any."""
        if "factor" not in self.state:
            return None
        by = self.parts[1]
        return Categorical(label=by.label, expression=by, **self.state["factor"])

    @property
    def is_varying_slope(self) -> bool:
        """Whether the curve multiplies a numeric `by`."""
        return len(self.parts) > 1 and not self.by_factor

    @property
    def direction(self) -> int:
        """1 if it never falls, -1 if it never rises, and otherwise 0."""
        return sum(DIRECTIONS.get(name, 0) for name in self.state["shape"])

    @property
    def curvature(self) -> int:
        """1 if it is convex, -1 if it is concave, and otherwise 0."""
        return sum(CURVATURES.get(name, 0) for name in self.state["shape"])

    @property
    def has_free_line(self) -> bool:
        """Whether any line can be added to it, which a cycle and a monotone shape prevent."""
        return not self.basis.period and not self.direction

    @property
    def axes(self) -> list[Axis]:
        return [self.by_factor.axis, *super().axes] if self.by_factor else super().axes

    def residuals(self, with_line: bool) -> np.ndarray:
        """For each curve, the matrix that takes its mean or its best line out of coefficients."""
        basis, found = self.basis, []
        directions = np.array([np.ones(basis.size), *([basis.places] if with_line else [])])
        for products in self.state["products"]:
            seen = directions @ products
            slopes = np.linalg.lstsq(seen @ directions.T, seen, rcond=1e-13)[0]
            found.append(np.eye(basis.size) - slopes.T @ directions)
        return np.array(found)

    def covers(self, rows: CompleteRows) -> np.ndarray:
        if not self.by_factor:
            return super().covers(rows)
        return self.by_factor.encode(rows, allow_new=True) < len(self.by_factor.levels)

    def evaluate(self, rows: CompleteRows) -> np.ndarray:
        columns = self.basis.columns(numbers_of(self.parts[0], rows))
        if self.by_factor:
            codes = self.by_factor.encode(rows)
            return np.column_stack([columns - self.state["means"][codes], codes])
        if self.is_varying_slope:
            columns *= numbers_of(self.parts[1], rows)[:, None]
        return columns - self.state["means"]

    def lookup(self, values: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        if not self.by_factor:
            return None, values
        size, codes = self.basis.size, values[:, -1:].astype(np.int32)
        return codes * size + np.arange(size, dtype=np.int32), values[:, :-1]


def _sd(values: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(np.cov(values, aweights=weights, ddof=0))


def _numbers_in(atom: Atom, rows: CompleteRows) -> np.ndarray:
    """The values of the one column that is smoothed."""
    columns = [part.evaluate(rows) for part in atom.bare.parts]
    if len(columns) != 1 or columns[0].values.ndim > 1:
        raise ValueError(
            f"{atom.label} must name one column, with any options by name, as in s(x, k=20). We "
            "lack smooths of several columns. Write s(x) + s(z), or s(x, by=z) for a slope on z "
            "that varies with x."
        )
    if columns[0].levels is not None:
        label = atom.parts[0].label
        raise ValueError(
            f"{atom.label} needs numbers, but {label!r} holds labels such as "
            f"{listing(columns[0].levels, 3)}. Convert any numbers or dates to a numeric column. "
            f"For levels that are shrunk together write (1 | {label}), and for a curve in each "
            f"level s(x, by={label})."
        )
    return numbers_of(atom.parts[0], rows)


def _shape_of(atom: Atom) -> tuple[str, ...]:
    options = dict(atom.options)
    given = options.get("shape")
    shape = () if given is None else given if isinstance(given, tuple) else (given,)
    counts = [sum(name in kind for name in shape) for kind in (DIRECTIONS, CURVATURES)]
    if sum(counts) < len(shape) or max(counts) > 1:
        raise ValueError(
            f'{atom.label} has the shape {given!r}. Pass "increasing" or "decreasing", "convex" or '
            '"concave", or one of each pair, as in shape=["increasing", "concave"].'
        )
    if shape and options.get("period") is not None:
        raise ValueError(
            f"{atom.label} is cyclic, and a cycle that is {shape[0]} everywhere is flat. Remove "
            "`period` or `shape`."
        )
    return shape


def _basis_of(atom: Atom, x: np.ndarray) -> SmoothBasis:
    """The basis that the options ask for, on the values that occurred."""
    options = dict(atom.options)
    if unknown := sorted(options.keys() - {"k", "period", "shape"}):
        raise ValueError(
            f"{atom.label} has {listing(unknown)}, but the options of s() are k, by, period and "
            'shape. The basis is always a P-spline. For bs="cc" give the period, for bs="re" '
            'write (1 | g), and for scam\'s bases give a shape such as "increasing".'
        )
    size, period = options.get("k", DEFAULT_SIZE), options.get("period")
    if type(size) not in (int, float) or not LEAST_SIZE <= size <= MOST_SIZE or size % 1:
        raise ValueError(
            f"{atom.label} has k={size!r}. Pass a whole number from {LEAST_SIZE} to {MOST_SIZE}."
        )
    if period is not None and (type(period) not in (int, float) or not 0 < period < math.inf):
        raise ValueError(
            f"{atom.label} has period={period!r}. Pass the length of a cycle, which is above 0."
        )
    distinct = np.unique(x % period if period else x)
    if len(distinct) < size:
        label = atom.parts[0].label
        fewer = f"Write k={len(distinct)} or less" if len(distinct) >= LEAST_SIZE else ""
        raise ValueError(
            f"{atom.label} has k={size:g} coefficients, which is more than the {len(distinct)} "
            f"distinct values of {label!r}{' in a cycle' * bool(period)}. "
            f"{fewer or f'Give it the plain slope {label}'}, or make it a factor with C({label})."
        )
    if period:
        return SmoothBasis.cyclic(float(period), int(size))
    return SmoothBasis.open(distinct, int(size))
