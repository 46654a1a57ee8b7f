"""Read a response with its trials, standard errors and censoring, in fitted or new rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.input import listing
from ..formula import Atom, Column, CompleteRows, Expression, Frame, numbers_of, read_rows
from .family import BaseFamily
from .responses import Response, count_columns

_CODES = {"left": -1, "none": 0, "right": 1, -1: -1, 0: 0, 1: 1}


def read_response(family: BaseFamily, atom: Atom, rows: CompleteRows) -> Response:
    """The response in the fitted rows. One that does not suit the family is refused."""
    response, named = family.read(atom.bare, rows), atom.named
    if "se" in named:
        response = response._replace(se=_standard_errors(named["se"], rows))
    if "cens" in named:
        response = response._replace(censoring=_codes(named["cens"], rows))
    if "event" in named:
        response = response._replace(censoring=_unseen(named["event"], rows, rows))
    return response


def response_in(
    response: Response, atom: Atom, fitted: CompleteRows, table: Frame, count: int, has_y: bool
) -> Response:
    """What another table of `count` rows says of its response, but for the values.

    Its standard errors may be absent, since a mean needs none. Its censoring is read only if it
    `has_y`, since a prediction is not censored.
    """
    named = atom.named
    found: dict[str, Any] = dict.fromkeys(response.by_row)

    def rows_with(part: Expression, meaning: str) -> CompleteRows:
        remedy = f"They give the {meaning}. Fill them in, or drop those rows."
        if absent := [name for name in part.columns if name not in table]:
            raise ValueError(
                f"`new_data` lacks {listing(absent)}, which gives the {meaning} of the `y` that "
                "was passed. Add it."
            )
        return read_rows(table, part.columns, remedy)

    if response.trials is not None:
        found["trials"] = _trials_in(response, atom.bare, fitted, table, count)
    if (se := named.get("se")) and (has_y or all(name in table for name in se.columns)):
        found["se"] = _standard_errors(se, rows_with(se, "standard errors"))
    if has_y and (codes := named.get("cens")):
        found["censoring"] = _codes(codes, rows_with(codes, "censoring"))
    if has_y and (event := named.get("event")):
        found["censoring"] = _unseen(event, rows_with(event, "censoring"), fitted)
    return response._replace(**found)


def _trials_in(
    response: Response, atom: Atom, fitted: CompleteRows, table: Frame, count: int
) -> np.ndarray:
    """The number of trials in each row of another table, which is 1 if it does not say."""
    present = [name for name in dict.fromkeys(atom.columns) if name in table]
    if not present:
        is_written_out = dict(atom.options).get("trials", "").isdigit()
        return np.full(count, response.trials[0] if is_written_out else 1)

    def totals(rows: CompleteRows) -> np.ndarray:
        """The total of cbind(k, n - k) is known without k."""
        absent = {n: Column(np.zeros(len(rows))) for n in atom.columns if n not in present}
        return count_columns(atom, replace(rows, columns={**rows.columns, **absent})).sum(1)

    try:
        is_known = np.array_equal(totals(fitted), response.trials)
    except ValueError:
        is_known = False
    if not is_known:
        raise ValueError(
            f"`new_data` has {listing(present)}, which do not give the number of trials in "
            f"{atom.label}. Add its other columns, or drop these for one trial in each row."
        )
    remedy = "They give the number of trials. Fill them in, or drop the columns for one trial."
    return totals(read_rows(table, present, remedy))


def _standard_errors(part: Expression, rows: CompleteRows) -> np.ndarray:
    errors = numbers_of(part, rows)
    if errors.ndim > 1:
        raise ValueError(f"The standard error {part.label} has several columns. Name one.")
    if (is_bad := errors <= 0).any():
        raise ValueError(
            f"The standard error {part.label!r} is not positive in {rows.count(is_bad)}, such as "
            f"{errors[is_bad][0]:g}. Correct or drop those rows."
        )
    return errors


def _labels(part: Expression, rows: CompleteRows) -> tuple[np.ndarray, tuple[object, ...]]:
    column = part.evaluate(rows)
    if column.values.ndim > 1:
        raise ValueError(f"The censoring {part.label} has several columns. Name one.")
    return column.as_labels()


def _codes(part: Expression, rows: CompleteRows) -> np.ndarray:
    """The censoring as brms reads it, where True is censored on the right."""
    positions, labels = _labels(part, rows)
    if unknown := [label for label in labels if label not in _CODES]:
        is_bad = np.array([label in unknown for label in labels])[positions]
        raise ValueError(
            f"cens({part.label}) holds {listing(unknown, 3)} in {rows.count(is_bad)}, but takes "
            '"left", "none" and "right", or -1, 0 and 1. We lack censoring to an interval. For a '
            "column that says where the event was seen, write Surv(time, event)."
        )
    return np.array([_CODES[label] for label in labels])[positions]


def _unseen(part: Expression, rows: CompleteRows, fitted: CompleteRows) -> np.ndarray:
    """1 where no event was seen. As in R, an event is 2 if the fitted rows have a 2, or else 1."""
    positions, labels = _labels(part, rows)
    coding = (1, 2) if 2 in _labels(part, fitted)[1] else (0, 1)
    if (is_bad := np.array([label not in coding for label in labels])[positions]).any():
        raise ValueError(
            f"The event {part.label!r} holds {listing(labels, 4)}, and is neither {coding[0]} nor "
            f"{coding[1]} in {rows.count(is_bad)}. Surv() takes False and True, 0 and 1, or 1 and "
            "2, where the second is an event. Say which is one, as in Surv(time, status == 2)."
        )
    return np.array([int(label == coding[0]) for label in labels])[positions]
