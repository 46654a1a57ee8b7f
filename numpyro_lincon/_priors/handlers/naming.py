"""Tell whoever reports a fit which sites are the user's own, and what their levels are called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from ..._base.arrays import ahead_of_time, is_concrete
from ..._base.input import Axis
from ..._base.types import Model, Numeric, Shape
from . import stack

Role = Literal["scale", "correlation", "coordinates", "free", "column", "other"]
"""What a site that a prior made for itself is.

- "scale": it says how large a term is, or how the term is shared out.
- "correlation": a correlation matrix.
- "coordinates": only a sampler cares about it.
- "free": its owner's coefficients before they are projected.
- "column": one column of its owner's coefficients.
- "other": anything else, such as local scales.
"""


class SiteNames(Messenger):
    """Collects what `describe_site` says of the sites inside it.

    Attributes:
        axes: by site, the levels along its last axes. None stands for an axis without names.
        roles: by helper, what it is. A helper is a site that a prior made for itself.
        owners: by helper, the site that it belongs to, where that matters.
        default_scales: by site, the option that sets its prior's scale, if the user left it out.
        starts: the values that `start_at` gave.
        polyhedra: the set of each site that has inequalities.
        walks: by site that is a random walk, its locations if they were given.
    """

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.axes: dict[str, tuple[Axis | None, ...]] = {}
        self.roles: dict[str, Role] = {}
        self.owners: dict[str, str] = {}
        self.default_scales: dict[str, str] = {}
        self.starts: dict[str, Numeric] = {}
        self.polyhedra: dict[str, Any] = {}
        self.walks: dict[str, np.ndarray | None] = {}

    @property
    def helpers(self) -> set[str]:
        """The sites that priors made for themselves."""
        return set(self.roles)

    def helpers_of(self, name: str, *roles: Role) -> list[str]:
        """A site's helpers that have one of these roles, in the model's order."""
        return [x for x, owner in self.owners.items() if owner == name and self.roles[x] in roles]

    def coordinates_of(self, name: str) -> set[str]:
        """The sites that are mapped to a site's coefficients, before any projection."""
        owners = (name, *self.helpers_of(name, "free"))
        return {x for owner in owners for x in self.helpers_of(owner, "coordinates")}


class _Unit(float):
    """A 1 that the user did not write."""


DEFAULT_SCALE: Any = _Unit(1.0)


def note_default_scale(name: str, option: str, value: Numeric) -> None:
    """Let a fit warn if the data contradict a scale that was left as `DEFAULT_SCALE` or None."""
    if value is None or isinstance(value, _Unit):
        for handler, full_name in stack.names_outward(name):
            if isinstance(handler, SiteNames):
                handler.default_scales[full_name] = option


def note_walk(name: str, locations: Any) -> None:
    """Let a fit draw this site as a curve."""
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, SiteNames):
            handler.walks[full_name] = None if locations is None else np.array(locations)


def describe_site(
    name: str,
    axes: Sequence[Axis | None] | None = None,
    *,
    role: Role | None = None,
    of: str | None = None,
) -> None:
    """Add to what is known of a site. This leaves nothing in the model's trace.

    Args:
        role: makes the site a helper. "other" never replaces a role that it already has.
        of: the site that the helper belongs to.
    """
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, SiteNames):
            if axes:
                handler.axes[full_name] = tuple(axes)
            if role and handler.roles.get(full_name, "other") == "other":
                handler.roles[full_name] = role
            if of is not None:
                handler.owners[full_name] = full_name.removesuffix(name) + of


def start_of(name: str, value: Numeric, shape: Shape, support: constraints.Constraint) -> Array:
    """A start that the user gave, in the site's shape."""
    try:
        value = (np if is_concrete(value) else jnp).broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"lc.start_at gives {name!r} a value of shape {np.shape(value)}, but the site has "
            f"shape {shape}. Give a scalar, or one value for each entry."
        ) from None
    with ahead_of_time(value, support):
        is_allowed = support(jnp.asarray(value))
    if is_concrete(is_allowed) and not np.asarray(is_allowed).all():
        shown = np.array2string(np.asarray(value), threshold=8)
        raise ValueError(
            f"lc.start_at gives {name!r} the value {shown}, which is outside its support, "
            f"{support}. Give a value that the prior allows."
        )
    return jnp.asarray(value, float)
