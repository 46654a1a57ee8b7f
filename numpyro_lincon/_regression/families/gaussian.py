"""The normal family, whose merged rows stay a plain normal site."""

from __future__ import annotations

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.types import Draws, Numeric
from .family import BaseFamily, Parameter
from .links import IDENTITY
from .merged import MergedRows
from .responses import Response

SIGMA = Parameter(typical=lambda response, spread: spread)


class Normal(BaseFamily):
    """A normal response with the sd `sigma`."""

    link = IDENTITY
    is_continuous = True
    parameters = MappingProxyType({"sigma": SIGMA})
    noise = "sigma"

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return dist.Normal(eta, parameters["sigma"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        sigma = parameters["sigma"]
        return -0.5 * ((response.values - eta) / sigma) ** 2 - np.log(sigma)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Observe the cells' means as a normal site, so that a sampler can see that it is one."""
        label, sigma = rows.response.label, parameters["sigma"]
        left, counts = rows.response.values - rows.known, rows.sums(1.0)
        means = rows.sums(left) / counts
        sd = sigma if (counts == 1).all() else sigma * counts**-0.5
        numpyro.sample(label, dist.Normal(eta, sd, validate_args=False).to_event(1), obs=means)
        surplus = counts.sum() - len(counts)
        squares = (
            rows.sums((left - means[rows.cell]) ** 2).sum() if len(counts) < len(left) else 0.0
        )
        if surplus > 0 and squares > 0:
            ratio = jnp.log(sigma / np.sqrt(squares / surplus))
            numpyro.factor(f"{label}_within", -surplus * (ratio + jnp.expm1(-2 * ratio) / 2))
        elif surplus or squares:
            numpyro.factor(f"{label}_within", -surplus * jnp.log(sigma) - squares / 2 / sigma**2)
