"""The beta-binomial family, for successes that vary more than the binomial's."""

from __future__ import annotations

from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from numpyro.distributions import Distribution

from ..._base.types import Draws, Numeric
from ..._priors.distributions import BetaBinomialOnLogs
from ..formula import Atom, CompleteRows
from .binomial import Binomial
from .family import log_normal_parameter
from .merged import MergedRows
from .responses import Response


class BetaBinomial(Binomial):
    """Any two trials of one row have the correlation 1 / (1 + `concentration`)."""

    parameters = MappingProxyType({"concentration": log_normal_parameter(median=np.exp(3), sd=2.0)})
    sums_offsets = True

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        response = super().read(atom, rows)
        if response.trials is None or response.trials.max() < 2:
            raise ValueError(
                f"The response {atom.label!r} has no row with several trials, which "
                f'family="{self.name}" needs to learn its concentration. Write k | trials(n), or '
                'use family="binomial".'
            )
        return response

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        log_size = jnp.log(parameters["concentration"])
        return BetaBinomialOnLogs(
            log_size + self.link.log_below(eta),
            log_size + self.link.log_above(eta),
            response.trials,
        )

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        log_size, successes = np.log(parameters["concentration"]), response.values
        return (
            _log_rising(log_size + self.link.log_below(eta), successes)
            + _log_rising(log_size + self.link.log_above(eta), response.trials - successes)
            - _log_rising(log_size, response.trials)
        )

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Rows with the same predictors have probabilities of their own, and so do not add up."""
        self.total_by_row(eta, parameters, rows)


def _log_rising(log_size: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The log of size (size + 1) ... with `count` factors, but for a constant."""
    later = np.maximum(count - 1, 1)
    rest = np.where(count > 1, -scipy.special.betaln(np.exp(log_size) + 1, later), 0)
    return np.where(count > 0, log_size + rest, 0)
