"""The Student-t family, for responses with outliers."""

from __future__ import annotations

from types import MappingProxyType

import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from numpyro.distributions import Distribution

from ..._base.types import Draws, Numeric
from .family import BaseFamily, Parameter
from .gaussian import SIGMA
from .links import IDENTITY
from .merged import MergedRows
from .responses import Response


class StudentT(BaseFamily):
    """A Student-t response with the scale `sigma` and `df` degrees of freedom."""

    link = IDENTITY
    is_continuous = True
    parameters = MappingProxyType(
        {
            "sigma": SIGMA,
            "df": Parameter(typical=lambda *_: 20.0, prior=lambda mean: dist.Gamma(2.0, 2 / mean)),
        }
    )
    noise = "sigma"

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return dist.StudentT(parameters["df"], eta, parameters["sigma"])

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        df, sigma = parameters["df"], parameters["sigma"]
        kernel = (df + 1) / 2 * np.log1p(((response.values - eta) / sigma) ** 2 / df)
        return -kernel - np.log(sigma * np.sqrt(df)) - scipy.special.betaln(df / 2, 0.5)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Take the known part from the response in float64, which keeps a far one's digits."""
        law = dist.StudentT(parameters["df"], 0.0, parameters["sigma"], validate_args=False)
        each = law.log_prob(rows.response.values - rows.known - rows.by_row(eta))
        numpyro.factor(rows.response.label, (rows.weights * each).sum())
