"""The predictor of one of a family's parameters, and the way from it to that parameter."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from .._base.arrays import array_module
from .._base.types import Draws, Numeric
from .design import Restriction
from .families import IDENTITY, LOGIT, BaseFamily, Parameter, PredictorScale, Response
from .predictor import LinearPredictor
from .right_side import RightSide
from .widening import Widener

LEVEL = "the response's linear predictor"


def predictor_for(
    name: str,
    side: RightSide,
    restrictions: list[Restriction],
    family: BaseFamily,
    response: Response,
    scale: PredictorScale,
) -> LinearPredictor:
    """A parameter's predictor, given the `scale` of the response's.

    A probability levels off, so a skewed column can have a slope far beyond its default prior,
    which is then widened. Behind a log, such a slope would give the parameter absurd values.
    """
    own = family.scale_of(name, response, scale)
    offset = float(np.average(side.offset_in(side.fitted), weights=side.weights))
    own = own._replace(location=own.location - offset)
    own = PredictorScale(**side.resolved.keep("scale", own._asdict()))
    if family.parameters[name].link is not LOGIT:
        return LinearPredictor(side, own, restrictions)
    widener = Widener(_AlongParameter(family, name, response, scale), response, own, is_rough=True)
    return LinearPredictor(side, own, restrictions, widen=widener)


def from_linear(family: BaseFamily, name: str, linear: Numeric) -> Draws:
    """A parameter from its linear predictor, which is kept too, under `{name}_linear`.

    A value that rounded to an end of its range is moved just inside, where it is allowed.
    """
    link, limits = family.parameters[name].link, jnp.finfo(linear.dtype)
    low, high = link.inverse(np.array([-np.inf, np.inf])).tolist()
    inside = low + float(limits.tiny), high * (1 - float(limits.eps))
    value = array_module(linear).clip(link.inverse(linear), *inside)
    return {name: value, f"{name}_linear": linear}


class _AlongParameter(BaseFamily):
    """A family whose `eta` is that of one parameter, while the response's is a single number."""

    def __init__(
        self, family: BaseFamily, name: str, response: Response, scale: PredictorScale
    ) -> None:
        self._family, self.name, self.link = family, name, family.parameters[name].link
        level = Parameter(typical=lambda *_: scale.location, link=IDENTITY)
        others = {key: x for key, x in family.parameters.items() if key != name}
        self.parameters = others | {LEVEL: level}
        self._sizes = family.typical_sizes(response, scale) | {LEVEL: scale.location}

    def typical_sizes(self, response: Response, scale: PredictorScale) -> dict[str, Numeric]:
        return {name: self._sizes[name] for name in self.parameters}

    def _exchanged(self, eta: Numeric, parameters: Draws) -> tuple[Numeric, Draws]:
        level = array_module(eta).full_like(eta, parameters[LEVEL])
        return level, parameters | from_linear(self._family, self.name, eta)

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return self._family.law(*self._exchanged(eta, parameters), response)

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        return self._family.log_likelihood(*self._exchanged(eta, parameters), response)
