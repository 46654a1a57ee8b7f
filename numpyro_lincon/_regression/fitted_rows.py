"""Read the rows that a formula is fitted to, with their weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .._base.input import check_choice
from .all_sides import AllSides, about_formula_for
from .design import Resolved
from .families import Response
from .formula import (
    Atom,
    CompleteRows,
    Expression,
    Formula,
    Frame,
    normalized,
    numbers_of,
    read_formula,
    read_right_side,
    read_rows,
)
from .terms import CALLS

WHOLE = 1e-6
"""A weight this near to a whole number is a count that was rounded on its way."""


def read_fitted_rows(
    given: Any, data: Any, weights: Any, missing: str
) -> tuple[dict[str, Formula], CompleteRows]:
    """Read the formulas, and copy the columns of `data` that they and the weights use.

    Each formula is under the name of its parameter, and the response's under no name.
    """
    check_choice("missing", missing, ("error", "drop"))
    if not isinstance(weights, str | None):
        raise TypeError(
            f"`weights` must be the name of a column, but got a {type(weights).__name__}. Add "
            'the counts to `data`, and write weights="count".'
        )
    table, names = Frame(data, as_released=False), [] if weights is None else [normalized(weights)]
    text, *others = given if isinstance(given, list | tuple) and given else [given]
    weight = next(iter(names), None)
    first = read_formula(text, table.names, weight, CALLS, as_released=False)
    formulas = {"": first} | _for_parameters(others, first.response, table, weight)
    remedy = 'Fill them in, or pass missing="drop" to leave those rows out.'
    used = used_columns(table, formulas.values(), names)
    return formulas, read_rows(table, used, remedy if missing == "error" else None, skip_empty=True)


def _for_parameters(
    texts: list[Any], response: Atom, table: Frame, weights: str | None
) -> dict[str, Formula]:
    formulas = {}
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(
                f"`formula` must be text or a list of texts, but holds a {type(text).__name__}. "
                'Write ["y ~ x", "sigma ~ z"].'
            )
        formula = read_right_side(text, table.names, weights, CALLS, response)
        name = formula.response.label
        if name in formulas:
            raise ValueError(
                f"`formula` has two for {name!r}, the second of which is {text!r}. Join their "
                'terms in one, as in ["y ~ x", "sigma ~ x + z"].'
            )
        formulas[name] = formula
    return formulas


def used_columns(table: Frame, formulas: Iterable[Formula], also: Iterable[str] = ()) -> list[str]:
    """The columns that the formulas use, and those in `also`, in the table's order."""
    atoms = (atom for formula in formulas for atom in (formula.response, *formula.atoms))
    used = {*also, *(name for atom in atoms for name in atom.columns)}
    return [*(name for name in table.names if name in used), *(used - set(table.names))]


def fitted_formulas(
    formulas: dict[str, Formula], rows: CompleteRows, weights: np.ndarray, resolved: Resolved
) -> dict[str, Formula]:
    """The formulas once they have learnt from the rows, or else as they were stored."""

    def learn(name: str) -> dict[str, Any]:
        with about_formula_for(name):
            return formulas[name].fitted(rows, weights).stored()

    names = ["", *resolved.keep("parameters with formulas", [name for name in formulas if name])]
    return {
        name: Formula.restored(resolved.part(name).get("formula", partial(learn, name)))
        for name in names
    }


def read_weights(name: str | None, rows: CompleteRows) -> np.ndarray:
    """How many times each row occurred."""
    if name is None:
        return np.ones(len(rows))
    weights = numbers_of(Expression.of_column(normalized(name)), rows)
    if (weights < 0).any() or not weights.any():
        found = f"negative in {rows.count(weights < 0)}" if weights.any() else "all zero"
        raise ValueError(
            f"The weights {name!r} are {found}. Give the number of times that each row occurred."
        )
    is_fraction = abs(weights - weights.round()) > WHOLE * weights
    if is_fraction.any():
        warnings.warn(
            f"The weights {name!r} are not whole in {rows.count(is_fraction)}, but are taken as "
            f"the number of times that each row occurred, which makes {weights.sum():,.4g} "
            f"observations of {len(rows):,} rows. Survey weights and precisions are no such "
            "counts, and give wrong intervals. Fit without them, and weight a population with "
            "`fit.average`.",
            stacklevel=2,
        )
    return weights


def rows_with_coefficients(
    rows: CompleteRows, weights: np.ndarray, response: Response, sides_of: Callable[..., AllSides]
) -> np.ndarray:
    """The positions of all rows but those of weight zero that hold a level which never occurred.

    Such a level would join the zero sum with nothing known of it, and blur all the others.
    """
    occurred = np.flatnonzero(weights)
    if len(occurred) == len(rows):
        return occurred
    with warnings.catch_warnings(action="ignore"):
        is_kept = sides_of(rows.take(occurred), weights[occurred]).covers(rows)
    if response.kind == "labels":
        is_kept &= np.isin(response.values, response.values[occurred])
    return np.flatnonzero(is_kept)
