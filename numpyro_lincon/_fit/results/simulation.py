"""Run a model once for each draw, with a fresh replicate of every response."""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer import Predictive

from ..._base.input import listing
from ..._base.numpyro_private import was_scanned
from ..._base.types import Draws, Model
from .observed import observed_sites, replicate, unmasked

REPLICATE, SCANNED = "replicate of ", "replicate in scan of "
"""The prefixes of the sites that carry replicates out of `Predictive`."""


def with_replicates(
    rng_key: Array, model: Model, draws: Draws | None, num_samples: int | None = None
) -> dict[str, np.ndarray]:
    """What `Predictive` returns, with a fresh draw in place of each observed site.

    The model itself goes on with the observed value, so that a site which is both modelled and
    used as a predictor, or a response's own lag, is still the one that was passed.
    """
    undrawable: set[str] = set()

    def replicated() -> None:
        sites = handlers.trace(model).get_trace()
        for name, site in observed_sites(sites).items():
            drawn = replicate(site)
            if drawn is None:
                undrawable.add(name)
                continue
            numpyro.deterministic((SCANNED if was_scanned(site) else REPLICATE) + name, drawn)
            whole = name.removesuffix("_observed")
            if f"{whole}_unobserved" in sites and whole in sites:
                mixed = jnp.where(unmasked(site, but_for_all=True), drawn, sites[whole]["value"])
                numpyro.deterministic(REPLICATE + whole, mixed)

    found = jax.device_get(Predictive(replicated, draws, num_samples=num_samples)(rng_key))
    for label in [name for name in found if name.startswith((REPLICATE, SCANNED))]:
        drawn, name = found.pop(label), label.removeprefix(REPLICATE).removeprefix(SCANNED)
        if label.startswith(SCANNED) and found[name].shape == drawn.shape:
            # Past the end of the data `scan` has drawn a path already, and its steps stay together.
            drawn = np.where((found[name] == found[name][0]).all(0), drawn, found[name])
        found[name] = drawn
    if undrawable:
        warnings.warn(
            f"The prediction leaves out {listing(sorted(undrawable))}, whose distribution has no "
            "`sample` method. Give it one to have the response drawn.",
            stacklevel=5,
        )
    return {name: x for name, x in found.items() if name not in undrawable}
