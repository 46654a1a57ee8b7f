"""The Weibull family, for times to an event, as in R's `survreg`."""

from __future__ import annotations

from dataclasses import replace
from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from .family import BaseFamily, log_normal_parameter
from .links import LOG
from .responses import Response
from .special import bounded_exp, log_of, positive_exp, special_functions
from .supports import POSITIVE


class WeibullLaw(dist.Weibull):
    """NumPyro's law, with a log density that stays finite however large the hazard is."""

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        log_y = log_of(value)
        return _log_kernel(self.concentration, log_y - jnp.log(self.scale)) - log_y


class Weibull(BaseFamily):
    """A time that outlasts t with the probability exp(-(t / scale)^`shape`). `eta` is log scale."""

    link = replace(LOG, words="log of the scale of")
    parameters = MappingProxyType({"shape": log_normal_parameter(median=1.5, sd=2.0)})
    support = POSITIVE
    is_continuous = True
    mean_is_inverse_link = False

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return WeibullLaw(positive_exp(eta), parameters["shape"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        return _log_kernel(parameters["shape"], np.log(response.values) - eta)

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        shape = parameters["shape"]
        log_mean = eta + special_functions(shape).gammaln(1 + 1 / shape)
        return array_module(log_mean).exp(log_mean)


def _log_kernel(shape: Numeric, excess: Numeric) -> Numeric:
    """The log density of log(y / scale) at `excess`."""
    return log_of(shape) + shape * excess - bounded_exp(shape * excess)
