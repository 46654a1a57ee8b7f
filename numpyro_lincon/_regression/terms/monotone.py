"""The terms `increasing(a)` and `decreasing(a)`: a factor whose effects keep its levels' order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.input import listing
from ..._priors import declare, monotone
from ..._priors.constraints import sum_to_zero
from ..._priors.polyhedra import Polyhedron, equalities_of, ordered
from ..design import KEEPS_NO_SET, FactorKind, StatedRows
from ..formula import Atom, CompleteRows


class Increasing(FactorKind):
    """Effects that never fall. The default prior is on the steps, so flat stretches are likely."""

    stands_alone = KEEPS_NO_SET
    sign: ClassVar[int] = 1

    @classmethod
    def learn(cls, atom: Atom, rows: CompleteRows, weights: np.ndarray) -> dict[str, Any]:
        if len(atom.parts) != 1 or atom.options:
            raise ValueError(f"{atom.label} takes one column, and no option. Correct the call.")
        column, learnt = atom.parts[0].evaluate(rows), super().learn(atom, rows, weights)
        if not column.is_ordered and any(isinstance(level, str) for level in learnt["levels"]):
            raise ValueError(
                f"{atom.label} needs levels in order, but {listing(learnt['levels'], 5)} have no "
                "stated one. Make the column an ordered categorical, with "
                "pandas.Categorical(column, levels, ordered=True) or a polars Enum, or pass "
                "numbers."
            )
        return learnt

    @property
    def default_prior(self) -> Callable[..., Any]:
        return horseshoe_on_steps

    def restrictions(self) -> list[StatedRows]:
        count = len(self.levels) - 1
        steps = sp.eye_array(count, count + 1, k=1) - sp.eye_array(count, count + 1)
        text = "never falls" if self.sign > 0 else "never rises"
        return [StatedRows(text, weights=self.sign * steps, totals=np.zeros(count))]


class Decreasing(Increasing):
    """Effects that never rise."""

    sign = -1


@declare("constraint", global_scale="typical size")
def horseshoe_on_steps(name: str, constraint: Polyhedron, *, global_scale: float) -> Array:
    """The prior of `monotone`, on a set that must be just an order and a zero sum."""
    size = constraint.size
    for decreasing in (False, True):
        if _is_alike(constraint, sum_to_zero(size) & ordered(size, decreasing=decreasing)):
            return monotone(
                name, equalities_of(constraint), decreasing=decreasing, global_scale=global_scale
            )
    raise ValueError(
        "its default, a horseshoe on the steps, needs an intercept and takes no further "
        "constraint. Keep the intercept, or name a prior such as lc.hierarchical_ridge."
    )


def _is_alike(first: Polyhedron, second: Polyhedron) -> bool:
    return first.dimension == second.dimension and bool(first.eq(second))
