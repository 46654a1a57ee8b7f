"""Find the bounds that the data push hard against.

Draws pile up at a bound under a sparse prior too, so their shape cannot tell. The slope and the
curvature of the log likelihood can: along each row they say where the data alone would put it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from numpyro import handlers
from scipy.sparse.linalg import spsolve
from scipy.special import ndtri

from ..._base.numpyro_private import HANDLER_LOCK
from ..._base.types import Model, Numeric, PyTree, Values
from ..constraints import system_of
from ..handlers import SiteNames
from ..linalg import reduction_of
from .polyhedron import Polyhedron, coefficient_names, form_of, sides_of

NUM_DRAWS, NUM_CURVATURES = 200, 8
"""The slopes are taken at this many draws, and each curvature at the first few."""

MOST_NAMED = 8
"""The curvature is measured for this many rows, which are those that are pushed hardest."""

FALSE_ALARMS = 0.002
"""About the most that the chance of naming any row can be, if the truth is in the set."""


class PressedBound(NamedTuple):
    """A row in words, and its normal, which points into the set."""

    words: str
    inward: np.ndarray


def pressed_bounds(
    model: Model, name: str, polyhedron: Polyhedron, draws: Mapping[str, np.ndarray]
) -> list[PressedBound]:
    """The rows of a site that the data alone would put well outside their bounds.

    Args:
        model: it takes no arguments.
        polyhedron: the site's set, of which only the structure is read.
        draws: those of the site and of all the latents, along one axis.
    """
    form, picked = form_of(polyhedron), np.linspace(0, len(draws[name]) - 1, NUM_DRAWS).astype(int)
    if draws[name].shape[1:] != polyhedron.shape or not len(form.rows):
        return []
    each = [{site: x[i] for site, x in draws.items()} for i in picked]
    measure, G = _measurement(model, name), form.rows.matrix
    nowhere = np.zeros(polyhedron.size, draws[name].dtype)
    found = jax.device_get([measure(draw, nowhere) for draw in each])
    slopes, _, lower, upper = (np.array(x, float) for x in zip(*found, strict=True))
    A = reduction_of(system_of(form.equalities)).rows
    values = draws[name][picked].reshape(NUM_DRAWS, -1) @ G.T
    outward = _projected(A, slopes.mean(0)) @ G.T
    slacks = np.where(outward < 0, values - lower, upper - values)
    # Against a bound, the slope times the mean slack is near 1, or less if the prior pushes too.
    order = np.argsort(-abs(outward) * np.nan_to_num(slacks.mean(0), posinf=0))
    order = order[np.isfinite(slacks.mean(0))[order]]
    rows = replace(form.rows, lower=lower.mean(0), upper=upper.mean(0))
    names, pressed = coefficient_names(name, form.equalities), []
    for row in order[:MOST_NAMED]:
        normal = G[[row]].toarray()[0]
        way = _projected(A, normal)
        way = (np.sign(outward[row]) * way / (way @ normal)).astype(nowhere.dtype)
        curvature = np.mean(
            [measure(draw, way)[1] for draw in each[:: NUM_DRAWS // NUM_CURVATURES]]
        )
        if _distance(slopes @ way, slacks[:, row], curvature) > -ndtri(FALSE_ALARMS / len(rows)):
            words = rows.in_words(row, outward[row] < 0, names)
            pressed.append(PressedBound(words, inward=-np.sign(outward[row]) * normal))
    return pressed


def _measurement(model: Model, name: str) -> Callable[[Values, Numeric], PyTree]:
    """A function of a draw and a direction: the slope, the curvature along that, and the bounds."""

    def log_likelihood(draw: Values, x: Array) -> tuple[Array, PyTree]:
        names = SiteNames(handlers.seed(model, 0))
        given = {**draw, name: x.reshape(draw[name].shape)}
        with HANDLER_LOCK:
            sites = handlers.trace(handlers.substitute(names, given)).get_trace().values()
        total = jnp.zeros((), x.dtype)
        for site in sites:
            if site.get("is_observed") and site["name"] not in names.roles:
                weight = 1.0 if site["scale"] is None else site["scale"]
                total += (weight * site["fn"].log_prob(site["value"])).sum()
        return total, sides_of(names.polyhedra[name])[:2]

    def measure(draw: Values, way: Array) -> PyTree:
        gradient = jax.grad(lambda x: log_likelihood(draw, x), has_aux=True)
        slope, change, bounds = jax.jvp(gradient, (draw[name].ravel(),), (way,), has_aux=True)
        return slope, -(change * way).sum(), *bounds

    return jax.jit(measure)


def _projected(A: sp.csr_array, x: np.ndarray) -> np.ndarray:
    """The part of `x` that keeps to the equations."""
    return x - A.T @ np.atleast_1d(spsolve(sp.csc_array(A @ A.T), A @ x)) if A.shape[0] else x


def _distance(slopes: np.ndarray, slacks: np.ndarray, curvature: float) -> float:
    """How many standard errors past the bound one Newton step goes.

    The other parameters absorb some of the curvature, which shows as variance in the slopes (Louis
    1982). That is measured roughly, so only part of it is counted.
    """
    if not curvature > 0:
        return 0.0
    absorbed = min(np.var(slopes - curvature * slacks), curvature)
    information = curvature - 0.7 * absorbed
    return float((slopes.mean() / information - slacks.mean()) * np.sqrt(information))
