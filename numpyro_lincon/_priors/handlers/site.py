"""One constrained site on its way to being sampled, and who chooses its coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from ..._base.numpyro_private import first_enumerated_dim, requested_sites
from ..._base.types import Message, Numeric, Shape
from ..constraints import system_of
from ..distributions import (
    ConstrainedNormal,
    FittedPrior,
    FittedTransform,
    SubspaceDistribution,
    SubspaceTransform,
    base_of,
    can_be_fitted,
    cheapest_method,
    coordinates_of,
    transform_of,
)
from . import stack
from .given import Given, given_value, on_constraint
from .naming import Role, describe_site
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
    def latents(self) -> dict[str, Distribution]:
        """The helper sites that the model itself samples, by suffix. A centred site has none."""
        if self.method == "centered":
            return {}
        return {_suffix(self.method): base_of(self.fn, self.method)}

    @property
    def helpers(self) -> dict[str, Distribution]:
        """The `latents`, and any other helper site whose value would decide them."""
        return {"base": base_of(self.fn), **self.latents}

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

    def given(self, suffix: str, fn: Distribution | None = None) -> Given | None:
        """What `substitute` or `Predictive` holds for a helper site.

        It is a vector of length K - J, or else like `fn`.
        """
        fn = base_of(self.fn) if fn is None else fn
        return given_value(f"{self.name}_{suffix}", wrap_like(self.wrapped, fn))

    def holds_latents(self) -> bool:
        """Whether a handler has a value for any helper site of the original model."""
        return any(self.given(suffix, fn) is not None for suffix, fn in self.helpers.items())

    def may_be_replaced(self) -> bool:
        """Whether one new site can stand for the helpers, which a `block` may tell apart."""
        own = [f"{self.name}_{suffix}" for suffix in self.latents] or [self.name]
        reached = stack.reached(f"{self.name}_adapted", self.wrapped)
        return all(stack.reached(name, self.wrapped) == reached for name in own)

    @property
    def deviation_size(self) -> int:
        """The length of the `deviation` that `record_latents` takes."""
        return self.fn.constraint.size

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
        given, helper = given_value(self.name, self.wrapped), self.given(suffix, base)
        if given is not None and first_enumerated_dim() is None:
            feasible = on_constraint(given, self.fn.constraint)
            start = None
            if helper is None:
                start = coordinates_of(transform, given.value)
                start = jnp.where(feasible[..., None], start, jnp.nan)
            self.sample(suffix, base, start, without)
            return given.value if given.all_draws is None else self._checked(given)
        initial, strategies = stack.initial_value(self.name, self.wrapped)
        shape = self.batch_shape + self.fn.event_shape
        start = None if initial is None else transform.inv(jnp.broadcast_to(initial, shape))
        # The strategy does not know the helper by name, and would overwrite its value.
        with stack.suspended(strategies):
            return transform(self.sample(suffix, base, start, without))

    def draw_plainly(self) -> Array:
        """The site's value through the model's own helper sites."""
        if not self._base_is_costly():
            return self._draw_by(self.method)
        if self.given("base") is not None or stack.is_fixed(f"{self.name}_base", base_of(self.fn)):
            return self._draw_by(self._base_method)
        given = given_value(self.name, self.wrapped)
        if given is not None and given.all_draws is not None and first_enumerated_dim() is None:
            value = self._checked(given)
        elif self.method == "kriging":
            value = self._draw_by(self.method)
        else:
            return self._draw_by(self.method)
        if self._base_is_requested():
            self._record_base(value)
        return value

    def draw_cheaply(self) -> Array:
        """The site's value through whichever non-centring costs least."""
        is_chosen = self.method == "kriging"
        return self._draw_by(self.method if is_chosen else cheapest_method(self.fn))

    def _draw_by(self, method: str) -> Array:
        # The normals that kriging starts from are more than the subspace has coordinates.
        role: Role = "other" if method == "kriging" else "coordinates"
        describe_site(f"{self.name}_{_suffix(method)}", role=role, of=self.name)
        return self.draw(_suffix(method), base_of(self.fn, method), transform_of(self.fn, method))

    @property
    def _base_method(self) -> str:
        """The map whose coordinates `{name}_base` holds."""
        return "householder" if self.method == "kriging" else self.method

    def _base_is_costly(self) -> bool:
        return self.method == "kriging" or cheapest_method(self.fn) == "kriging"

    def _base_is_requested(self) -> bool:
        *_, (_, full_name) = stack.names_outward(f"{self.name}_base")
        return full_name in requested_sites()

    def _record_base(self, value: Array) -> None:
        transform = transform_of(self.fn, self._base_method)
        numpyro.deterministic(f"{self.name}_base", coordinates_of(transform, value))

    def _checked(self, given: Given) -> Array:
        """A posterior draw, or NaN if it is off the constraint."""
        feasible = on_constraint(given, self.fn.constraint)
        return jnp.where(
            jnp.expand_dims(feasible, range(-self.fn.event_dim, 0)), given.value, jnp.nan
        )

    def record_latents(self, value: Array, deviation: Array, costly: bool) -> None:
        """Record what the model's own helper sites would be, had they drawn this value.

        The base of a large table needs its dense blocks, and is recorded only if `costly`, or if
        `Predictive` is to return it.
        """
        if self.method == "centered":
            return
        is_usual = (
            costly and self.method != "kriging" and system_of(self.fn.constraint).is_reducible
        )
        if is_usual or not self._base_is_costly() or self._base_is_requested():
            self._record_base(value)

    def check_draws(self) -> None:
        """For a site that stays a sample site, raise if posterior draws do not fit it."""
        given = given_value(self.name, self.wrapped)
        if given is not None and given.all_draws is not None:
            on_constraint(given, self.fn.constraint)

    def offer(self) -> Array | None:
        """Let a `CoordinateHandler` draw the site. None if there is none, or it declines."""
        for handler, message in stack.outward(self.name, self.wrapped):
            if isinstance(handler, CoordinateHandler):
                if not handler.takes(self):
                    return None
                for suffix, fn in self.helpers.items():
                    helper = f"{self.name}_{suffix}", fn
                    if stack.is_fixed(*helper) or handler not in stack.reached(*helper):
                        return None
                return handler.draw(replace(self, key=message["name"]))
        return None


