"""Say in the printed fit which bounds the data push hard against."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._base.types import Model
from ..._inference.coordinates import Target
from ..._priors.polyhedra import pressed_bounds
from ..._regression import Regression, specification_of


def notes_on_bounds(
    model: Model, regression: Regression | None, target: Target, samples: Mapping[str, np.ndarray]
) -> list[str]:
    """The note on such bounds, if there are any. A formula's are named as the user wrote them.

    Args:
        model: it takes no arguments.
        samples: with an axis of chains.
    """
    traced, names, pressed = target.traced, target.names, []
    for name, polyhedron in () if traced.discrete else names.polyhedra.items():
        if name in samples and names.roles.get(name) != "coordinates":
            sites = (site for site in (*traced.order, name) if site in samples)
            draws = {site: np.concatenate(samples[site]) for site in sites}
            try:
                found = pressed_bounds(model, name, polyhedron, draws)
            except (TypeError, ValueError, NotImplementedError):
                return ["No bound was checked against the data: JAX finds no second derivative."]
            formula = specification_of(regression) if regression else None
            for bound in found:
                text = formula and formula.restriction_along(name, bound.inward)
                pressed.append(text or bound.words)
    if not pressed:
        return []
    return [
        f"The data push hard against {'; '.join(pressed)}. The draws pile up at "
        f"{'that bound' if len(pressed) == 1 else 'those bounds'}. Check that the "
        "constraint is right."
    ]
