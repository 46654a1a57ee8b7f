"""What every family provides: how a linear predictor gives the law of a response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import is_concrete
from ..._base.input import Axis
from ..._base.types import Draws, Numeric, Shape
from ..._priors.handlers import sample_helper
from ..formula import Atom, CompleteRows
from .in_numpy import for_numpy
from .links import IDENTITY, LOG, Link
from .merged import MergedRows
from .responses import Response, read_numbers
from .supports import Support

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
        response_sd: that of a response whose noise is in other units than the linear predictor.
    """

    location: float
    spread: float
    width: float
    noise: str | None = None
    response_sd: float | None = None


def scale_prior(size: Numeric) -> Distribution:
    """The default prior of any positive number that should be about `size` or less."""
    return dist.Exponential(1 / size)


class Parameter(NamedTuple):
    """One of a family's parameters.

    Attributes:
        typical: its usual size, given the response and its spread.
        prior: its default prior, given that size.
        link: takes it to the real line.
        is_helper: whether the family reports it in another form, so that it takes no user's prior.
        grows_with_effects: whether large effects make it large, so that its prior widens with them.
        spread: a large change in it, on the scale of its link.
        is_users: whether its prior came with a user's family, and is stored with that.
    """

    typical: Callable[[Response, float], Numeric]
    prior: Callable[[Numeric], Distribution] = scale_prior
    link: Link = LOG
    is_helper: bool = False
    grows_with_effects: bool = False
    spread: float = 1.0
    is_users: bool = False


def log_normal_parameter(median: float, sd: float) -> Parameter:
    """A positive parameter that has no units, and whose log has a normal prior."""
    return Parameter(typical=lambda *_: median, prior=lambda size: dist.LogNormal(np.log(size), sd))


class BaseFamily(ABC):
    """The law of a response, given a linear predictor `eta` and the family's parameters.

    A new family needs a `link`, its `parameters` and a `law`. A parameter may differ by row, so
    each one broadcasts against `eta`. Only `total` takes them as single numbers.

    Attributes:
        link: the default, or on an instance the one that was chosen.
        other_links: those that may be chosen instead.
        support: the numbers that a response may take, if not all.
        is_continuous: whether the response has a density, and so may be censored.
        mean_is_inverse_link: False for a family that has a `mean` of its own.
        holds_arrays: whether `law` refers to NumPy arrays that outlive a call, as a user's may.
        noise: the parameter that is the residual sd, in the units of the linear predictor.
        sums_offsets: whether `total` can merge rows although their offsets differ.
        replaces_intercept: the site that is reported in the place of the intercept, if any.
    """

    link: Link
    other_links: tuple[Link, ...] = ()
    parameters: Mapping[str, Parameter] = MappingProxyType({})
    support: Support | None = None
    is_continuous: bool = False
    mean_is_inverse_link: bool = True
    holds_arrays: bool = False
    noise: str | None = None
    sums_offsets: bool = True
    replaces_intercept: ClassVar[str | None] = None

    def __init__(self, name: str, link: str | None = None) -> None:
        self.name = name
        links = {x.name.split()[-1]: x for x in (self.link, *self.other_links)}
        if link is not None and not (isinstance(link, str) and link in links):
            raise ValueError(
                f'`link` is {link!r:.60}, which family="{name}" lacks. Leave it out, or pass '
                f"{' or '.join(map(repr, links))}."
            )
        self.link = links[link] if link else self.link

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        """Read the response from the rows, and refuse one that does not suit."""
        response = read_numbers(atom, rows, self.name)
        self.check_support(f"The response {atom.label!r}", response.values, rows.positions)
        return response

    def check_support(self, what: str, values: Numeric, positions: np.ndarray | None) -> None:
        """Refuse values that this family cannot give. `positions` are those of their rows."""
        if self.support and is_concrete(values):
            self.support.check(what, np.asarray(values), positions, self.name)

    def replaced(self, response: Response, y: Any, count: int) -> Response:
        """The response of `count` rows, with the values that were passed as `y`."""
        response = response.replaced(y, count)
        self.check_support("`y`", response.values, None)
        return response

    @abstractmethod
    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        """The distribution of each row's response."""

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        """Each row's log likelihood in NumPy, but for terms that no parameter enters.

        The default priors are checked against its maximum. A family that writes it out in NumPy
        spares that check the time to compile `law`.
        """
        return self._log_prob(eta, parameters, response.by_row)

    @cached_property
    def _log_prob(self) -> Callable[..., np.ndarray]:
        def log_prob(eta: Array, parameters: Draws, by_row: Draws) -> Array:
            response = Response(label="", kind="numbers", **by_row)
            return self.law(eta, parameters, response).log_prob(response.values)

        return for_numpy(log_prob, self.holds_arrays)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Record the log likelihood of all rows, given the linear predictor of each cell.

        A family may leave out the terms that no parameter enters. It should keep the rest small
        near a good fit, or float32 loses the differences between sums over many rows.
        """
        self.total_by_row(eta, parameters, rows)

    def total_by_row(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """The same as `total`, where a parameter may have an entry for each row."""
        response, eta = self.shifted(rows, eta)
        each = self.law(eta, parameters, response).log_prob(response.values)
        numpyro.factor(response.label, (rows.weights * each).sum())

    def shifted(self, rows: MergedRows, eta: Numeric) -> tuple[Response, Array]:
        """The response and each row's linear predictor, both less whatever keeps their digits."""
        return rows.response, jnp.asarray(rows.by_row(eta) + rows.known)

    def can_draw(self, response: Response) -> bool:
        """Whether these rows say all that `law` needs. Their mean needs less."""
        return True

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
        spread = response.spread_about(offset + location, weights)
        return PredictorScale(location, spread, width=WIDTH_IN_SDS, noise=self.noise)

    def typical_sizes(self, response: Response, scale: PredictorScale) -> dict[str, Numeric]:
        """The usual size of each parameter, from which its default prior is set."""
        spread = scale.response_sd or scale.spread
        return {name: x.typical(response, spread) for name, x in self.parameters.items()}

    def scale_of(self, name: str, response: Response, scale: PredictorScale) -> PredictorScale:
        """The size of a parameter's own linear predictor, given that of the response's."""
        parameter, typical = self.parameters[name], self.typical_sizes(response, scale)[name]
        location = float(parameter.link.forward(typical))
        return PredictorScale(location=location, spread=parameter.spread, width=WIDTH_ON_LINK)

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
