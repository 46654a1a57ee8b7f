"""Count the observed responses of a fitted model, and those that it replicates."""

from __future__ import annotations

import numpy as np
from jax import Array

from ..._base.input import listing
from .fitted_model import FittedModel, running
from .held import held_parameters
from .memory import check_memory
from .observed import observations
from .prediction import replicated_data
from .replicates import Frequencies, by_bin, of_formula

NUM_REPLICATES = 400
"""This many replicates place the ends of a 90% interval to about a tenth of an sd."""

BYTES_PER_ENTRY = 16
"""Counting keeps this much for each entry of each replicate, in copies that are float64."""


def frequencies(rng_key: Array, fitted: FittedModel, site: str | None) -> tuple[Frequencies, str]:
    """The frequencies at an observed site, and its name. None stands for the only one."""
    draws = fitted.draws
    with running(fitted.origin.in_float64):
        found = observations(fitted.on_fitted_data(), draws, held_parameters(fitted))
        observed = {name: x for name, x in found.items() if x.value is not None}
        if site is None and len(observed) == 1:
            (site,) = observed
        if site not in observed:
            raise ValueError(
                f"`site` is {site!r}, but must name one of the model's observed sites, which are "
                f"{listing(list(observed)) or 'none'}."
            )
        step = max(fitted.num_draws // NUM_REPLICATES, 1)
        fitted = fitted._replace(samples={name: x[None, ::step] for name, x in draws.items()})
        size = BYTES_PER_ENTRY * np.asarray(observed[site].value).size
        check_memory(size, fitted.num_draws, "The replicates", "check a fit to fewer rows")
        if fitted.regression:
            return of_formula(rng_key, fitted.formula_fit()), site
        replicated, data = replicated_data(rng_key, fitted), observed[site]
    if site not in replicated:
        raise ValueError(f"Site {site!r} cannot be replicated. Give its distribution `sample`.")
    values, weights = data.real(np.asarray(data.value), 0), data.real(data.weights, 0)
    return by_bin(values, data.real(replicated[site], 1), np.ones(weights.shape)), site
