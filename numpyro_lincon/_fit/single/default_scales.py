"""Warn when a prior's scale was left at its default of 1, and the data are in far larger units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.arrays import array_module
from ..._base.types import Numeric
from ..._inference.coordinates import Information
from ..._priors.handlers import SiteNames

FAR = 10.0
"""An effect, or its standard error, is far from the default scale when it is this many times it."""


class _Evidence(NamedTuple):
    """What the data alone say of a site's effects. Arrays may be NumPy's or JAX's."""

    size: Numeric
    error: Numeric
    is_far: Numeric


def evidence_on_defaults(
    names: SiteNames, information: Mapping[str, Information]
) -> dict[str, _Evidence]:
    """What the data say of each site whose prior has a default scale.

    A prior that learns its scale can follow large effects, but only well measured ones.
    """
    found = {}
    for name, option in names.default_scales.items():
        parts = (*names.helpers_of(name, "free", "column")[:1], name)
        own = next((information[part] for part in parts if part in information), None)
        if own is None:
            continue
        xp, is_seen = array_module(own.precision), own.precision > 0
        precision, score = (
            xp.where(is_seen, x, 0).astype(float) for x in (own.precision, own.score)
        )
        with np.errstate(all="ignore"):
            error = (is_seen.sum() / precision.sum()) ** 0.5
            size = ((score**2 / xp.where(is_seen, precision, 1)).sum() / precision.sum()) ** 0.5
        # Noise alone gives a size near the error. A flat likelihood, as under separation, does not.
        is_large = (size > FAR) & (FAR * size > error)
        found[name] = _Evidence(size, error, is_large & ((option == "scale") | (error > FAR)))
    return found


def default_scale_warnings(names: SiteNames, information: Mapping[str, Information]) -> list[str]:
    options = names.default_scales
    return [
        f"The prior of site {name!r} has `{options[name]}` at its default, for effects near 1, but "
        f"the data alone put them near {size:.2g}, give or take {error:.2g}. The prior may have "
        f"shrunk them to nothing. Pass `{options[name]}` in the response's units, or rescale the "
        "response. Passing any value silences this."
        for name, (size, error, is_far) in evidence_on_defaults(names, information).items()
        if is_far
    ]
