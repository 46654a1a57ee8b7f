"""The links, which take a mean or a parameter to the scale of a linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..._base.arrays import array_module
from ..._base.types import Numeric
from .special import bounded_exp, log_expit, log_gumbel_cdf, log_normal_cdf, special_functions


@dataclass(frozen=True, kw_only=True)
class Link:
    """A link function and its inverse.

    Attributes:
        forward: from a mean to the linear predictor, in NumPy.
        inverse: from the linear predictor to the mean, in NumPy or JAX.
        words: what the linear predictor is, said before the response's name.
    """

    name: str
    forward: Callable[[Numeric], Numeric]
    inverse: Callable[[Numeric], Numeric]
    words: str = "linear predictor of"

    def intercept(self, mean: float, offset: np.ndarray, weights: np.ndarray) -> float:
        """About the intercept that gives this mean response beside the offset."""
        return float(self.forward(mean) - np.average(offset, weights=weights))


class LogLink(Link):
    """The log, under which an offset multiplies the mean."""

    def intercept(self, mean: float, offset: np.ndarray, weights: np.ndarray) -> float:
        return float(np.log(mean) - scipy.special.logsumexp(offset, b=weights / weights.sum()))


@dataclass(frozen=True, kw_only=True)
class ProbabilityLink(Link):
    """A link whose inverse is a distribution function F. Its logs are right far into both tails.

    Attributes:
        log_below, log_above: log F and log(1 - F), in NumPy or JAX.
    """

    log_below: Callable[[Numeric], Numeric]
    log_above: Callable[[Numeric], Numeric]

    def log_odds(self, eta: Numeric) -> Numeric:
        """The linear predictor that gives the same probability under the logit."""
        return self.log_below(eta) - self.log_above(eta)


class LogitLink(ProbabilityLink):
    """The logit, whose linear predictor is the log odds."""

    def log_odds(self, eta: Numeric) -> Numeric:
        return eta


IDENTITY = Link(name="identity", forward=lambda x: x, inverse=lambda x: x, words="mean")
LOG = LogLink(
    name="log", forward=np.log, inverse=lambda x: array_module(x).exp(x), words="log of the mean"
)
LOGIT = LogitLink(
    name="logit",
    forward=scipy.special.logit,
    inverse=lambda x: special_functions(x).expit(x),
    words="log odds of",
    log_below=log_expit,
    log_above=lambda x: log_expit(-x),
)
PROBIT = ProbabilityLink(
    name="probit",
    forward=scipy.special.ndtri,
    inverse=lambda x: special_functions(x).ndtr(x),
    words="probit of",
    log_below=log_normal_cdf,
    log_above=lambda x: log_normal_cdf(-x),
)
CLOGLOG = ProbabilityLink(
    name="cloglog",
    forward=lambda p: np.log(-np.log1p(-p)),
    inverse=lambda x: -array_module(x).expm1(-bounded_exp(x)),
    words="complementary log-log of",
    log_below=log_gumbel_cdf,
    log_above=lambda x: -bounded_exp(x),
)

LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}


def link_between(lower: float, upper: float) -> Link:
    """The link of a parameter that lies between two bounds, of which either may be infinite."""
    if np.isinf(lower) and np.isinf(upper):
        return IDENTITY
    if np.isinf(lower):
        return Link(
            name=f"log below {upper:g}",
            forward=lambda x: -np.log(upper - x),
            inverse=lambda x: upper - LOG.inverse(-x),
        )
    link, length = (LOG, 1.0) if np.isinf(upper) else (LOGIT, upper - lower)
    if (lower, length) == (0, 1):
        return link
    return Link(
        name=f"{link.name} from {lower:g} to {upper:g}",
        forward=lambda x: link.forward((x - lower) / length),
        inverse=lambda x: lower + length * link.inverse(x),
    )
