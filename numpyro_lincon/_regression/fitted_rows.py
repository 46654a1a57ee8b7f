"""Read the rows that a formula is fitted to, with their weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.input import check_choice
from .families import Response
from .formula import (
    CompleteRows,
    Expression,
    Formula,
    Frame,
    normalized,
    numbers_of,
    read_formula,
    read_rows,
)
from .right_side import RightSide
from .terms import CALLS

WHOLE = 1e-6
"""A weight this near to a whole number is a count that was rounded on its way."""


def read_fitted_rows(
    text: str, data: Any, weights: Any, missing: str
) -> tuple[Formula, CompleteRows]:
    """Read a formula, and copy the columns of `data` that it and the weights use."""
    check_choice("missing", missing, ("error", "drop"))
    if not isinstance(weights, str | None):
        raise TypeError(
            f"`weights` must be the name of a column, but got a {type(weights).__name__}. Add "
            'the counts to `data`, and write weights="count".'
        )
    table, names = Frame(data, as_released=False), [] if weights is None else [normalized(weights)]
    formula = read_formula(text, table.names, next(iter(names), None), CALLS, as_released=False)
    used = {*names, *(name for x in (formula.response, *formula.atoms) for name in x.columns)}
    in_order = [*(name for name in table.names if name in used), *(used - set(table.names))]
    remedy = 'Fill them in, or pass missing="drop" to leave those rows out.'
    return formula, read_rows(
        table, in_order, remedy if missing == "error" else None, skip_empty=True
    )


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
    formula: Formula,
    rows: CompleteRows,
    weights: np.ndarray,
    response: Response,
    side_of: Callable[..., RightSide],
) -> np.ndarray:
    """The positions of all rows but those of weight zero that hold a level which never occurred.

    Such a level would join the zero sum with nothing known of it, and blur all the others.
    """
    occurred = np.flatnonzero(weights)
    if len(occurred) == len(rows):
        return occurred
    with warnings.catch_warnings(action="ignore"):
        is_kept = side_of(formula, rows.take(occurred), weights[occurred]).covers(rows)
    if response.kind == "labels":
        is_kept &= np.isin(response.values, response.values[occurred])
    return np.flatnonzero(is_kept)
