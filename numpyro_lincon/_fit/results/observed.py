"""A model's observed sites: which entries are real observations, and how to replicate them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Unit

from ..._base.types import Draws, Message, Model, Shape
from ..._priors.distributions import with_exact_draws
from ..._priors.handlers import own_masks, unwrap


def is_factor(site: Message) -> bool:
    return isinstance(unwrap(site["fn"]), Unit)


def is_data(site: Message) -> bool:
    """Whether the site is observed. A `numpyro.factor` has no data."""
    return site["type"] == "sample" and site["is_observed"] and not is_factor(site)


def observed_sites(trace: Mapping[str, Message]) -> dict[str, Message]:
    """The sites with data."""
    return {name: site for name, site in trace.items() if is_data(site)}


def point_shape(site: Message) -> Shape:
    """The shape of the site's log density, which has one entry for each observation."""
    fn, shape = site["fn"], np.shape(site["value"])
    return np.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])


def unmasked(site: Message, but_for_all: bool = False) -> Array:
    """Which entries of the site's value no mask hides.

    Args:
        but_for_all: pass over a mask of plain False, which `Predictive` puts on every site.
    """
    shown = jnp.ones(point_shape(site) + site["fn"].event_shape, bool)
    for mask in own_masks(site["fn"]):
        if not (but_for_all and mask.value is False):
            shown &= jnp.asarray(mask.aligned(0), bool)
    return shown


def weight(site: Message) -> Array:
    """What multiplies each observation's log density. It is 0 for one that is masked."""
    event_axes = tuple(range(-site["fn"].event_dim, 0))
    is_real = True if is_factor(site) else unmasked(site).any(event_axes)
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.broadcast_to(is_real * jnp.asarray(scale, float), point_shape(site))


def replicate(site: Message) -> Array | None:
    """A fresh draw in the shape of the data, or None if the distribution cannot be sampled."""
    try:
        return with_exact_draws(site["fn"].expand(point_shape(site))).sample(numpyro.prng_key())
    except NotImplementedError:
        return None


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


def observations(model: Model, draws: Draws, held: Collection[str]) -> dict[str, Observations]:
    """The model's data by site, less the `held` parameters and any site that is all masked."""
    first = {name: jnp.asarray(x[0]) for name, x in draws.items()}
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), first)).get_trace()
    found = {}
    for name, site in observed_sites(trace).items():
        if name in held:
            continue
        value = np.broadcast_to(site["value"], point_shape(site) + site["fn"].event_shape)
        found[name] = Observations(value.copy(), np.asarray(weight(site)))
    if not found:
        # Beside data a factor is a penalty. Without any, one with many terms is the likelihood.
        factors = (s for s in trace.values() if s["type"] == "sample" and is_factor(s))
        terms = {site["name"]: np.asarray(weight(site)) for site in factors}
        found = {name: Observations(None, x) for name, x in terms.items() if x.size > 1}
    return {name: data for name, data in found.items() if data.weights.any()}
