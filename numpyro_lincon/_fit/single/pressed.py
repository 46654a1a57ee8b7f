"""Say in the printed fit which bounds the data push hard against."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._base.types import Model
from ..._inference.coordinates import Target
from ..._priors.polyhedra import pressed_bounds


def notes_on_bounds(model: Model, target: Target, samples: Mapping[str, np.ndarray]) -> list[str]:
    """`model` takes no arguments, and `samples` have an axis of chains."""
    traced, names, pressed = target.traced, target.names, []
    for name, polyhedron in () if traced.discrete else names.polyhedra.items():
        if name in samples and names.roles.get(name) != "coordinates":
            sites = (site for site in (*traced.order, name) if site in samples)
            draws = {site: np.concatenate(samples[site]) for site in sites}
            try:
                pressed += pressed_bounds(model, name, polyhedron, draws)
            except (TypeError, ValueError, NotImplementedError):
                return ["No bound was checked against the data: JAX finds no second derivative."]
    if not pressed:
        return []
    return [
        f"The data push hard against {'; '.join(pressed)}. The draws pile up at "
        f"{'that bound' if len(pressed) == 1 else 'those bounds'}. Check that the "
        "constraint is right."
    ]
