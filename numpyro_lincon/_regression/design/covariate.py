"""How a kind of term is read. Each is a subclass of `Covariate`, or of `FactorKind`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..._base.input import Axis, Levels
from ..._base.types import Numeric
from ..formula import Atom, Categorical, CompleteRows, Expression, factor_of, numbers_of

KEEPS_NO_SET = "It would not keep its order or bounds: state those rows in `constraints`."


class WalkBasis(NamedTuple):
    """How a random walk gives a covariate's coefficients.

    Attributes:
        locations: the walk's points.
        matrix: from the walk's values to the coefficients, of shape (points, coefficients).
    """

    locations: np.ndarray
    matrix: np.ndarray


class StatedRows(NamedTuple):
    """Rows on a term's coefficients that each equal their total, or are at least that."""

    text: str
    weights: Numeric
    totals: np.ndarray
    is_equation: bool = False


class TermKind:
    """What a kind of term may say of its own coefficients.

    Attributes:
        stands_alone: if it has no meaning in an interaction, what to write instead.
    """

    label: str
    stands_alone: ClassVar[str] = ""

    @property
    def default_prior(self) -> Callable[..., Any] | None:
        """The prior of its terms, unless that is the weak ridge which all other terms have."""
        return None

    def restrictions(self) -> list[StatedRows]:
        """The equations and inequalities that it states, whatever its prior."""
        return []


class FactorKind(Categorical, TermKind):
    """A factor that a call has made."""

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        """Check the call, and return the `levels` and `is_declared`."""
        factor = factor_of(atom.parts[0], rows, is_asked=True)
        return {"levels": factor.levels, "is_declared": factor.is_declared}


@dataclass(frozen=True, eq=False)
class Covariate(TermKind):
    """One column of numbers or several, each of which has a slope.

    Attributes:
        names: those of the columns. None if there is one, and the coefficient has no axis for it.
        state: whatever else `learn` found.
        sums_to_zero: whether the slopes sum to zero, and so share one unit.
        is_looked_up: whether `lookup` serves in the place of the columns, which are many.
    """

    label: str
    parts: tuple[Expression, ...]
    names: Levels | None
    state: dict[str, Any] = field(default_factory=dict)

    sums_to_zero: ClassVar[bool] = False
    is_looked_up: ClassVar[bool] = False

    @classmethod
    def label_among(cls, atom: Atom, alike: Sequence[Atom]) -> str:
        """The name of a call's term, given all the formula's calls of that kind."""
        position = alike.index(atom)
        return f"{atom.kind}{position + 1}" if position else atom.kind

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        """Check the call, and return the `names` and any `state` as plain containers."""
        values = numbers_of(atom.parts[0], rows)
        return {"names": tuple(range(values.shape[1])) if values.ndim == 2 else None}

    @property
    def axes(self) -> list[Axis]:
        """Those of its slopes."""
        return [Axis(self.label, self.names)] if self.names else []

    @property
    def sources(self) -> set[str]:
        """The columns of the data that it reads."""
        return {name for part in self.parts for name in part.columns}

    def evaluate(self, rows: CompleteRows) -> np.ndarray:
        """Work out its values, with one row for each of `rows`."""
        return np.column_stack([numbers_of(part, rows) for part in self.parts])

    def covers(self, rows: CompleteRows) -> np.ndarray:
        """Whether it has a column for what each row holds."""
        return np.ones(len(rows), bool)

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The columns that those values stand for."""
        return values

    def lookup(self, values: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """For each row, the positions of the columns that may differ from 0, and their entries.

        The positions are None if every row has all the columns.
        """
        raise NotImplementedError

    def walk_basis(self) -> WalkBasis:
        """Say how a walk gives the slopes, or refuse if they have no such order."""
        raise ValueError(
            f"The prior of {self.label!r} is a walk or a map, but its columns have no order or "
            "neighbours. Write bs(x, df=10) for a curve or C(x) for a column's levels, or use a "
            "prior such as lc.horseshoe."
        )


def only_option(atom: Atom, name: str, default: float, *, allows_zero: bool) -> float:
    """The value of a call's one option, which is a finite number that is not negative."""
    options = dict(atom.options)
    value = options.pop(name, default)
    is_number = isinstance(value, int | float) and 0 <= value < math.inf
    if options or not is_number or not (value or allows_zero):
        raise ValueError(
            f"{atom.label} has the options {dict(atom.options)}. Its one option is a number "
            f"{'from 0 up' if allows_zero else 'above 0'}, as in {name}=0.5."
        )
    return float(value)


Variable: TypeAlias = Categorical | Covariate
