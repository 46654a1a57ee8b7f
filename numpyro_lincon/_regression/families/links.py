"""The links, which take a mean or a parameter to the scale of a linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.special

from ..._base.arrays import array_module
from ..._base.types import Numeric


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


def special_functions(x: Numeric) -> Any:
    """SciPy's special functions for a NumPy array, and JAX's for one of its own."""
    return scipy.special if array_module(x) is np else jax.scipy.special


IDENTITY = Link(name="identity", forward=lambda x: x, inverse=lambda x: x, words="mean")
LOG = LogLink(
    name="log", forward=np.log, inverse=lambda x: array_module(x).exp(x), words="log of the mean"
)
LOGIT = Link(
    name="logit",
    forward=scipy.special.logit,
    inverse=lambda x: special_functions(x).expit(x),
    words="log odds of",
)
