"""The Student-t family, for responses with outliers."""

from __future__ import annotations

from types import MappingProxyType

import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from numpyro.distributions import Distribution

from ..._base.types import Draws
from .family import Parameter
from .location_scale import SIGMA, LocationScale
from .responses import Response


class StudentT(LocationScale):
    """A Student-t response with the scale `sigma` and `df` degrees of freedom."""

    parameters = MappingProxyType(
        {
            "sigma": SIGMA,
            "df": Parameter(typical=lambda *_: 20.0, prior=lambda mean: dist.Gamma(2.0, 2 / mean)),
        }
    )

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return dist.StudentT(
            parameters["df"], self.link.inverse(eta), self.sd(parameters, response)
        )

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        df, sigma = parameters["df"], self.sd(parameters, response)
        kernel = (
            (df + 1) / 2 * np.log1p(((response.values - self.link.inverse(eta)) / sigma) ** 2 / df)
        )
        return -kernel - np.log(sigma * np.sqrt(df)) - scipy.special.betaln(df / 2, 0.5)
