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
from .links import IDENTITY
from .location_scale import SIGMA, LocationScale
from .merged import MergedRows
from .responses import Response


class Normal(LocationScale):
    """A normal response with the sd `sigma`."""

    parameters = MappingProxyType({"sigma": SIGMA})

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return dist.Normal(self.link.inverse(eta), self.sd(parameters, response))

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        sd = self.sd(parameters, response)
        return -0.5 * ((response.values - self.link.inverse(eta)) / sd) ** 2 - np.log(sd)

    def total_by_row(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """A row that occurred several times is one with a smaller sd, and stays a normal site."""
        response, eta = self.shifted(rows, eta)
        sd, label = self.sd(parameters, response), response.label
        law = dist.Normal(self.link.inverse(eta), sd * rows.weights**-0.5, validate_args=False)
        numpyro.sample(label, law.to_event(1), obs=response.values)
        if (rows.weights != 1).any() and "sigma" in self.parameters:
            numpyro.factor(f"{label}_within", ((1 - rows.weights) * jnp.log(sd)).sum())

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Observe the cells' means as a normal site, so that a sampler can see that it is one."""
        if self.has_errors:
            self.total_by_row(eta, parameters, rows)
            return
        label, sigma, counts = rows.response.label, parameters["sigma"], rows.sums(1.0)
        if self.link is IDENTITY:
            left = rows.response.values - rows.known
        else:
            left, eta = rows.response.values, jnp.exp(rows.whole(eta))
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
