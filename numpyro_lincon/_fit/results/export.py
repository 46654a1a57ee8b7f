"""Hand a fit's draws to ArviZ 0.23 or 1.x."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import log_likelihood

from ..._base.input import listing, name_dimensions, optional
from ..._base.types import Draws, Model
from ..._inference.sampling import MAX_TREE_DEPTH, Record
from .fitted_model import FittedModel, Group, running
from .observed import Observations, observations
from .origin import Axes, Origin
from .prediction import replicated_data
from .simulation import with_replicates

COORDINATES = re.compile(r"_(base|part\d+)$")
"""The endings of the sites that only a sampler cares about."""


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


def sampled_groups(samples: Group, statistics: Group, origin: Origin) -> dict[str, Group]:
    """ArviZ's groups that need no model: the posterior and the sampler's statistics."""
    coordinates = {name for name in origin.helpers if COORDINATES.search(name)}
    if "tree_depth" in statistics:
        is_deepest = statistics["tree_depth"] >= MAX_TREE_DEPTH
        statistics = {"reached_max_treedepth": is_deepest, **statistics}
    posterior = {name: samples[name] for name in origin.order if name not in coordinates}
    return {"posterior": posterior, "sample_stats": statistics}


def with_model_groups(
    rng_key: Array, fitted: FittedModel, sampled: dict[str, Group], wanted: Collection[str]
) -> Any:
    """ArviZ's object with the `sampled` groups, the observed data and the `wanted` groups."""
    origin, model, groups = fitted.origin, fitted.on_fitted_data(), dict(sampled)
    chains, count = next(iter(fitted.samples.values())).shape[:2]
    with running(origin.in_float64):
        observed = observations(model, fitted.draws)
        data = {name: x for name, x in observed.items() if x.value is not None}

        def of_data(drawn: Group, chains: int) -> Group:
            real = {name: x.real(drawn[name], 1) for name, x in data.items() if name in drawn}
            return {name: x.reshape(chains, count, *x.shape[1:]) for name, x in real.items()}

        groups["observed_data"] = {n: x.real(np.asarray(x.value), 0) for n, x in data.items()}
        if "log_likelihood" in wanted and origin.discrete:
            warnings.warn(
                f"The log likelihood is left out, as it depends on {listing(origin.discrete)}, "
                "which were summed out. Use dist.MixtureSameFamily, or pass "
                "log_likelihood=False.",
                stacklevel=3,
            )
        elif "log_likelihood" in wanted:
            groups["log_likelihood"] = _pointwise_log_likelihood(model, fitted.samples, observed)
        if "posterior_predictive" in wanted:
            groups["posterior_predictive"] = of_data(replicated_data(rng_key, fitted), chains)
        if "prior_predictive" in wanted:
            drawn = _from_prior(rng_key, model, count)
            groups["prior"] = {n: drawn[n][None] for n in sampled["posterior"] if n in drawn}
            groups["prior_predictive"] = of_data(drawn, 1)
    return as_inference_data(groups, origin.axes, observed)


def _from_prior(rng_key: Array, model: Model, count: int) -> Group:
    try:
        return with_replicates(rng_key, model, None, count)
    except NotImplementedError as error:
        raise ValueError(
            "`prior_predictive` needs priors that can be sampled, but the model has an improper "
            "one. Give every site a proper prior, or pass prior_predictive=False."
        ) from error


def _pointwise_log_likelihood(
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
    """ArviZ's object, with the sites' levels as coordinates and names that netCDF can store."""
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
