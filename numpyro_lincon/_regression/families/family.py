"""What every family provides: how a linear predictor gives the law of a response."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.input import Axis
from ..._base.types import Draws, Numeric, Shape
from ..._priors.handlers import sample_helper
from ..formula import Atom, CompleteRows
from .links import IDENTITY, LOG, Link
from .merged import MergedRows
from .responses import Response, read_numbers

WIDTH_ON_LINK = 2.5
"""The sd of the weak ridge, for a column with unit sd. It keeps a separated logit finite."""

WIDTH_IN_SDS = 5.0
"""The same in sds of the response. Nearly collinear columns can have slopes of several."""


class PredictorScale(NamedTuple):
    """Where a linear predictor lies and how large it is. The default priors are set from this.

    Attributes:
        location: about the intercept of a model that has no other term.
        spread: the response's sd, or 1 on the scale of a link.
        width: the sd of a weak prior, in units of `spread`.
        noise: the site that holds the residual sd, if there is one.
    """

    location: float
    spread: float
    width: float
    noise: str | None = None


def scale_prior(size: Numeric) -> Distribution:
    """The default prior of any positive number that should be about `size` or less."""
    return dist.Exponential(1 / size)


class Parameter(NamedTuple):
    """One of a family's parameters.

    Attributes:
        typical: its usual size, given the response and the spread of the linear predictor.
        prior: its default prior, given that size.
        link: takes it to the real line.
        is_helper: whether the family reports it in another form, so that it takes no user's prior.
        grows_with_effects: whether large effects make it large, so that its prior widens with them.
    """

    typical: Callable[[Response, float], Numeric]
    prior: Callable[[Numeric], Distribution] = scale_prior
    link: Link = LOG
    is_helper: bool = False
    grows_with_effects: bool = False


class Family(ABC):
    """The law of a response, given a linear predictor `eta` and the family's parameters.

    A new family needs a `link`, its `parameters`, `law` and `log_likelihood`.

    Attributes:
        noise: the parameter that is the residual sd, in the units of the linear predictor.
        sums_offsets: whether `total` can merge rows although their offsets differ.
        replaces_intercept: the site that is reported in the place of the intercept, if any.
    """

    link: Link
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    noise: ClassVar[str | None] = None
    sums_offsets: ClassVar[bool] = True
    replaces_intercept: ClassVar[str | None] = None

    def __init__(self, name: str) -> None:
        self.name = name

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        """Read the response from the rows, and refuse one that does not suit."""
        return read_numbers(atom, rows, self.name)

    @abstractmethod
    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        """The distribution of each row's response."""

    @abstractmethod
    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        """Each row's log likelihood in NumPy, but for terms that no parameter enters.

        The default priors are checked against its maximum, before anything is compiled.
        """

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Record the log likelihood of all rows, given the linear predictor of each cell.

        A family may leave out the terms that no parameter enters. It should keep the rest small
        near a good fit, or float32 loses the differences between sums over many rows.
        """
        law = self.law(jnp.asarray(rows.by_row(eta) + rows.known), parameters, rows.response)
        each = law.log_prob(rows.response.values)
        numpyro.factor(rows.response.label, (rows.weights * each).sum())

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        """The mean of one trial. Any categories are the last axis, and the rows come before it."""
        return self.link.inverse(eta)

    def categories(self, response: Response) -> Axis | None:
        """The axis that each term gains, if each category has a linear predictor of its own."""
        return None

    def has_row_noise(self, response: Response) -> bool:
        """Whether an effect for each single row could not be told from the family's own noise."""
        return bool(self.noise) or (response.is_categorical and response.trials is None)

    def typical_mean(self, response: Response, weights: np.ndarray) -> float:
        """About the mean response, at which the link must be finite."""
        return float(np.average(response.values, weights=weights))

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        """Measure the size of the linear predictor from the response."""
        location = self.link.intercept(self.typical_mean(response, weights), offset, weights)
        if self.link is not IDENTITY:
            return PredictorScale(location=location, spread=1.0, width=WIDTH_ON_LINK)
        spread = math.sqrt(np.average((response.values - offset - location) ** 2, weights=weights))
        if not spread > 1e-14 * abs(location):
            raise ValueError(
                f"The response {response.label!r} is {location:g} in every row, so there is "
                "nothing to explain. Pass rows in which it varies."
            )
        return PredictorScale(location, spread, width=WIDTH_IN_SDS, noise=self.noise)

    def sample(self, priors: Mapping[str, Distribution]) -> Draws:
        """Sample the family's own sites."""
        values = {}
        for name, prior in priors.items():
            if self.parameters[name].is_helper:
                values[name] = sample_helper(name, prior.to_event(len(prior.batch_shape)))
            else:
                values[name] = numpyro.sample(name, prior)
        return values

    def parameters_of(self, values: Draws, batch_shape: Shape = ()) -> Draws:
        """What `law` takes, from sampled sites with draws along `batch_shape`."""
        return {name: values[name] for name in self.parameters}

    def in_place_of_intercept(
        self, intercept: Numeric, parameters: Draws, response: Response
    ) -> tuple[Numeric, list[Axis]]:
        """The value and the axes of the site `replaces_intercept`."""
        return intercept, []

    def describe_intercept(
        self, prior: str, priors: Mapping[str, str], response: Response
    ) -> tuple[str, str, str]:
        """The shape, constraint and prior of that site as they are printed."""
        return "", "", prior
