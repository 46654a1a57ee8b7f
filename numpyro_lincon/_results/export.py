"""Hand a fit's draws to NumPyro's `Predictive`, and to ArviZ 0.23 or 1.x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood

from .._compile import Staged
from .._input import name_dimensions, optional
from .._preflight import check_indices
from .._sampling import Record
from .._types import Arguments, Draws, Model, Numeric, Values
from .summary import Axes


def predict_all(
    rng_key: Array, model: Model, draws: Draws, args: tuple[Any, ...], kwargs: Arguments
) -> Values:
    """What `Predictive` returns, after the latents that it was given."""
    return {**draws, **Predictive(model, draws)(rng_key, *args, **kwargs)}


def check_prediction(model: Model, draws: Draws, args: tuple[Any, ...], kwargs: Arguments) -> None:
    """`check_indices` for new arguments, on the first of the draws."""

    def predict(draws: Draws) -> Values:
        return predict_all(jax.random.key(0), model, draws, args, kwargs)

    first = {name: x[:1] for name, x in draws.items()}
    staged = Staged(predict, first)
    check_indices(staged, (first,), {name: x.shape[1:] for name, x in staged.outputs.items()})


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


def observed_data(model: Model, draw: Values) -> Values:
    sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), draw)).get_trace()
    return {
        name: site["value"]
        for name, site in sites.items()
        if site["type"] == "sample" and site["is_observed"] and np.size(site["value"])
    }


def pointwise_log_likelihood(model: Model, samples: Draws) -> Values:
    return log_likelihood(handlers.seed(model, 0), samples, batch_ndims=2)


def as_inference_data(groups: Mapping[str, Mapping[str, Numeric]], axes: Mapping[str, Axes]) -> Any:
    arviz, posterior = optional("arviz"), groups["posterior"]
    named = {name: [axis for axis in axes[name] if axis] for name in posterior if name in axes}
    coords, dims = name_dimensions(named)
    for name, known in dims.items():
        padded = (None,) * (posterior[name].ndim - 2 - len(axes[name])) + axes[name]
        dims[name] = [known.pop(0) if a else f"{name}_dim_{i}" for i, a in enumerate(padded)]
    arrays = {
        g: {n: np.asarray(x) for n, x in group.items()} for g, group in groups.items() if group
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, coords=coords, dims=dims)
    return arviz.from_dict(arrays, coords=coords, dims=dims)
