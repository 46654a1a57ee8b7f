"""What the normal and Student-t families share: a centre, and noise that may be partly known."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from .family import BaseFamily, Parameter, PredictorScale
from .links import IDENTITY, LOG
from .merged import MergedRows
from .responses import Response

SIGMA = Parameter(typical=lambda response, spread: spread)


class LocationScale(BaseFamily):
    """Any numbers, which scatter about their mean by `sigma`, their own standard error, or both."""

    link = IDENTITY
    other_links = (LOG,)
    is_continuous = True

    def __init__(self, name: str, link: str | None = None) -> None:
        super().__init__(name, link)
        self.has_errors, self.sums_offsets = False, self.link is IDENTITY
        self.noise = "sigma" if self.link is IDENTITY else None

    def take_errors(self, keeps_sigma: bool) -> None:
        """Let each row have its known standard error. `sigma` is then no measure of the noise."""
        self.has_errors, self.noise = True, None
        self.parameters = {n: x for n, x in self.parameters.items() if keeps_sigma or n != "sigma"}

    def sd(self, parameters: Draws, response: Response) -> Numeric:
        """The scale of each row's noise."""
        if not self.has_errors:
            return parameters["sigma"]
        if response.se is None:
            raise ValueError(
                f"A draw of {response.label!r} needs its standard error, which these rows lack. "
                "Add the column that se() names."
            )
        if "sigma" not in self.parameters:
            return response.se
        return array_module(parameters["sigma"]).hypot(parameters["sigma"], response.se)

    def can_draw(self, response: Response) -> bool:
        return not self.has_errors or response.se is not None

    def shifted(self, rows: MergedRows, eta: Numeric) -> tuple[Response, Array]:
        """Take the known part from the response in float64, which keeps a far one's digits."""
        if self.link is not IDENTITY:
            return super().shifted(rows, eta)
        left = rows.response._replace(values=rows.response.values - rows.known)
        return left, jnp.asarray(rows.by_row(eta))

    def has_row_noise(self, response: Response) -> bool:
        return "sigma" in self.parameters

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        if self.link is IDENTITY:
            return super().scale(response, offset, weights)
        if not (mean := self.typical_mean(response, weights)) > 0:
            raise ValueError(
                f'The response {response.label!r} has the mean {mean:g}, but link="log" needs one '
                "above zero. Leave `link` out."
            )
        scale = super().scale(response, offset, weights)
        sd = response.spread_about(np.exp(scale.location + offset), weights)
        return scale._replace(response_sd=sd)
