"""Find a regression under the handlers that a user has put around it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpyro import handlers

from .._base.types import Draws, Model
from .._inference.coordinates import start_at
from .data_sets import fitted_data_set, is_response_far
from .model import Regression, specification_of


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

    It is never so for a model that is no `Regression`, or without a default.
    """
    regression, is_far = regression_in(model), np.zeros(len(y), bool)
    if regression is None:
        return is_far
    found = specification_of(regression)
    fitted = fitted_data_set(found)
    for i, values in enumerate(np.asarray(y)):
        # The batch itself reports a response that cannot be fitted.
        with suppress(TypeError, ValueError):
            response = found.family.replaced(fitted.response, values, len(fitted.design))
            is_far[i] = is_response_far(found, fitted._replace(response=response))
    return is_far
