"""Find missing values that no mask keeps out of a model's density or its gradient."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.input import missing_in
from ..._base.tracing import HostRun, Node, ancestors
from .reach import Marks, spread
from .survey import LATENT, Survey, is_data


def find_missing(
    survey: Survey, values: HostRun, data: Mapping[str, Any], is_fit: bool
) -> str | None:
    """A message about the first site that a NaN in the data reaches, if there is one."""
    sites = [site for site in survey.sites if site.is_sample or not is_fit]
    nodes = ancestors(node for site in sites for node in site.terms)
    arrays = [x for x in nodes if x.name == "constant" and x.kind == "f" and x.shape and is_data(x)]
    holed = [x for x in arrays if np.isnan(values(x)).any()]
    for source in holed:
        marks = spread(_holes(source, nodes, values), nodes, values, is_nan=True)
        for site in sites:
            if any(node in marks for node in site.terms):
                part = "log density" if is_fit else "value"
                remedy = _TO_FIT if is_fit else "Drop those rows, or fill them in."
            elif is_fit and any(_spoils_gradient(x, marks) for x in ancestors(site.terms)):
                part, remedy = "gradient", _TO_DIFFERENTIATE
            else:
                continue
            where = _holder(np.isnan(values(source)), data)
            return f"{where}, and so the {part} of site {site.name!r} is not finite. {remedy}"
    return None


_TO_FIT = (
    "Drop those rows or fill them in. For a response, you can instead pass obs_mask= to "
    "numpyro.sample, or mask its distribution."
)
_TO_DIFFERENTIATE = (
    "A mask or jnp.where hides NaN from the density but not from its gradient: put any number in "
    "their place first, as np.nan_to_num does."
)


def _holes(source: Node, nodes: list[Node], values: HostRun) -> Marks:
    """The NaN in `source`, and in all that is computed from it before any latent enters."""
    marks = {source: np.isnan(values(source))}
    for node in nodes:
        is_derived = is_data(node) and node.kind == "f" and any(x in marks for x in node.inputs)
        if is_derived and (found := np.isnan(values(node))).any():
            marks[node] = found
    return marks


def _spoils_gradient(node: Node, marks: Marks) -> bool:
    """Whether a latent is multiplied by NaN. A mask makes that 0 times NaN, which is still NaN."""
    inputs = node.inputs
    if node.name in ("square", "integer_pow"):
        inputs = inputs * 2
    elif node.name not in ("mul", "div", "dot_general"):
        return False
    pairs = [inputs] if node.name == "div" else [inputs, inputs[::-1]]
    return any(x in marks and y.sources & LATENT and y.name != "select_n" for x, y in pairs)


def _holder(is_nan: np.ndarray, data: Mapping[str, Any]) -> str:
    """Names the arguments that are missing in just the places where the traced array is."""
    places = [is_nan, *(is_nan.T if is_nan.ndim == 2 else ())]
    holes = {name: found for name, x in data.items() if (found := missing_in(x)).any()}
    names = [
        n for n, x in holes.items() if any(np.array_equal(x.ravel(), y.ravel()) for y in places)
    ]
    names = names or list(holes)
    if not names:
        return "An array that the model closes over or computes has missing values (NaN)"
    first = holes[names[0]]
    row = np.argwhere(np.atleast_1d(first))[0, 0]
    others = "".join(f", as has `{name}`" for name in names[1:5])
    return f"`{names[0]}` has missing values ({first.sum()} NaN, the first in row {row}){others}"
