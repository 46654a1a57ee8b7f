"""The term `composition(a, b, c)`: slopes on the logs of some parts, which sum to zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.input import listing
from ..._priors import horseshoe
from ..design import Covariate, only_option
from ..formula import Atom, CompleteRows, any_by_row


class Composition(Covariate):
    """A log contrast. Few parts usually matter, so its default prior is the horseshoe."""

    sums_to_zero = True

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        if len(atom.parts) < 2:
            raise ValueError(f"A composition needs two parts, but {atom.label} has one. Name more.")
        pseudocount = only_option(atom, "pseudocount", 0.0, allows_zero=True)
        names = tuple(part.label for part in atom.parts)
        return {"names": names, "state": {"pseudocount": pseudocount}}

    @property
    def default_prior(self) -> Callable[..., Any]:
        return horseshoe

    def evaluate(self, rows: CompleteRows) -> np.ndarray:
        """The logs less each row's mean log, which slopes that sum to zero cannot see."""
        amounts = super().evaluate(rows)
        if amounts.shape[1] != len(self.parts):
            raise ValueError(f"Each part of {self.label} must be one column. Name them one by one.")
        shifted = amounts + self.state["pseudocount"]
        for is_bad, problem, remedy in (
            (amounts < 0, "negative values", "Pass counts or shares, not their logs."),
            (shifted == 0, "zeros, which have no log,", "Write composition(..., pseudocount=0.5)."),
        ):
            if is_bad.any():
                labels = [self.parts[j].label for j in np.flatnonzero(is_bad.any(0))]
                raise ValueError(
                    f"{self.label} has {problem} in {rows.count(any_by_row(is_bad))}, in the "
                    f"columns {listing(labels)}. {remedy}"
                )
        logs = np.log(shifted)
        return logs - logs.mean(1, keepdims=True)
