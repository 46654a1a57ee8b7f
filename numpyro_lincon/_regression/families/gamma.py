"""The gamma family, for positive responses whose sd grows in proportion to their mean."""

from __future__ import annotations

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from .family import BaseFamily, log_normal_parameter
from .links import LOG
from .merged import MergedRows
from .responses import Response
from .special import log_gamma_kernel, log_gamma_normalizer, log_of, positive_exp
from .supports import POSITIVE


class GammaLaw(dist.Gamma):
    """NumPyro's law, with a log density that keeps its digits at a large shape."""

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        excess = log_of(value) + jnp.log(self.rate / self.concentration)
        return log_gamma_kernel(jnp.log(self.concentration), excess) - log_of(value)


class Gamma(BaseFamily):
    """A positive response with the variance mean^2 / `shape`."""

    link = LOG
    support = POSITIVE
    is_continuous = True
    parameters = MappingProxyType({"shape": log_normal_parameter(median=np.exp(2), sd=3.0)})

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        shape = parameters["shape"]
        return GammaLaw(shape, positive_exp(jnp.log(shape) - eta))

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        return log_gamma_kernel(np.log(parameters["shape"]), np.log(response.values) - eta)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Each cell enters by its mean response, and by how far its mean log lies below that."""
        shape, xp = parameters["shape"], array_module(rows.response.values)
        logs, counts = xp.log(rows.response.values) - rows.known, rows.sums(1.0)
        log_means = xp.log(rows.sums(xp.exp(logs)) / counts)
        within, excess = (rows.sums(logs) - counts * log_means).sum(), log_means - eta
        deviance = (counts * (excess - jnp.expm1(excess))).sum() + within
        total = shape * deviance + counts.sum() * log_gamma_normalizer(jnp.asarray(shape))
        numpyro.factor(rows.response.label, total)
