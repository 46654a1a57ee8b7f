"""Tell whoever reports a fit which sites are the user's own, and what their levels are called."""

from __future__ import annotations

from collections.abc import Sequence

from numpyro.primitives import Messenger

from .._input import Axis
from .._types import Model
from . import stack


class SiteNames(Messenger):
    """Collects what `describe_site` says of the sites inside it.

    Attributes:
        axes: by site, the levels along its last axes. None stands for an axis without names.
        helpers: the sites that a prior made for itself, such as its scales and coordinates.
    """

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.axes: dict[str, tuple[Axis | None, ...]] = {}
        self.helpers: set[str] = set()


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
