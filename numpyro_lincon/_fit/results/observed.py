"""A model's observed sites: which entries are real observations, and how to replicate them."""

from __future__ import annotations

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Unit

from ..._base.types import Message, Shape
from ..._priors.handlers import own_masks, unwrap


def is_factor(site: Message) -> bool:
    return isinstance(unwrap(site["fn"]), Unit)


def observed_sites(trace: Mapping[str, Message]) -> dict[str, Message]:
    """The sites with data. A `numpyro.factor` has none."""
    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"] and not is_factor(site)
    }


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
        return site["fn"].expand(point_shape(site)).sample(numpyro.prng_key())
    except NotImplementedError:
        return None
