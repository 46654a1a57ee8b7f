"""Hand a fit's draws to ArviZ 0.23 or 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.primitives import Messenger

from ..._base.input import listing, name_dimensions, optional
from ..._base.types import Message, Model
from ..._inference.sampling import MAX_TREE_DEPTH, Record
from ..._priors.distributions import with_precise_density
from .fitted_model import FittedModel, Group, joined_chains, running
from .held import held_parameters
from .memory import check_memory
from .netcdf import storable_names
from .observed import Observations, is_data, observations
from .origin import Axes, Origin
from .prediction import replicated_data
from .simulation import simulate

LARGE = 4e9
"""Groups of more bytes than this get a warning that says what they cost."""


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
    coordinates = {name for name, role in origin.helpers.items() if role == "coordinates"}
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
        held = held_parameters(fitted)
        observed = observations(model, fitted.draws, held)
        _check_size(fitted, observed, wanted)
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
            drawn = _from_prior(rng_key, model, count, held)
            groups["prior"] = {n: drawn[n][None] for n in sampled["posterior"] if n in drawn}
            groups["prior_predictive"] = of_data(drawn, 1)
    return as_inference_data(groups, origin.axes, observed)


def _check_size(
    fitted: FittedModel, observed: Mapping[str, Observations], wanted: Collection[str]
) -> None:
    """Refuse groups that cannot fit in memory together, and say what large ones will cost."""
    terms = sum(x.weights.size for x in observed.values())
    entries = sum(x.value.size for x in observed.values() if x.value is not None)
    chains = len(next(iter(fitted.samples.values())))
    sizes = {
        "log_likelihood": 0 if fitted.origin.discrete else terms,
        "posterior_predictive": entries,
        "prior_predictive": entries / chains,
    }
    size = sum(sizes[group] for group in wanted) * jnp.result_type(float).itemsize
    remedy = "pass " + " and ".join(f"{group}=False" for group in wanted)
    what, cost = "The groups for ArviZ", size * fitted.num_draws
    check_memory(size, fitted.num_draws, what, remedy)
    if cost > LARGE:
        warnings.warn(
            f"{what} will take {cost / 1e9:.3g} GB, for {terms:,} observations by "
            f"{fitted.num_draws:,} draws. Take fewer draws with `fit.thinned`, or {remedy}.",
            stacklevel=4,
        )


def _from_prior(rng_key: Array, model: Model, count: int, held: Collection[str]) -> Group:
    try:
        return simulate(rng_key, model, {}, count, held)
    except NotImplementedError as error:
        raise ValueError(
            "`prior_predictive` needs priors that can be sampled, but the model has an improper "
            "one. Give every site a proper prior, or pass prior_predictive=False."
        ) from error


class _PreciseDensities(Messenger):
    """Gives the observed sites log densities that keep their digits at large counts."""

    def process_message(self, msg: Message) -> None:
        if is_data(msg):
            msg["fn"] = with_precise_density(msg["fn"])


def _pointwise_log_likelihood(
    model: Model, samples: Group, observed: Mapping[str, Observations]
) -> Group:
    """Each real observation's term, of shape (chains, draws, ...)."""
    # With the chains as a second axis of draws, NumPyro would make a copy of the result.
    shape = next(iter(samples.values())).shape[:2]
    found = log_likelihood(_PreciseDensities(handlers.seed(model, 0)), joined_chains(samples))
    terms = {}
    for name, data in observed.items():
        term, weights = data.real(np.asarray(found.pop(name)), 1), data.real(data.weights, 0)
        term = term.reshape(*shape, *term.shape[1:])
        terms[name] = term if (weights == 1).all() else term * weights
    return terms


def as_inference_data(
    groups: Mapping[str, Group], axes: Mapping[str, Axes], observed: Mapping[str, Observations]
) -> Any:
    """ArviZ's object, with the sites' levels as coordinates and names that netCDF can store."""
    shapes = {name: x.shape[2:] for name, x in groups["posterior"].items()}
    coords, dims = name_dimensions({n: [a for a in axes[n] if a] for n in shapes if n in axes})
    of_sites = {label: group for label, group in groups.items() if label != "sample_stats"}
    sites = [name for group in of_sites.values() for name in group]
    dimensions = storable_names(coords, reserved=())
    stored = storable_names(sites, reserved=dimensions.values())
    coords = {dimensions[name]: levels for name, levels in coords.items()}
    for name, known in dims.items():
        padded = (None,) * (len(shapes[name]) - len(axes[name])) + axes[name]
        dims[name] = [
            dimensions[known.pop(0)] if axis else f"{stored[name]}_dim_{i}"
            for i, axis in enumerate(padded)
        ]
    for name, data in observed.items():
        if name in stored and not data.is_whole:
            coords[f"{stored[name]}_dim_0"] = [*np.flatnonzero(data.weights).tolist()]
    arrays = {
        label: {stored[name]: np.asarray(x) for name, x in group.items()}
        for label, group in of_sites.items()
        if group
    }
    found = _from_dict(arrays, coords=coords, dims={stored[n]: x for n, x in dims.items()})
    if groups["sample_stats"]:
        # These come apart from the sites, one of which may have a statistic's name.
        found["sample_stats"] = _from_dict({"sample_stats": groups["sample_stats"]})["sample_stats"]
    return found


def _from_dict(groups: Mapping[str, Group], **labels: Any) -> Any:
    arviz = optional("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
