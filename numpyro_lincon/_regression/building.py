"""What `Regression` and `Predictor` share as they are built, stored and opened again."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .design import Resolved
from .formula import Column, CompleteRows

FORMAT = 3
"""Format 1 holds only the arguments and the pool's basis. Format 2 holds all that was resolved.
Format 3 may also hold formulas for parameters, a link, and additions to the response."""


@contextmanager
def building(options: dict[str, Any]) -> Iterator[None]:
    """Give each warning once, at the user's own line. Then shield `options` from later edits."""
    with warnings.catch_warnings(record=True, action="always") as doubts:
        yield
    for message, category in dict.fromkeys((str(x.message), x.category) for x in doubts):
        warnings.warn(message, category, stacklevel=4)
    formula, constraints = options["formula"], options["constraints"] or ()
    options["formula"] = formula if isinstance(formula, str) else list(formula)
    options["constraints"] = [constraints] if isinstance(constraints, str) else list(constraints)
    options["priors"] = dict(options["priors"] or {})


def state_of(options: dict[str, Any], rows: CompleteRows, resolved: Resolved) -> dict[str, Any]:
    """What a pickle holds: plain containers and arrays, but for the user's own priors."""
    return {
        "format": FORMAT,
        "options": options,
        "columns": {name: vars(column) for name, column in rows.columns.items()},
        "num_rows": len(rows),
        "num_dropped": rows.num_dropped,
        "resolved": resolved.stored(),
    }


@contextmanager
def opening(state: dict[str, Any]) -> Iterator[CompleteRows]:
    """Give the stored rows, and silence the warnings, which were given at the first building."""
    if state["format"] > FORMAT:
        raise pickle.UnpicklingError(
            f"This model is stored in format {state['format']}, and this version of "
            f"numpyro_lincon reads formats up to {FORMAT}. Upgrade numpyro_lincon."
        )
    columns = {name: Column(**x) for name, x in state["columns"].items()}
    size = state.get("num_rows") or len(next(iter(columns.values())).values)
    with warnings.catch_warnings(action="ignore"):
        yield CompleteRows(columns, positions=np.arange(size), num_dropped=state["num_dropped"])
