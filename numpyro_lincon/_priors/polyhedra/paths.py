"""Write the coefficients as running sums, so that signs and orders cost O(K).

A path starts at one coefficient, and each further step is a difference that a row bounds. A
coefficient that has a bound of its own starts a path. So each step is the value of one row, or else
is a start that no row bounds.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import join
from ..linalg import Pick
from .rows import Inequalities

NO_ROW = -1


class Paths(NamedTuple):
    """Paths that cover all the coefficients.

    Attributes:
        row: for each coefficient, the row whose value is the step to it, or `NO_ROW`.
        sign: what that value is multiplied by.
        stacks: the coefficients of the paths of one length, a path in each row, and their sense.
            That is 1 if they never fall, -1 if they never rise, and otherwise 0.
    """

    row: np.ndarray
    sign: np.ndarray
    stacks: list[tuple[np.ndarray, int]]

    def sums(self, steps: Array) -> Array:
        """The coefficients, given the step to each."""
        parts = []
        for members, sense in self.stacks:
            pick = Pick.of(members)
            parts.append(pick.flatten(running_sum(pick(steps), sense)))
        order = np.concatenate([members.ravel() for members, _ in self.stacks])
        return Pick.of(np.argsort(order))(join(parts))

    def links(self) -> np.ndarray:
        """For each coefficient, the one before it on its path, or itself at a start."""
        before = np.arange(len(self.row))
        for members, _ in self.stacks:
            before[members[:, 1:]] = members[:, :-1]
        return before


def running_sum(steps: Array, sense: int) -> Array:
    """The cumulative sum. If all steps but the first have the sign `sense`, it is in order."""
    if steps.shape[-1] == 1:
        return steps
    total = jnp.cumsum(steps, -1)
    if not sense:
        return total
    # XLA adds in a tree, so its rounding could put two nearly equal sums in the wrong order.
    plain = lax.stop_gradient(total)
    return sense * lax.cummax(sense * plain, total.ndim - 1) + (total - plain)


def cover(rows: Inequalities) -> Paths:
    """Follow the rows that bound differences, for as long as they keep one sense."""
    size = rows.matrix.shape[1]
    row, sign, is_taken = np.full(size, NO_ROW), np.ones(size), np.zeros(size, bool)
    singles, bounded = rows.singles()
    row[bounded], is_taken[bounded] = singles, True
    senses = np.where(rows.lower >= 0, 1, np.where(rows.upper <= 0, -1, 0))
    exits = defaultdict(list)
    for edge, i, j in zip(*(x.tolist() for x in rows.differences()), strict=True):
        exits[j].append((i, edge, 1))
        exits[i].append((j, edge, -1))

    def follow(start: int) -> tuple[list[int], int]:
        path, sense, is_taken[start] = [start], None, True
        while ahead := [
            (to, edge, way)
            for to, edge, way in exits.get(path[-1], ())
            if not is_taken[to] and sense in (None, way * senses[edge])
        ]:
            to, edge, way = ahead[0]
            row[to], sign[to], is_taken[to], sense = edge, way, True, way * int(senses[edge])
            path.append(to)
        return path, sense or 0

    found = [follow(start) for start in np.sort(bounded).tolist()]
    ends_first = sorted(np.flatnonzero(~is_taken).tolist(), key=lambda k: len(exits.get(k, ())))
    found += [follow(start) for start in ends_first if not is_taken[start]]
    stacks = defaultdict(list)
    for path, sense in sorted(found):
        stacks[len(path), sense].append(path)
    return Paths(row=row, sign=sign, stacks=[(np.array(x), key[1]) for key, x in stacks.items()])
