"""Tell whoever reports a fit which sites are the user's own, and what their levels are called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpyro.primitives import Messenger

from ..._base.input import Axis
from ..._base.types import Model, Numeric
from . import stack


class SiteNames(Messenger):
    """Collects what `describe_site` says of the sites inside it.

    Attributes:
        axes: by site, the levels along its last axes. None stands for an axis without names.
        helpers: the sites that a prior made for itself, such as its scales and coordinates.
        default_scales: by site, the option that sets its prior's scale, if the user left it out.
        starts: the values that `start_at` gave.
    """

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.axes: dict[str, tuple[Axis | None, ...]] = {}
        self.helpers: set[str] = set()
        self.default_scales: dict[str, str] = {}
        self.starts: dict[str, Numeric] = {}


class _Unit(float):
    """A 1 that the user did not write."""


DEFAULT_SCALE: Any = _Unit(1.0)


def note_default_scale(name: str, option: str, value: Numeric) -> None:
    """Let a fit warn if the data contradict a scale that was left as `DEFAULT_SCALE` or None."""
    if value is None or isinstance(value, _Unit):
        for handler, full_name in stack.names_outward(name):
            if isinstance(handler, SiteNames):
                handler.default_scales[full_name] = option


def describe_site(
    name: str, axes: Sequence[Axis | None] | None = None, is_helper: bool = False
) -> None:
    """Add to what is known of a site. This leaves nothing in the model's trace."""
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, SiteNames):
            if axes:
                handler.axes[full_name] = tuple(axes)
            if is_helper:
                handler.helpers.add(full_name)
