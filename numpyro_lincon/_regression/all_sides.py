"""The right sides of all of a model's formulas, which share its rows, priors and constraints."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .design import Design, Resolved, Restriction, read_restrictions
from .formula import CompleteRows, Formula, Frame, read_rows
from .prior_names import refuse_unknown_priors
from .right_side import RightSide


class AllSides:
    """Reads a table once, and makes one design of it that serves each formula.

    Attributes:
        each: by the parameter that it is for. The response's comes first, under no name.
        columns, variables, terms, offsets: those of all the sides.
        fitted: the design of the fitted rows.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        rows: CompleteRows,
        weights: np.ndarray,
        priors: Any,
        resolved: Resolved,
        other_sites: Sequence[str] = (),
    ) -> None:
        """`other_sites` are those beside the terms that `priors` may name."""
        self.rows, self.weights, self._resolved = rows, weights, resolved
        self.each: dict[str, RightSide] = {}
        for name, formula in formulas.items():
            with about_formula_for(name):
                self.each[name] = RightSide(
                    formula,
                    rows,
                    weights,
                    priors,
                    resolved.part(name),
                    prefix=name and f"{name}_",
                    other_sites=() if name else other_sites,
                )
        sides = self.each.values()
        refuse_unknown_priors(priors or (), {side.prefix: side.labels for side in sides})
        self.columns = list(dict.fromkeys(name for side in sides for name in side.columns))
        self.variables = [variable for side in sides for variable in side.variables]
        self.terms = [term for side in sides for term in side.terms]
        self.offsets = [offset for side in sides for offset in side.offsets]
        self.fitted = _together([side.fitted for side in sides])

    def frame(self, data: Any) -> Frame:
        """Another table, whose columns are read as the fitted ones were."""
        return Frame(data, as_released=self._resolved.is_format_1)

    def read(self, data: Any, also: Iterable[str] = ()) -> CompleteRows:
        """Read the predictors' columns of another table, and the columns in `also`."""
        also = list(also)
        needed = set(also).union(*(side.complete_columns for side in self.each.values()))
        groups = [name for name in self.columns if name not in needed]
        remedy = "Fill them in, or drop those rows: each row that is passed gets a prediction."
        return read_rows(self.frame(data), dict.fromkeys([*self.columns, *also]), remedy, groups)

    def design(self, rows: CompleteRows) -> Design:
        """The design of other rows, under the fitted transforms and levels."""
        return _together([side.design(rows) for side in self.each.values()])

    def covers(self, rows: CompleteRows) -> np.ndarray:
        """Whether the fixed terms, but for walks and maps, have coefficients for each row."""
        return np.all([side.covers(rows) for side in self.each.values()], 0)

    def restrictions(self, constraints: Any) -> dict[str, list[Restriction]]:
        """Read the user's `constraints`, and share them out among the formulas."""
        # The response's terms come last, so that a short name which two formulas have is theirs.
        homes = {
            replace(term, label=side.prefix + term.label): (name, term)
            for name, side in reversed(self.each.items())
            for term in side.fixed
        }
        found: dict[str, list[Restriction]] = {name: [] for name in self.each}
        for restriction in read_restrictions(constraints, list(homes), self._resolved):
            name, *others = {homes[term][0] for term in restriction.weights}
            if others:
                raise ValueError(
                    f"The constraint {restriction.text!r} holds coefficients of two formulas, "
                    "whose priors are apart. Write one constraint for each formula."
                )
            weights = {homes[term][1]: x for term, x in restriction.weights.items()}
            found[name].append(restriction._replace(weights=weights))
        return found


def _together(designs: list[Design]) -> Design:
    """One design with the terms of all, and the offset of the first."""
    return replace(
        designs[0],
        cells={term: x for design in designs for term, x in design.cells.items()},
        values={covariate: x for design in designs for covariate, x in design.values.items()},
        new_groups={term: x for design in designs for term, x in design.new_groups.items()},
        horizons={term: x for design in designs for term, x in design.horizons.items()},
    )


@contextmanager
def about_formula_for(parameter: str) -> Iterator[None]:
    """Make errors and warnings say that their bare labels belong to a parameter's formula."""
    if not parameter:
        yield
        return
    where = f"In the formula for {parameter}, whose sites and keys begin with '{parameter}_': "
    try:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{where}{error}") from error
    for doubt in doubts:
        warnings.warn(f"{where}{doubt.message}", doubt.category, stacklevel=2)
