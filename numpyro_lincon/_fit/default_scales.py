"""Warn when a prior's scale was left at its default of 1, and the data are in far larger units."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from .._coordinates import Information
from .._handlers import SiteNames

FAR = 10.0
"""An effect, or its standard error, is far from the default scale when it is this many times it."""


def default_scale_warnings(names: SiteNames, information: Mapping[str, Information]) -> list[str]:
    """A prior that learns its scale can follow large effects, but only if they are well measured."""
    found = []
    for name, option in names.default_scales.items():
        parts = (f"{name}_free", f"{name}_column0", name)
        own = next((information[part] for part in parts if part in information), None)
        if own is None or not np.any(own.precision > 0):
            continue
        is_seen = own.precision > 0
        precision, score = (x[is_seen].astype(float) for x in (own.precision, own.score))
        error = 1 / math.sqrt(precision.mean())
        size = math.sqrt((score**2 / precision).sum() / precision.sum())
        # A likelihood that is merely flat, as under separation, has a large error and no large size.
        if size > FAR and (option == "scale" or error > FAR):
            found.append(
                f"The prior of site {name!r} has `{option}` at its default, for effects near 1, but "
                f"the data alone put them near {size:.2g}, give or take {error:.2g}. The prior may "
                f"have shrunk them to nothing. Pass `{option}` in the response's units, or rescale "
                "the response. Passing any value silences this."
            )
    return found
