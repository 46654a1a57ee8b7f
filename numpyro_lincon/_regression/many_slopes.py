"""Let a fit carry a wide formula's slopes as one vector, and give each its own site afterwards.

The time to compile a program grows with the square of the number of its outputs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from .._base.input import Axis
from .._priors.handlers import stack

T = TypeVar("T")

ALL_SLOPES = "(each slope)"
"""The site that stands for them. Its axis holds their labels."""

MANY_SLOPES = 50
"""Fewer cost little as sites of their own."""


class slopes_together(Messenger):
    """Within it, a formula may record its slopes as the one site `ALL_SLOPES`."""


def may_join(count: int) -> bool:
    """Whether so many slopes are to be one site here. No handler may be looking for one of them."""
    markers = stack.active(slopes_together) if count > MANY_SLOPES else []
    if not markers or stack.active(handlers.condition | handlers.do):
        return False
    return all(isinstance(handler, handlers.scope) for handler in stack.inside(markers[0]))


def slopes_apart(
    by_site: Mapping[str, T], axes: Mapping[str, Sequence[Axis | None]]
) -> dict[str, T]:
    """The same draws or diagnostics, with each slope in the place of the vector that held it."""
    found = {}
    for name, value in by_site.items():
        if name.endswith(ALL_SLOPES) and (axis := axes[name][-1]):
            by_slope = jax.tree.map(lambda x: np.moveaxis(x, -1, 0).copy(), value)
            for i, label in enumerate(axis.levels):
                site = f"{name.removesuffix(ALL_SLOPES)}{label}"
                found[site] = jax.tree.map(itemgetter((i, ...)), by_slope)
        else:
            found[name] = value
    return found
