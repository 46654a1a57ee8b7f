"""Hand a fit's draws to ArviZ 0.23 or 1.x."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer import log_likelihood

from ..._base.input import name_dimensions, optional
from ..._base.types import Draws, Model
from ..._inference.sampling import MAX_TREE_DEPTH, Record
from .observed import is_factor, observed_sites, point_shape, weight
from .origin import Axes

Group = dict[str, np.ndarray]


def sampler_statistics(records: Record) -> dict[str, np.ndarray]:
    """Each draw's statistics, under the names that ArviZ looks for."""
    statistics = {
        "diverging": records.diverging,
        "energy": records.energy,
        "lp": -records.potential,
        "acceptance_rate": records.accept_prob,
        "step_size": records.step_size,
        "n_steps": records.num_steps,
        "tree_depth": records.tree_depth,
    }
    return {name: np.asarray(x) for name, x in statistics.items()}


def sample_stats(statistics: Group) -> Group:
    """The recorded statistics, and those that follow from them."""
    if "tree_depth" not in statistics:
        return statistics
    return {"reached_max_treedepth": statistics["tree_depth"] >= MAX_TREE_DEPTH, **statistics}


class Observations(NamedTuple):
    """The data of one observed site, and what multiplies each observation's log density.

    `value` is None for a factor that stands for the likelihood.
    """

    value: np.ndarray | None
    weights: np.ndarray

    @property
    def is_whole(self) -> bool:
        return bool(self.weights.all())

    def real(self, x: np.ndarray, leading: int) -> np.ndarray:
        """The entries of real observations. If any are masked, the rest lie along one axis."""
        return x if self.is_whole else x[(slice(None),) * leading + (self.weights != 0,)]


def observations(model: Model, draws: Draws) -> dict[str, Observations]:
    """By site, with `draws` along one axis. A site that is masked throughout is left out."""
    first = {name: jnp.asarray(x[0]) for name, x in draws.items()}
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), first)).get_trace()
    found = {}
    for name, site in observed_sites(trace).items():
        value = np.broadcast_to(site["value"], point_shape(site) + site["fn"].event_shape)
        found[name] = Observations(value.copy(), np.asarray(weight(site)))
    if not found:
        # Beside data a factor is a penalty. Without any, one with many terms is the likelihood.
        factors = (s for s in trace.values() if s["type"] == "sample" and is_factor(s))
        terms = {site["name"]: np.asarray(weight(site)) for site in factors}
        found = {name: Observations(None, x) for name, x in terms.items() if x.size > 1}
    return {name: data for name, data in found.items() if data.weights.any()}


def pointwise_log_likelihood(
    model: Model, samples: Draws, observed: Mapping[str, Observations]
) -> Group:
    found = log_likelihood(handlers.seed(model, 0), samples, batch_ndims=2)
    terms = {}
    for name, data in observed.items():
        term, weights = data.real(np.asarray(found[name]), 2), data.real(data.weights, 0)
        terms[name] = term if (weights == 1).all() else term * weights
    return terms


def as_inference_data(
    groups: Mapping[str, Group], axes: Mapping[str, Axes], observed: Mapping[str, Observations]
) -> Any:
    arviz = optional("arviz")
    shapes = {name: x.shape[2:] for name, x in groups["posterior"].items()}
    named = {name: [axis for axis in axes[name] if axis] for name in shapes if name in axes}
    coords, dims = name_dimensions(named)
    stored = _storable_names((name for group in groups.values() for name in group), coords)
    for name, known in dims.items():
        padded = (None,) * (len(shapes[name]) - len(axes[name])) + axes[name]
        dims[name] = [
            known.pop(0) if a else f"{stored[name]}_dim_{i}" for i, a in enumerate(padded)
        ]
    for name, data in observed.items():
        if name in stored and not data.is_whole:
            coords[f"{stored[name]}_dim_0"] = [*np.flatnonzero(data.weights).tolist()]
    arrays = {
        label: {stored[name]: np.asarray(x) for name, x in group.items()}
        for label, group in groups.items()
        if group
    }
    labels: dict[str, Any] = {"coords": coords, "dims": {stored[n]: x for n, x in dims.items()}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, **labels)
    return arviz.from_dict(arrays, **labels)


def _storable_names(sites: Iterable[str], dimensions: Iterable[str]) -> dict[str, str]:
    """In netCDF a slash parts groups, and a variable cannot share a dimension's name."""
    reserved = {"chain", "draw", *dimensions}
    stored = {site: site for site in sites}
    for site in stored:
        if "/" in site or site in reserved:
            name = site.replace("/", ".")
            while name in reserved or name in stored.values():
                name += "_"
            stored[site] = name
    return stored
