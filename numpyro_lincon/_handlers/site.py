"""One constrained site on its way to being sampled, and who chooses its coordinates."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, ExpandedDistribution, Independent
from numpyro.distributions import MaskedDistribution as Masked
from numpyro.primitives import Messenger

from .._distributions import ConstrainedNormal, SubspaceDistribution
from .._types import Message, Shape
from . import stack

HELPER = "is_subspace_coordinates"
"""The `infer` key that marks a helper site."""


def unwrap(fn: Distribution) -> tuple[Distribution, Callable[[Distribution], Distribution]]:
    """What lies under `expand`, `mask` and `to_event`, and how to put those back on another."""

    def expand(other: Distribution) -> Distribution:
        return other.expand(jnp.broadcast_shapes(other.batch_shape, fn.batch_shape))

    if not isinstance(fn, ExpandedDistribution | Masked | Independent):
        return fn, expand
    core, rewrap = unwrap(fn.base_dist)
    if isinstance(fn, Masked):
        return core, lambda other: rewrap(other).mask(fn._mask)
    if isinstance(fn, Independent):
        return core, lambda other: rewrap(other).to_event(fn.reinterpreted_batch_ndims)
    return core, lambda other: expand(rewrap(other))


def masks(fn: Distribution) -> list[Any]:
    """The masks among the wrappers of `fn`."""
    if not isinstance(fn, ExpandedDistribution | Masked | Independent):
        return []
    return [fn._mask, *masks(fn.base_dist)] if isinstance(fn, Masked) else masks(fn.base_dist)


@dataclass(frozen=True)
class Site:
    """An unobserved site whose distribution `wrapped` is on a subspace.

    `name` has no scope prefix. `key` is the name as a `CoordinateHandler` sees it.
    """

    name: str
    wrapped: Distribution
    method: str
    key: str = ""

    @property
    def fn(self) -> SubspaceDistribution:
        return unwrap(self.wrapped)[0]

    @property
    def batch_shape(self) -> Shape:
        """The axes of the value before the constraint's, those of plates included."""
        return stack.expanded_shape(self.wrapped)[: -self.fn.event_dim]

    def sample(self, suffix: str, fn: Distribution, value: Any = None) -> Array:
        """Sample a helper site in this one's place. `value` holds unless a handler sets one."""
        name = f"{self.name}_{suffix}"
        wrapped = unwrap(self.wrapped)[1](fn)
        with nullcontext() if value is None else handlers.substitute(data={name: value}):
            return numpyro.sample(name, wrapped, infer={HELPER: True})

    def draw(self, suffix: str, base: Distribution, transform: Any) -> Array:
        """The site's value, as `transform` of a helper site, unless a value was asked for."""
        shape = self.batch_shape + self.fn.event_shape
        posterior = stack.posterior_value(self.name, self.wrapped)
        if posterior is not None and jnp.shape(posterior) == shape:
            self.sample(suffix, base, transform._coordinates(posterior))
            return posterior
        initial, strategies = stack.initial_value(self.name, self.wrapped)
        start = None if initial is None else transform.inv(jnp.broadcast_to(initial, shape))
        # The strategy does not know the helper by name, and would overwrite its value.
        with stack.suspended(strategies):
            return transform(self.sample(suffix, base, start))

    def draw_plainly(self) -> Array:
        return self.draw("base", self.fn._base(), self.fn._transform(self.method))

    def offer(self) -> Array | None:
        """Let a `CoordinateHandler` draw the site. None if there is none, or it declines."""
        if not isinstance(self.fn, ConstrainedNormal):
            return None
        if stack.is_fixed(f"{self.name}_base", self.fn._base()):
            return None
        for handler, message in stack.outward(self.name, self.wrapped):
            if isinstance(handler, CoordinateHandler):
                return handler.draw(replace(self, key=message["name"]))
        return None


class CoordinateHandler(Messenger):
    """A handler that chooses the coordinates of the `ConstrainedNormal` sites inside it."""

    def draw(self, site: Site) -> Array | None:
        """Sample the site's helpers and return its value, or decline with None."""
        raise NotImplementedError

    def centered_site(self, msg: Message) -> Site | None:
        """The site of a message that `SubspaceReparam` did not handle."""
        if msg["type"] != "sample" or msg["value"] is not None or msg["kwargs"]["sample_shape"]:
            return None
        if not isinstance(unwrap(msg["fn"])[0], ConstrainedNormal):
            return None
        site = Site(stack.local_name(msg["name"], self), msg["fn"], "centered", msg["name"])
        return None if stack.is_fixed(site.name, site.wrapped) else site

    def process_message(self, msg: Message) -> None:
        site = self.centered_site(msg)
        value = None if site is None else self.draw(site)
        if value is not None:
            kept = {key: msg[key] for key in ("name", "cond_indep_stack")}
            msg.clear()
            msg.update(kept, type="deterministic", value=value)
