"""Tell the parameters that `condition` holds from the data that it supplies.

NumPyro calls both observed. A held parameter has no place in the log likelihood, and a prediction
must return its value instead of a draw from its prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.types import Message, Values
from .fitted_model import FittedModel
from .observed import observed_sites, point_shape, replicate
from .origin import lost_arguments


def held_parameters(fitted: FittedModel) -> set[str]:
    """The sites that a `condition` around the model holds, and that are no data.

    Such a site is not shaped like the rows of other data. Either no latent enters its law, or the
    law of the model's own data depends on it.
    """
    conditions = list(_conditions(fitted.model))
    if not conditions or lost_arguments(fitted.origin):
        return set()
    model, draws = handlers.seed(fitted.on_fitted_data(), 0), fitted.draws

    def run(draw: int, changed: Values) -> dict[str, Message]:
        values = {name: jax.numpy.asarray(x[draw]) for name, x in draws.items()} | dict(changed)
        return observed_sites(handlers.trace(handlers.substitute(model, values)).get_trace())

    def moved(others: dict[str, Message]) -> set[str]:
        return {name for name in sites if not _has_same_density(sites[name], others[name])}

    sites = run(0, {})
    conditioned = {name for name, site in sites.items() if any(_holds(h, site) for h in conditions)}
    informative = moved(run(-1, {}))
    # A formula has one response, on which no other site depends.
    own_data = set(sites) if fitted.regression else set(sites) - conditioned

    def is_parameter(name: str) -> bool:
        shape, others = point_shape(sites[name]), informative - {name}
        is_like_rows = np.prod(shape) > 1 and shape in (point_shape(sites[n]) for n in others)
        if not others or (is_like_rows and not fitted.regression):
            return False
        if name not in informative:
            return True
        other = handlers.seed(replicate, 0)(sites[name])
        return other is not None and bool(moved(run(0, {name: other})) & (own_data - {name}))

    return set(filter(is_parameter, conditioned))


def _conditions(model: Any) -> Iterator[handlers.condition]:
    while isinstance(model, Messenger | partial):
        if isinstance(model, handlers.condition):
            yield model
        model = model.func if isinstance(model, partial) else model.fn


def _holds(handler: handlers.condition, site: Message) -> bool:
    if handler.data is None:
        return handler.condition_fn(site) is not None
    return handler.data.get(site["name"]) is not None


def _has_same_density(first: Message, second: Message) -> bool:
    one, other = (site["fn"].log_prob(site["value"]) for site in (first, second))
    return np.array_equal(one, other, equal_nan=True)
