"""The lognormal family, for positive responses whose log is normal."""

from __future__ import annotations

from dataclasses import replace
from types import MappingProxyType

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from .family import BaseFamily, PredictorScale
from .gaussian import Normal
from .links import IDENTITY
from .location_scale import SIGMA
from .merged import MergedRows
from .responses import Response
from .special import log_of
from .supports import POSITIVE

_OF_LOG = Normal("lognormal")


class LogNormal(BaseFamily):
    """A response whose log has the mean `eta` and the sd `sigma`."""

    link = replace(IDENTITY, words="mean of the log of")
    parameters = MappingProxyType({"sigma": SIGMA})
    support = POSITIVE
    is_continuous = True
    mean_is_inverse_link = False
    noise = "sigma"

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return dist.LogNormal(eta, parameters["sigma"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        return _OF_LOG.log_likelihood(eta, parameters, _logged(response))

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        _OF_LOG.total(eta, parameters, rows._replace(response=_logged(rows.response)))

    def total_by_row(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        _OF_LOG.total_by_row(eta, parameters, rows._replace(response=_logged(rows.response)))

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        log_mean = eta + parameters["sigma"] ** 2 / 2
        return array_module(log_mean).exp(log_mean)

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        return _OF_LOG.scale(_logged(response), offset, weights)


def _logged(response: Response) -> Response:
    return response._replace(values=log_of(response.values))
