"""Tell the latents that belong to the fitted rows from those that carry over to other rows.

A group's effect is picked out by a code, and so the arguments say which one a row has. An effect
with one entry for each row is matched to the rows by position alone. Its draws say nothing of other
rows, although NumPyro would hand them over without a word.
"""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from numpyro import handlers
from numpyro.distributions import Normal

from ..._base.numpyro_private import imputed_sites, was_scanned
from ..._base.tracing import Call, Flow, Node, needed_steps, with_inner_steps
from ..._base.types import Message, Model, Shape
from ..._inference.coordinates import feasible_value
from ..._priors.distributions import SubspaceDistribution
from ..._priors.handlers import SiteNames, unwrap
from .observed import is_factor


class LatentUse(NamedTuple):
    """How a model uses one of its own latent sites.

    Attributes:
        is_indexed: whether entries are picked out of it, as in `u[codes]`.
        is_by_row: whether its rows are independent, and each stays in its place.
    """

    shape: Shape
    is_indexed: bool
    is_by_row: bool
    is_scanned: bool


class Outline(NamedTuple):
    """A model's sites on given arguments, found without computing.

    Attributes:
        latents: the model's plain latents, and `constrained` those of our shrinkage priors.
        rows: the length of each response.
        passed: the responses that are observed, and `left_out` those that are not.
        order: all the sites.
    """

    latents: dict[str, LatentUse]
    constrained: dict[str, LatentUse]
    rows: set[int]
    passed: list[str]
    left_out: list[str]
    order: list[str]


def outline(model: Model, latents: Collection[str]) -> Outline:
    """Outline a model of no arguments. A sample site that is not in `latents` is a response."""
    sites: dict[str, Message] = {}
    names = SiteNames(handlers.seed(model, 0))

    def marked(site: Message) -> Any:
        if site["type"] == "deterministic" and names.coordinates_of(site["name"]):
            return None if was_scanned(site) else checkpoint_name(site["value"], site["name"])
        if site["type"] != "sample" or site["is_observed"] or was_scanned(site):
            return None
        is_discrete = site["fn"].support.is_discrete
        value = jnp.zeros(site["fn"].shape(), int) if is_discrete else feasible_value(site)
        return checkpoint_name(value, site["name"])

    def parameters() -> list[Any]:
        def known(site: Message) -> Any:
            return marked(site) if site["name"] in latents else None

        sites.update(handlers.trace(handlers.substitute(names, substitute_fn=known)).get_trace())
        leaves = jax.tree.leaves([s["fn"] for s in sites.values() if s["type"] == "sample"])
        return [x for x in leaves if isinstance(x, jax.Array)]

    steps = needed_steps(Flow(jax.make_jaxpr(parameters)(), opened=()).outputs)
    own = {
        name: site
        for name, site in sites.items()
        if site["type"] == "sample" and name not in names.helpers and not is_factor(site)
    }
    responses = {n: s for n, s in own.items() if s["is_observed"] or n not in latents}
    plain = {
        name: _latent(site, steps, unwrap(site["fn"]).event_dim < np.ndim(site["value"]))
        for name, site in own.items()
        if name not in responses and not isinstance(unwrap(site["fn"]), SubspaceDistribution)
    }
    constrained = {
        name: _latent(site, steps, is_by_row=False)
        for name, site in sites.items()
        if name in latents and name not in names.helpers and _is_exchangeable(name, names, sites)
    }
    return Outline(
        latents=plain,
        constrained=constrained,
        rows={len(site["value"]) for site in responses.values() if np.ndim(site["value"])},
        passed=[name for name, site in responses.items() if site["is_observed"]],
        left_out=[name for name, site in responses.items() if not site["is_observed"]],
        order=list(sites),
    )


def _is_exchangeable(name: str, names: SiteNames, sites: Mapping[str, Message]) -> bool:
    """Whether one of our priors maps it from independent normals, unlike a field on a graph."""
    bases = (sites[base] for base in names.coordinates_of(name) if base in sites)
    is_normal = any(b["type"] == "sample" and isinstance(unwrap(b["fn"]), Normal) for b in bases)
    return is_normal and sites[name]["type"] == "deterministic" and not was_scanned(sites[name])


def _latent(site: Message, steps: list[Call], is_by_row: bool) -> LatentUse:
    """Follow the site's value through the steps that lead to any distribution's parameters."""
    shape = np.shape(site["value"])
    reached: set[Node] = set()
    is_indexed = False
    for call in steps:
        inputs = [x in reached for x in call.inputs]
        if any(inputs):
            if inputs[0] and _picks_rows(call) and call.inputs[0].shape[:1] == shape[:1]:
                # Past this point the entries stand wherever the codes have put them.
                is_indexed = True
                continue
            is_by_row = is_by_row and _keeps_rows(call, inputs, shape)
        if any(inputs) or (call.name == "name" and call.step.params["name"] == site["name"]):
            reached.update(call.outputs)
    return LatentUse(
        shape=shape,
        is_indexed=is_indexed,
        is_by_row=is_by_row and not is_indexed,
        is_scanned=was_scanned(site),
    )


def _picks_rows(call: Call) -> bool:
    gathers = (step for step, _ in with_inner_steps(call.step) if step.primitive.name == "gather")
    return any(0 in step.params["dimension_numbers"].start_index_map for step in gathers)


