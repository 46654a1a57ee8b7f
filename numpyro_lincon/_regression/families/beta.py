"""The beta family, for shares that lie strictly between 0 and 1."""

from __future__ import annotations

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from ..._base.types import Draws, Numeric
from .family import BaseFamily, log_normal_parameter
from .links import CLOGLOG, LOGIT, PROBIT, ProbabilityLink
from .responses import Response
from .special import log_beta_kernel, log_expit, log_of, logit_of, positive_exp
from .supports import SHARES


class BetaLaw(dist.Beta):
    """NumPyro's law by the log odds of its mean, which keep their digits near 0 and 1."""

    pytree_data_fields = ("log_odds", "concentration")

    def __init__(self, log_odds: Array, concentration: Numeric) -> None:
        self.log_odds, self.concentration = log_odds, concentration
        log_shapes = (jnp.log(concentration) + log_expit(x) for x in (log_odds, -log_odds))
        super().__init__(*map(positive_exp, log_shapes))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        logit = logit_of(value)
        kernel = log_beta_kernel(self.log_odds, jnp.log(self.concentration), logit)
        return kernel - (log_expit(logit) + log_expit(-logit))


class Beta(BaseFamily):
    """A share with the variance mean (1 - mean) / (1 + `concentration`)."""

    link: ProbabilityLink = LOGIT
    other_links = (PROBIT, CLOGLOG)
    parameters = MappingProxyType({"concentration": log_normal_parameter(median=20.0, sd=3.0)})
    support = SHARES
    is_continuous = True

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return BetaLaw(self.link.log_odds(eta), parameters["concentration"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        log_odds, logit = self.link.log_odds(eta), logit_of(response.values)
        return log_beta_kernel(log_odds, log_of(parameters["concentration"]), logit)
