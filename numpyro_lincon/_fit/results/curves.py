"""Sites that are drawn as curves: a formula's smooths, and random walks."""

from __future__ import annotations

import numpy as np

from ..._base.input import Axis
from ..._base.types import Model
from ..._regression import Smooth, regression_in, specification_of
from .origin import Origin
from .quantity import Quantity, whole_table
from .questions import fine_grid


def smooth_curve(model: Model | None, site: str, draws: np.ndarray) -> Quantity | None:
    """What a smooth adds to its linear predictor on a fine grid, or None if the site is no smooth.

    With a numeric `by` it is the slope of that column.
    """
    regression = regression_in(model)
    homes = specification_of(regression).predictor_of if regression else {}
    term = next((term for term, x in homes.items() if x.prefix + term.label == site), None)
    if term is None or not isinstance(smooth := term.kind, Smooth):
        return None
    side, categories = homes[term].side, homes[term].categories
    x = smooth.parts[0]
    grid = fine_grid(np.unique(x.evaluate(side.rows).values[side.weights > 0]).astype(float))
    means = smooth.state["means"] * (not smooth.is_varying_slope)
    columns = smooth.basis.columns(grid) - means[:, None]
    by_level = draws.reshape(*draws.shape[:2], len(means), smooth.basis.size, -1)
    axes = [*term.axes[:-1], Axis(x.label, tuple(grid.tolist())), *filter(None, [categories])]
    curves = (columns @ by_level).reshape(*draws.shape[:2], *(len(axis.levels) for axis in axes))
    meaning = f"slope of {smooth.parts[1].label} in {site}" if smooth.is_varying_slope else site
    return whole_table(site, meaning, curves, tuple(axes), numeric=(len(term.axes) - 1,))


def site_as_walk(site: Quantity, origin: Origin) -> Quantity:
    """The same site, with its last axis marked if a walk runs along that."""
    if site.name not in (walks := origin.walks or {}):
        return site
    return site._replace(walks=(len(site.axes) - 1,), locations=walks[site.name])


def answer_along_walks(answer: Quantity, origin: Origin) -> Quantity:
    """The same answer, with the axes marked of the factors over which a walk runs."""
    factors = [axis for site in origin.walks or () for axis in origin.axes.get(site, ())[-1:]]
    return answer._replace(walks=tuple(i for i, axis in enumerate(answer.axes) if axis in factors))
