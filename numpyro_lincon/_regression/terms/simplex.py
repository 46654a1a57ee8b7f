"""The term `simplex(a, b, c)`: slopes that are at least 0 and sum to 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._priors.polyhedra import dirichlet
from ..design import KEEPS_NO_SET, Covariate, StatedRows, only_option
from ..formula import Atom, CompleteRows, numbers_of


class Simplex(Covariate):
    """Weights on some columns, whose default prior is a Dirichlet."""

    stands_alone = KEEPS_NO_SET

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        if len(atom.parts) < 2 or any(numbers_of(part, rows).ndim > 1 for part in atom.parts):
            raise ValueError(f"{atom.label} needs two columns or more. Name them one by one.")
        concentration = only_option(atom, "concentration", 1.0, allows_zero=False)
        names = tuple(part.label for part in atom.parts)
        return {"names": names, "state": {"concentration": concentration}}

    @property
    def default_prior(self) -> Callable[..., Any]:
        return partial(dirichlet, concentration=self.state["concentration"])

    def restrictions(self) -> list[StatedRows]:
        size = len(self.parts)
        return [
            StatedRows("at least 0", weights=sp.eye_array(size), totals=np.zeros(size)),
            StatedRows(
                "sums to 1", weights=np.ones((1, size)), totals=np.ones(1), is_equation=True
            ),
        ]
