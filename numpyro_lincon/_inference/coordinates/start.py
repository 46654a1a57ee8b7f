"""Where the chains begin: at the centre of each prior, or where the user says."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from ..._base.input import as_real, listing
from ..._base.types import Message, Model, Numeric, Shape
from ..._priors.handlers import SiteNames, stack, start_of, unwrap
from .latents import is_unbounded

GIVEN_SPREAD = 0.01
"""Chains stay this much nearer to a start that was given than to one that was guessed."""


class start_at(Messenger):
    """The same model, whose chains in `fit` and `batch_mcmc` begin near `values`.

    Use it to choose a mode, or where few points have a finite density. It changes no density, and
    NumPyro's own samplers ignore it.

    Args:
        values: by site, a value on the site's own scale. Other sites start as usual.

    Example:
        >>> def model():
        ...     x = numpyro.sample("x", dist.Normal(0, 10))
        ...     numpyro.sample("y", dist.Normal(x**2, 1), obs=25.0)
        >>> fit = lc.fit(0, lc.start_at(model, {"x": -5.0}), progress_bar=False)
        >>> round(fit.summary()["x"].mean)
        -5
    """

    def __init__(self, fn: Model, values: Mapping[str, ArrayLike]) -> None:
        if not isinstance(values, Mapping):
            raise TypeError(
                f"`values` must map site names to starts, but got {values!r:.80}. "
                'Write lc.start_at(model, {"sigma": 2.0}).'
            )
        self.values = {name: as_real(f"values[{name!r}]", x) for name, x in values.items()}
        super().__init__(fn)

    def __enter__(self) -> None:
        for name, value in self.values.items():
            for handler, full_name in stack.names_outward(name):
                if isinstance(handler, SiteNames):
                    handler.starts.setdefault(full_name, value)
        super().__enter__()


def given_starts(starts: dict[str, Numeric], latents: Collection[str]) -> dict[str, Numeric]:
    if unknown := [name for name in starts if name not in latents]:
        raise ValueError(
            f"lc.start_at names {listing(unknown)}, but the sites that can be given a start are "
            f"{listing(list(latents), 20)}. Name some of those."
        )
    return starts


class StartingPoint(NamedTuple):
    """An unconstrained latent's first value, and how far to look around it.

    `plain` is a second guess, for when the data rule out the centre of a vague prior.
    """

    centre: Numeric
    plain: Numeric
    spread: Numeric


def origin_of(site: Message, latent: Array, start: Numeric) -> StartingPoint:
    """Where a site starts. `latent` has its unconstrained shape."""
    fn, support, shape = unwrap(site["fn"]), site["fn"].support, jnp.shape(site["value"])
    spread = getattr(fn, "scale", 1.0) if is_unbounded(site) and not fn.event_dim else 1.0
    spread = _where_finite(jnp.minimum(spread, 1.0), 1.0, latent.shape)
    if start is not None:
        centre = biject_to(support).inv(start_of(site["name"], start, shape, support))
        return StartingPoint(centre, centre, GIVEN_SPREAD * spread)
    typical = _typical_value(fn) if shape == latent.shape and not site["infer"] else None
    centre = 0.0 if typical is None else biject_to(fn.support).inv(jnp.asarray(typical, float))
    return StartingPoint(_where_finite(centre, 0.0, latent.shape), np.zeros(latent.shape), spread)


def _typical_value(fn: Distribution) -> Numeric:
    if isinstance(fn, dist.LogNormal):
        return jnp.exp(fn.loc)  # Its mean lies far out in the tail.
    if isinstance(fn, dist.FoldedDistribution | dist.HalfCauchy):
        return getattr(getattr(fn, "base_dist", fn), "scale", None)
    if fn.support is constraints.real and hasattr(fn, "loc"):
        return fn.loc
    try:
        return fn.mean
    except (NotImplementedError, AttributeError):
        return getattr(getattr(fn, "base_dist", fn), "loc", None)


def _where_finite(value: Numeric, otherwise: float, shape: Shape) -> Array:
    """`value` where it is finite and fits `shape`, which inside `scan` it may not."""
    fits = len(np.shape(value)) <= len(shape) and all(
        n in (1, m) for n, m in zip(np.shape(value)[::-1], shape[::-1], strict=False)
    )
    value = jnp.where(jnp.isfinite(value), value, otherwise) if fits else otherwise
    return jnp.broadcast_to(jnp.asarray(value, float), shape)
