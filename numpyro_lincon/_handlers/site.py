"""One constrained site on its way to being sampled, and who chooses its coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from .._distributions import (
    ConstrainedNormal,
    SubspaceDistribution,
    SubspaceTransform,
    base_of,
    coordinates_of,
    transform_of,
)
from .._numpyro_private import first_enumerated_dim
from .._types import Message, Numeric, Shape
from . import stack
from .given import Given, given_value, on_constraint
from .wrappers import Weight, total_weight, unwrap, weights, wrap_like

HELPER = "is_subspace_coordinates"
"""The `infer` key that marks a helper site."""


class StandIn(Distribution):
    """What a guide samples under the name of a centred site, which needs no reparameterizing."""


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
        return unwrap(self.wrapped)

    @property
    def batch_shape(self) -> Shape:
        """The axes of the value before the constraint's, those of plates included."""
        return stack.expanded_shape(self.name, self.wrapped)[: -self.fn.event_dim]

    def weights(self, within: Messenger | None = None) -> list[Weight]:
        """The scales and masks on the site's prior, or only those inside a handler."""
        found = weights(self.name, self.wrapped)
        inner = None if within is None else stack.inside(within)
        return [w for w in found if inner is None or w.handler is None or w.handler in inner]

    def total_weight(self, within: Messenger | None = None) -> Array | None:
        return total_weight(self.weights(within), self.batch_shape, self.fn.event_dim)

    def given(self, suffix: str) -> Given | None:
        """What `substitute` or `Predictive` holds for a helper site of length K - J."""
        return given_value(f"{self.name}_{suffix}", wrap_like(self.wrapped, base_of(self.fn)))

    def sample(
        self,
        suffix: str,
        fn: Distribution,
        value: Numeric | None = None,
        without: Sequence[Weight] = (),
    ) -> Array:
        """Sample a helper site in this one's place.

        `value` holds unless a handler sets one. The weights in `without` do not apply to it.
        """
        name = f"{self.name}_{suffix}" if suffix else self.name
        with ExitStack() as context:
            context.enter_context(stack.suspended(w.handler for w in without))
            if value is not None:
                context.enter_context(handlers.substitute(data={name: value}))
            wrapped = wrap_like(self.wrapped, fn, masked=not without)
            return numpyro.sample(name, wrapped, infer={HELPER: True})

    def draw(
        self,
        suffix: str,
        base: Distribution,
        transform: SubspaceTransform,
        without: Sequence[Weight] = (),
    ) -> Array:
        """The site's value, as `transform` of a helper site, unless a value was asked for."""
        given, helper = given_value(self.name, self.wrapped), self.given(suffix)
        if given is not None and first_enumerated_dim() is None:
            feasible = on_constraint(given, self.fn.constraint)
            start = None
            if helper is None:
                start = coordinates_of(transform, given.value)
                start = jnp.where(feasible[..., None], start, jnp.nan)
            self.sample(suffix, base, start, without)
            if given.all_draws is None:
                return given.value
            return jnp.where(
                jnp.expand_dims(feasible, range(-self.fn.event_dim, 0)), given.value, jnp.nan
            )
        initial, strategies = stack.initial_value(self.name, self.wrapped)
        shape = self.batch_shape + self.fn.event_shape
        start = None if initial is None else transform.inv(jnp.broadcast_to(initial, shape))
        # The strategy does not know the helper by name, and would overwrite its value.
        with stack.suspended(strategies):
            return transform(self.sample(suffix, base, start, without))

    def draw_plainly(self) -> Array:
        return self.draw("base", base_of(self.fn), transform_of(self.fn, self.method))

    def check_draws(self) -> None:
        """For a site that stays a sample site, raise if posterior draws do not fit it."""
        given = given_value(self.name, self.wrapped)
        if given is not None and given.all_draws is not None:
            on_constraint(given, self.fn.constraint)

    def offer(self) -> Array | None:
        """Let a `CoordinateHandler` draw the site. None if there is none, or it declines."""
        if not isinstance(self.fn, ConstrainedNormal):
            return None
        base = f"{self.name}_base", base_of(self.fn)
        for handler, message in stack.outward(self.name, self.wrapped):
            if isinstance(handler, CoordinateHandler):
                if stack.is_fixed(*base) or handler not in stack.reached(*base):
                    return None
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
        if not isinstance(unwrap(msg["fn"]), ConstrainedNormal):
            return None
        site = Site(stack.local_name(msg["name"], self), msg["fn"], "centered", msg["name"])
        return None if stack.is_fixed(site.name, site.wrapped) else site

    def process_message(self, msg: Message) -> None:
        site = self.centered_site(msg)
        if site is None:
            return
        # The message has been through the inner handlers, so its shape and masks are final there.
        with stack.suspended(h for h in stack.inside(self) if isinstance(h, stack.Batching)):
            value = self.draw(site)
        if value is not None:
            kept = {key: msg[key] for key in ("name", "cond_indep_stack")}
            msg.clear()
            msg.update(kept, type="deterministic", value=value)
