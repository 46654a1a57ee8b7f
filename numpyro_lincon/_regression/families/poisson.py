"""The Poisson family, and what all families of counts share."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from ..._priors.distributions import PoissonOnLogs
from ..formula import Atom, CompleteRows
from .family import BaseFamily
from .links import LOG
from .merged import MergedRows
from .responses import Response, read_counts


class Counts(BaseFamily):
    """A family of counts with the log link."""

    link = LOG

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        return read_counts(atom, rows, self.name)

    def typical_mean(self, response: Response, weights: np.ndarray) -> float:
        return float((weights @ response.values + 0.5) / weights.sum())


class Poisson(Counts):
    """Counts whose variance is their mean."""

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return PoissonOnLogs(eta)

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        anchor = np.maximum(response.values, 1)
        excess = eta - np.log(anchor)
        return response.values * excess - anchor * np.exp(excess)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        counts, exposure = rows.sums(rows.response.values), rows.sums(np.exp(rows.known))
        xp = array_module(counts)
        anchor = xp.maximum(counts, 1)
        excess = eta + xp.log(exposure / anchor)
        numpyro.factor(rows.response.label, (counts * excess - anchor * jnp.expm1(excess)).sum())