def _suffix(method: str) -> str:
    return "kriging" if method == "kriging" else "base"


def fitted_coordinates(
    site: Site,
    precision: Array,
    score: Array,
    coupling: Array | None = None,
    within: Messenger | None = None,
) -> FittedPrior:
    """The prior of the coordinates u that suit a site, for any site that `can_be_fitted`.

    Its `transform` is the affine map from u to the site's value. If the log likelihood is the sum
    of -`precision` x^2/2 + `score` x over the flat coefficients, the posterior of u given the
    scales is about standard normal. Sample it with
    `site.draw("adapted", prior, prior.transform, without=site.weights())`.

    Args:
        within: only the scales and masks inside this handler move the coordinates. Those outside
            the model, such as the mask of `Predictive`, must not, or the same draws would stand
            for other coefficients.
    """
    method = "kriging" if site.method == "kriging" else None
    weight = site.total_weight(within)
    transform = FittedTransform(site.fn, precision, score, coupling, weight, method)
    return FittedPrior(site.fn, transform, site.total_weight(), site.method == "centered")


class CoordinateHandler(Messenger):
    """A handler that chooses the coordinates of constrained sites inside it."""

    takes_every_kind: ClassVar[bool] = False
    """Whether it takes all that `fitted_coordinates` does, or only normals with a square base."""

    def takes(self, site: Site) -> bool:
        if self.takes_every_kind:
            return can_be_fitted(site.fn)
        return isinstance(site.fn, ConstrainedNormal) and site.method != "kriging"

    def draw(self, site: Site) -> Array | None:
        """Sample the site's helpers and return its value, or decline with None."""
        raise NotImplementedError

    def centered_site(self, msg: Message) -> Site | None:
        """The site of a message that `SubspaceReparam` did not handle."""
        if msg["type"] != "sample" or msg["value"] is not None or msg["kwargs"]["sample_shape"]:
            return None
        if not isinstance(unwrap(msg["fn"]), SubspaceDistribution):
            return None
        site = Site(stack.local_name(msg["name"], self), msg["fn"], "centered", msg["name"])
        return site if self.takes(site) and not stack.is_fixed(site.name, site.wrapped) else None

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
