"""Recognize a model's latents, and sum out or hold still those that NUTS cannot sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from ..._base.numpyro_private import imputed_sites
from ..._base.types import Message, Model, Numeric, Shape, Values
from ..._priors.handlers import CoordinateHandler, Site, own_masks, total_weight, unwrap


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_discrete_latent(site: Message) -> bool:
    return is_latent(site) and site["fn"].support.is_discrete


def is_unbounded(site: Message) -> bool:
    support = site["fn"].support
    return getattr(support, "base_constraint", support) is constraints.real


def subsampled_plates(trace: dict[str, Message]) -> list[str]:
    plates = ((name, site) for name, site in trace.items() if site["type"] == "plate")
    return [name for name, site in plates if len(site["value"]) != site["args"][0]]


def latent_shapes(sites: Mapping[str, Message]) -> dict[str, Shape]:
    """The unconstrained shape of each continuous latent in a trace."""
    return {
        name: biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
        for name, site in sites.items()
        if is_latent(site) and not site["fn"].support.is_discrete
    }


def feasible_value(
    site: Message, unconstrained: Callable[[Shape], Numeric] = jnp.zeros
) -> Array | None:
    """A value for a continuous latent, even one that cannot be sampled."""
    if not is_latent(site) or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
    return transform(unconstrained(shape))


def feasible_trace(model: Model, /, *args: Any, **kwargs: Any) -> dict[str, Message]:
    """The model's sites, with each continuous latent at its `feasible_value`."""
    started = handlers.substitute(model, substitute_fn=feasible_value)
    return handlers.trace(started).get_trace(*args, **kwargs)


class _NonCentred(CoordinateHandler):
    """Draws each constrained site in its cheapest coordinates, and notes its name."""

    takes_every_kind = True

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.names: set[str] = set()

    def draw(self, site: Site) -> Array:
        self.names.add(site.key)
        return site.draw_cheaply()


class Enumeration:
    """Sums out the discrete latents of a model without arguments, as NumPyro's NUTS does.

    Attributes:
        enumerated: the discrete latents, and the sites that are functions of them.
        unaffected: the other constrained sites, whose coordinates can still be chosen.
    """

    def __init__(self, model: Model) -> None:
        jax.eval_shape(lambda: self._survey(model))

    def _survey(self, model: Model) -> None:
        """Enumeration gives an axis to whatever depends on a discrete latent."""
        constrained = _NonCentred(model)
        sites = feasible_trace(constrained)
        discrete = {n: s["fn"] for n, s in sites.items() if is_discrete_latent(s)}
        for name, fn in discrete.items():
            if not fn.has_enumerate_support:
                raise ValueError(
                    f"Site {name!r} is a latent {type(unwrap(fn)).__name__}, which is discrete and "
                    "cannot be enumerated. Observe it with obs=, or give it a finite support."
                )
        frames = (frame for site in sites.values() for frame in site.get("cond_indep_stack", ()))
        self._plate_depth = max((-frame.dim for frame in frames if frame.dim), default=0)
        sizes = _Sizes(constrained)
        self.potential_of(sizes, {name: jnp.zeros(s) for name, s in latent_shapes(sites).items()})
        grown = (
            n
            for n, size in sizes.found.items()
            if n in sites and size != jnp.size(sites[n]["value"])
        )
        self.enumerated = {*discrete, *grown}
        self.unaffected = constrained.names - self.enumerated

    def potential_of(self, model: Model, latents: Values) -> Array:
        """The negative log density of the model under handlers, at unconstrained latents."""
        # NumPyro's own error says how to install funsor, which only enumeration needs.
        from numpyro.contrib.funsor import config_enumerate, enum

        unused = UnusedEntries(model)
        summed = enum(config_enumerate(unused), -self._plate_depth - 1)
        return potential_energy(summed, (), {}, latents, enum=True) + unused.potential(latents)


class _Sizes(Messenger):
    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.found: dict[str, int] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "deterministic":
            self.found[msg["name"]] = jnp.size(msg["value"])


class UnusedEntries(Messenger):
    """Finds the entries of the latent behind `obs_mask` whose place an observation takes.

    NumPyro leaves them with a flat density, so they drift without end. Nothing depends on them, and
    so a standard normal holds them still without changing the rest.
    """

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self._names: list[str] = []
        self._counts: dict[str, Array] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._names.append(msg["name"])
        if msg["type"] == "sample" and msg["name"].endswith("observed"):
            fn = msg["fn"]
            if (weight := total_weight(own_masks(fn), fn.batch_shape, fn.event_dim)) is not None:
                self._counts[msg["name"]] = weight > 0

    def potential(self, latents: Values) -> Numeric:
        total: Numeric = 0.0
        for name, whole in imputed_sites(self._names).items():
            if not {name, f"{whole}_observed"} <= self._counts.keys():
                continue
            unused = self._counts[f"{whole}_observed"] & ~self._counts[name]
            if name in latents and latents[name].shape[: unused.ndim] == unused.shape:
                squares = latents[name].reshape(*unused.shape, -1) ** 2
                total += 0.5 * (unused * squares.sum(-1)).sum()
        return total
