"""The negative binomial family, for counts that vary more than Poisson's."""

from __future__ import annotations

from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import scipy.special
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from ..._priors.distributions import NegativeBinomialOnLogs
from .family import log_normal_parameter
from .merged import MergedRows
from .poisson import Counts
from .responses import Response

EXACT_FACTORS = 32
"""From here on, two terms of Stirling's series are right to 1e-7."""


class NegativeBinomial(Counts):
    """Counts with the variance mean + mean^2 / `concentration`."""

    parameters = MappingProxyType({"concentration": log_normal_parameter(median=np.e, sd=2.0)})
    sums_offsets = False

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return NegativeBinomialOnLogs(eta, parameters["concentration"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        size, y = parameters["concentration"], response.values
        odds, ways = eta - np.log(size), -scipy.special.betaln(size, y + 1) - np.log(size + y)
        return ways - y * np.logaddexp(0, -odds) - size * np.logaddexp(0, odds)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        concentration, y = parameters["concentration"], rows.response.values
        odds, counts, sizes = rows.whole(eta) - jnp.log(concentration), rows.sums(y), rows.sums(1.0)
        total = counts * jax.nn.softplus(-odds) + sizes * concentration * jax.nn.softplus(odds)
        numpyro.factor(rows.response.label, _log_ways(concentration, y, rows.weights) - total.sum())


def _log_ways(size: Numeric, y: Numeric, weights: np.ndarray) -> Numeric:
    """The weighted sum of log Gamma(size + y) / (Gamma(size) y!), but for a constant.

    The ratio is a product of y factors. The first are summed as they are, and Stirling's series
    gives the rest. None of it cancels, so it keeps its digits under the weights of many rows.
    """
    xp, steps = array_module(y), np.arange(EXACT_FACTORS)
    if xp is np:
        y, which = np.unique(y, return_inverse=True)
        weights = np.bincount(which, weights)
    reached = (weights[:, None] * (y[:, None] > steps)).sum(0)
    first = (reached * jnp.log((size + steps) / (1 + steps))).sum()
    if xp is np and y.max() <= EXACT_FACTORS:
        return first
    start, more = size + EXACT_FACTORS, xp.maximum(y - EXACT_FACTORS, 0.0)
    rest = (start - 0.5) * jnp.log1p(more / start) + more * jnp.log1p(size / (more + EXACT_FACTORS))
    rest -= more / (12 * start * (start + more)) + EXACT_FACTORS * xp.log1p(more / EXACT_FACTORS)
    return first + (weights * rest).sum()
