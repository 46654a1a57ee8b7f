"""Families in which a zero has a probability of its own: zero inflation, and hurdles."""

from __future__ import annotations

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.types import Draws, Numeric
from ..._priors.distributions import ZeroOr, ZeroTruncated, log_chance_above_zero
from ..formula import Atom, CompleteRows
from .family import BaseFamily, Parameter, PredictorScale
from .links import LOGIT
from .poisson import Counts
from .responses import Response
from .special import special_functions
from .supports import NOT_NEGATIVE

ZERO = Parameter(typical=lambda *_: 0.5, prior=lambda _: dist.Beta(1.0, 1.0), link=LOGIT)


def _log_odds_of_zero(parameters: Draws) -> Numeric:
    """A formula for `zero` hands these over, since the probability may have rounded to 0 or 1."""
    if "zero_linear" in parameters:
        return parameters["zero_linear"]
    return special_functions(parameters["zero"]).logit(parameters["zero"])


class _WithZeros(BaseFamily):
    """Zero with the probability `zero`, and otherwise a response of the `plain` family."""

    support = NOT_NEGATIVE
    mean_is_inverse_link = False

    def __init__(self, name: str, link: str | None = None, *, plain: type[BaseFamily]) -> None:
        self.plain = plain(name, link)
        self.link, self.noise = self.plain.link, self.plain.noise
        self.parameters = {**self.plain.parameters, "zero": ZERO}
        self.is_counts = isinstance(self.plain, Counts)
        super().__init__(name)

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        return self.plain.read(atom, rows) if self.is_counts else super().read(atom, rows)

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        is_above = response.values > 0
        if not weights[is_above].any():
            raise ValueError(
                f"The response {response.label!r} is 0 in every row, so there is nothing to "
                "explain. Pass rows in which it varies."
            )
        rows = np.flatnonzero(is_above | self.is_counts)
        return self.plain.scale(response.take(rows), offset[rows], weights[rows])

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return ZeroOr(self._other_law(eta, parameters, response), _log_odds_of_zero(parameters))

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        return LOGIT.inverse(-_log_odds_of_zero(parameters)) * self._other_mean(eta, parameters)

    def _other_law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        return self.plain.law(eta, parameters, response)

    def _other_mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        return self.plain.mean(eta, parameters)


class ZeroInflated(_WithZeros):
    """Counts that are zero either by structure, with the probability `zero`, or by chance."""

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        """At zero, the plain family leaves no constant out of its log likelihood."""
        odds = _log_odds_of_zero(parameters)
        other = LOGIT.log_above(odds) + self.plain.log_likelihood(eta, parameters, response)
        return np.where(response.values == 0, np.logaddexp(LOGIT.log_below(odds), other), other)


class Hurdle(_WithZeros):
    """A response that is zero with the probability `zero`. Counts are otherwise truncated."""

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        odds, is_zero = _log_odds_of_zero(parameters), response.values == 0
        above = response._replace(values=np.where(is_zero, 1, response.values))
        other = self.plain.log_likelihood(eta, parameters, above)
        if self.is_counts:
            other = other - log_chance_above_zero(eta, parameters.get("concentration"))
        return np.where(is_zero, LOGIT.log_below(odds), LOGIT.log_above(odds) + other)

    def _other_law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        law = super()._other_law(eta, parameters, response)
        return ZeroTruncated(law) if self.is_counts else law

    def _other_mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        if not self.is_counts:
            return super()._other_mean(eta, parameters)
        log_chance = log_chance_above_zero(eta, parameters.get("concentration"))
        return array_module(eta).exp(eta - log_chance)
