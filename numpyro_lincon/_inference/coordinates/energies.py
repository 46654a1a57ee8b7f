"""The negative log density of one site, in the form that is quickest to compile and to run."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from ..._base.numpyro_private import was_scanned
from ..._base.types import Message
from ..._priors.distributions import with_quick_density
from ..._priors.handlers import own_masks, unwrap, wrap_like


def is_plain_normal(site: Message) -> bool:
    fn = site["fn"]
    is_weighted = site["scale"] is not None or bool(own_masks(fn))
    return type(unwrap(fn)) is dist.Normal and not is_weighted and not was_scanned(site)


def misfit_of(site: Message) -> Array:
    """A plain normal's mean less its value, with an entry for each term of its density."""
    shape = np.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
    loc = jnp.asarray(unwrap(site["fn"]).loc)
    return jnp.broadcast_to(loc - jnp.asarray(site["value"], float), shape)


def energy_of(site: Message) -> Array:
    fn, bare = site["fn"], unwrap(site["fn"])
    if site["is_observed"] and is_plain_normal(site) and jnp.size(bare.scale) == 1:
        return _normal_energy(misfit_of(site), jnp.asarray(bare.scale, float).reshape(()))
    quick = with_quick_density(bare)
    log_prob = (fn if quick is None else wrap_like(fn, quick)).log_prob(site["value"])
    return -jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def _normal_energy(misfit: Array, sd: Array) -> Array:
    """One sum of squares gives the slope in `sd` too. Its unit only keeps it within range."""
    unit = lax.stop_gradient(sd)
    squares = ((misfit * (1 / unit)) ** 2).sum()
    return 0.5 * squares * (unit / sd) ** 2 + misfit.size * jnp.log(sd * math.sqrt(2 * math.pi))
