"""The gamma family, for positive responses whose sd grows in proportion to their mean."""

from __future__ import annotations

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from .family import BaseFamily, Parameter
from .links import LOG
from .merged import MergedRows
from .responses import Response
from .special import special_functions
from .supports import POSITIVE

LARGE_SHAPE = 20.0
"""From here on, three terms of Stirling's series are right to 1e-12."""


class Gamma(BaseFamily):
    """A positive response with the variance mean^2 / `shape`."""

    link = LOG
    support = POSITIVE
    is_continuous = True
    parameters = MappingProxyType(
        {
            "shape": Parameter(
                typical=lambda *_: np.exp(2),
                prior=lambda median: dist.LogNormal(np.log(median), 3.0),
            )
        }
    )

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        shape = parameters["shape"]
        return dist.Gamma(shape, jnp.maximum(shape * jnp.exp(-eta), jnp.finfo(eta.dtype).tiny))

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        shape, excess = parameters["shape"], np.log(response.values) - eta
        return shape * (excess - np.expm1(excess)) + _log_normalizer(shape)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Each cell enters by its mean response, and by how far its mean log lies below that."""
        shape, xp = parameters["shape"], array_module(rows.response.values)
        logs, counts = xp.log(rows.response.values) - rows.known, rows.sums(1.0)
        log_means = xp.log(rows.sums(xp.exp(logs)) / counts)
        within, excess = (rows.sums(logs) - counts * log_means).sum(), log_means - eta
        deviance = (counts * (excess - jnp.expm1(excess))).sum() + within
        total = shape * deviance + counts.sum() * _log_normalizer(jnp.asarray(shape))
        numpyro.factor(rows.response.label, total)


def _log_normalizer(shape: Numeric) -> Numeric:
    """shape log(shape) - shape - log Gamma(shape), whose terms nearly cancel at a large shape."""
    xp = array_module(shape)
    small, large = xp.minimum(shape, LARGE_SHAPE), xp.maximum(shape, LARGE_SHAPE)
    direct = small * xp.log(small) - small - special_functions(shape).gammaln(small)
    series = (1 / 12 - (1 / 360 - large**-2 / 1260) * large**-2) / large
    return xp.where(shape < LARGE_SHAPE, direct, xp.log(large / (2 * np.pi)) / 2 - series)
