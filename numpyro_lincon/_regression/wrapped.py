"""Find a regression under the handlers that a user has put around it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpyro import handlers

from .._base.types import Draws, Model
from .._inference.coordinates import start_at
from .model import Regression, specification_of

FAR_IN_WIDTHS = 2.0
"""A response is far from the priors if its level lies this many of their sds from their centre."""


def _layers(model: Any) -> Iterator[Any]:
    """The model and each one inside it, through the handlers that only hold or start sites."""
    yield model
    is_holder = isinstance(model, handlers.condition | handlers.do | handlers.substitute)
    if isinstance(model, start_at) or (is_holder and isinstance(model.data, Mapping)):
        yield from _layers(model.fn)


def regression_in(model: Model | None) -> Regression | None:
    """The model's `Regression`, under any `condition`, `do`, `substitute` or `start_at`."""
    *_, innermost = _layers(model)
    return innermost if isinstance(innermost, Regression) else None


def held_values(model: Model, draws: Draws) -> Draws:
    """The values that those handlers hold, by site, with one for each of a fit's `draws`.

    A fit's own values override those of `substitute`, so there the draws say what was used.
    """
    held, count = dict[str, Any](), len(next(iter(draws.values())))
    for layer in reversed(list(_layers(model))):
        for name, value in getattr(layer, "data", {}).items():
            if isinstance(layer, handlers.substitute) and name in draws:
                held[name] = draws[name]
            elif value is not None:
                held[name] = np.broadcast_to(value, (count, *np.shape(value)))
    return held


def far_from_priors(model: Model, y: Any) -> np.ndarray:
    """For each response along the first axis, whether it is far from the one that set the priors.

    That is so if its level lies outside the intercept's prior, or if it varies more than the
    slopes' priors allow. It is never so for a model that is no `Regression`, or without a default.
    """
    regression, is_far = regression_in(model), np.zeros(len(y), bool)
    if regression is None or not specification_of(regression).predictor.ridges:
        return is_far
    found = specification_of(regression)
    side, own = found.side, found.predictor.context.scale
    reach = own.width * found.predictor.context.reach
    for i, values in enumerate(np.asarray(y)):
        try:
            response = found.family.replaced(found.response, values, len(side.rows))
            scale = found.family.scale(response, side.fitted.offset, side.weights)
        except (TypeError, ValueError):
            continue  # The batch itself reports a response that cannot be fitted.
        is_far[i] = (
            abs(scale.location - own.location) > FAR_IN_WIDTHS * reach or scale.spread > reach
        )
    return is_far
