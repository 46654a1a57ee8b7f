"""The term `versus(home, away)`: one level's strength less another's, for paired comparisons."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.input import encode_labels, listing
from ..._priors import ridge
from ..design import Covariate
from ..formula import Atom, Categorical, CompleteRows


class Versus(Covariate):
    """Strengths that sum to zero over the levels of both columns. Its values are the two codes."""

    sums_to_zero = True
    is_looked_up = True

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        columns = [part.evaluate(rows) for part in atom.parts]
        if len(columns) != 2 or atom.options or any(x.values.ndim > 1 for x in columns):
            raise ValueError(
                f"{atom.label} must name two different columns of labels, and takes no option. "
                "Write versus(home, away)."
            )
        labels = [label for column in columns for label in column.as_labels()[1]]
        levels = encode_labels(atom.label, labels)[1]
        if len(levels) < 2:
            raise ValueError(
                f"{atom.label} has the one level {levels[0]!r}. Pass rows with others."
            )
        if all(column.is_declared for column in columns):
            declared = dict.fromkeys(level for column in columns for level in column.levels or ())
            levels = [level for level in declared if level in set(levels)]
        return {"names": tuple(levels)}

    @property
    def default_prior(self) -> Callable[..., Any]:
        return ridge

    def covers(self, rows: CompleteRows) -> np.ndarray:
        return self._are_fitted(self._codes(rows))

    def evaluate(self, rows: CompleteRows) -> np.ndarray:
        codes = self._codes(rows)
        if not (is_known := self._are_fitted(codes)).all():
            sides = (part.evaluate(rows).decoded()[~is_known] for part in self.parts)
            new = dict.fromkeys(x for side in sides for x in side if x not in (self.names or ()))
            raise ValueError(
                f"{self.label} has levels that were not fitted in {rows.count(~is_known)}: "
                f"{listing(list(new))}. Drop those rows."
            )
        return codes

    def _are_fitted(self, codes: np.ndarray) -> np.ndarray:
        return np.asarray((codes < len(self.names or ())).all(1))

    def _codes(self, rows: CompleteRows) -> np.ndarray:
        sides = (
            Categorical(label=x.label, expression=x, levels=self.names or (), is_declared=True)
            for x in self.parts
        )
        return np.column_stack([side.encode(rows, allow_new=True) for side in sides])

    def columns(self, values: np.ndarray) -> np.ndarray:
        every = np.arange(len(self.names or ()))
        return 1.0 * (values[:, :1] == every) - (values[:, 1:] == every)

    def lookup(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, np.broadcast_to([1.0, -1.0], values.shape)
