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

LOCATION_SCALE = (
    dist.AsymmetricLaplace,
    dist.Cauchy,
    dist.Gumbel,
    dist.Laplace,
    dist.Logistic,
    dist.LogNormal,
    dist.SoftLaplace,
    dist.StudentT,
)
"""The laws, besides the normal, of `loc` + `scale` * z. For `LogNormal` that is the logarithm."""


def is_plain(site: Message, *laws: type) -> bool:
    """Whether the site has just one of these laws, with no subclass, weight or `scan` between."""
    fn = site["fn"]
    is_weighted = site["scale"] is not None or bool(own_masks(fn))
    return type(unwrap(fn)) in laws and not is_weighted and not was_scanned(site)


def standard_law(fn: dist.Distribution) -> dist.Distribution:
    """The law of z, for one of `LOCATION_SCALE`."""
    law = dist.Normal if type(fn) is dist.LogNormal else type(fn)
    shapes = {n: getattr(fn, n) for n in fn.arg_constraints if n not in ("loc", "scale")}
    return law(loc=0.0, scale=1.0, **shapes, validate_args=False)


def misfit_of(site: Message) -> Array:
    """A plain normal's mean less its value, with an entry for each term of its density."""
    shape = np.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
    loc = jnp.asarray(unwrap(site["fn"]).loc)
    return jnp.broadcast_to(loc - jnp.asarray(site["value"], float), shape)


def potential_of(site: Message) -> Array:
    fn, bare = site["fn"], unwrap(site["fn"])
    if site["is_observed"] and is_plain(site, dist.Normal) and jnp.size(bare.scale) == 1:
        return normal_potential(misfit_of(site), jnp.asarray(bare.scale, float).reshape(()))
    quick = with_quick_density(bare)
    log_prob = (fn if quick is None else wrap_like(fn, quick)).log_prob(site["value"])
    return -jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def normal_potential(misfit: Array, sd: Array) -> Array:
    """A normal's potential from one sum of squares, whose unit only keeps it within range."""
    unit = lax.stop_gradient(sd)
    squares = ((misfit * (1 / unit)) ** 2).sum()
    return 0.5 * squares * (unit / sd) ** 2 + misfit.size * jnp.log(sd * math.sqrt(2 * math.pi))