def _keeps_rows(call: Call, inputs: list[bool], shape: Shape) -> bool:
    if call.name == "dot_general":
        summed, _ = call.step.params["dimension_numbers"]
        if any(is_reached and 0 in axes for is_reached, axes in zip(inputs, summed, strict=True)):
            return False
    for step, known in with_inner_steps(call.step):
        if known.mixes_rows and step.params.get("axis", step.params.get("dimension", 0)) == 0:
            return False
    return all(x.shape[:1] == shape[:1] for x in call.outputs)


def stale_sites(
    new: Outline,
    fitted: Callable[[], Outline | None],
    shapes: Mapping[str, Shape],
    is_same_data: bool,
) -> set[str]:
    """The continuous latents whose draws, of these `shapes`, must not be used for the new rows.

    Args:
        fitted: gives the outline on the fitted arguments, or None if the fit has lost them.
    """
    stale, imputed = set(), imputed_sites(new.order)
    for name, shape in shapes.items():
        latent = new.latents.get(name)
        if name in new.constrained and new.constrained[name].shape == shape:
            latent = new.constrained[name]  # With another shape, the prior has its own say.
        if latent is None or latent.is_scanned:
            continue  # Past the end of the draws, `scan` goes on by itself.
        if name in imputed:
            if not is_same_data or f"{imputed[name]}_observed" not in new.passed:
                stale.add(name)
        elif latent.shape != shape:
            if _is_row_effect(name, latent, shape, new.rows):
                stale.add(name)
        elif not is_same_data and _has_rows(latent, new.rows):
            old = fitted()
            if latent.is_by_row if old is None else _has_rows(latent, old.rows):
                _warn_of_as_many_rows(name, latent)
                stale |= {name} if latent.is_by_row else set()
    return stale


def _has_rows(latent: LatentUse, rows: Collection[int]) -> bool:
    return not latent.is_indexed and any(latent.shape[:1] == (n,) for n in rows if n > 1)


def _is_row_effect(name: str, latent: LatentUse, fitted: Shape, rows: Collection[int]) -> bool:
    """Whether a site whose shape has changed is to be drawn anew. It raises if it is unusable."""
    if len(latent.shape) == len(fitted) and latent.shape[1:] == fitted[1:]:
        if latent.is_by_row and latent.shape[0] in rows:
            return True
        if latent.is_indexed and latent.shape[0] < fitted[0]:
            return False  # The model counted its groups from codes that leave the last ones out.
    raise ValueError(
        f"Each draw of {name!r} has shape {fitted}, but on these arguments the site has shape "
        f"{latent.shape}, and its entries are not independent effects of the new rows. Give the "
        "site its fitted size and pick its entries by code. For new levels or later times, use "
        "one of lc's priors and pass `extend`."
    )


def _warn_of_as_many_rows(name: str, latent: LatentUse) -> None:
    outcome = (
        "They are taken to be other rows, and it is drawn anew for them."
        if latent.is_by_row
        else "It keeps its fitted values, which is right only for the same rows in the same order."
    )
    warnings.warn(
        f"Site {name!r} has one entry for each fitted row, and these arguments have as many rows "
        f"but other values. {outcome} To say which entry each row has, index the site by a code "
        "that the model takes as an argument.",
        stacklevel=5,
    )


def summed_out_by_row(found: Outline, discrete: Collection[str]) -> list[str]:
    """The discrete latents of which every row has its own."""

    def is_by_row(latent: LatentUse) -> bool:
        is_as_long = any(latent.shape[:1] == (n,) for n in found.rows)
        return latent.is_scanned or (is_as_long and not latent.is_indexed)

    return [name for name in discrete if name in found.latents and is_by_row(found.latents[name])]


def is_same(new: Any, fitted: Any) -> bool:
    """Whether all the columns in `new` are the fitted ones. Options and what is left out pass."""
    if new is None or new is fitted or np.isscalar(new) or callable(new):
        return True
    if isinstance(new, Mapping) or hasattr(new, "columns"):
        known = fitted if isinstance(fitted, Mapping) else getattr(fitted, "columns", ())
        names = new if isinstance(new, Mapping) else new.columns
        return all(is_same(new[name], fitted[name] if name in known else None) for name in names)
    if isinstance(new, list | tuple):
        is_alike = isinstance(fitted, list | tuple) and len(new) == len(fitted)
        if is_alike and not all(map(np.isscalar, new)):
            return all(map(is_same, new, fitted))
    elif hasattr(new, "codes"):
        return is_same(new.codes, getattr(fitted, "codes", None))
    elif not hasattr(new, "__array__"):
        return _pickles_alike(new, fitted)
    new, fitted = np.asarray(new), np.asarray(fitted)
    if not new.ndim:
        return True
    if new.dtype.kind == fitted.dtype.kind == "f":
        # One of the two may have been through JAX.
        new, fitted = (x.astype(min(new.dtype, fitted.dtype)) for x in (new, fitted))
        return np.array_equal(new, fitted, equal_nan=True)
    return np.array_equal(new, fitted)


def _pickles_alike(first: Any, second: Any) -> bool:
    try:
        return pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
