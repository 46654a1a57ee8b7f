"""The families: how a linear predictor and a few parameters give the law of a response."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from numpyro.distributions import Distribution, constraints

from .._base.arrays import array_module
from .._base.types import Numeric, Shape, Values
from . import likelihoods, responses
from .formula import Atom, CompleteRows, nearest
from .likelihoods import Merged
from .responses import Response


@dataclass(frozen=True)
class Family:
    """A new family needs a `law`, and a row in `FAMILIES`.

    Attributes:
        link: "identity", "log", "logit", "softmax" or "cumulative logit".
        read: reads the response from the rows.
        law: from the linear predictor, the parameters and the response's trials and levels.
        priors: for each parameter, its default prior given the response's spread.
        total: records the log likelihood of merged rows. Without it, `law` serves for each row.
    """

    link: str
    read: Callable[[Atom, CompleteRows, str], Response]
    law: Callable[[Array, Values, Response], Distribution]
    priors: Mapping[str, Callable[[float], Distribution]] = field(default_factory=dict)
    total: Callable[[Numeric, Merged, Values], None] | None = None

    @property
    def sums_offsets(self) -> bool:
        """Whether rows can be merged although their offsets differ."""
        return self.total in (likelihoods.normal, likelihoods.student_t, likelihoods.poisson)

    def mean(self, eta: Numeric, parameters: Mapping[str, Numeric]) -> Numeric:
        """The mean of one trial. Any categories are the last axis, and the rows come before it."""
        xp = array_module(eta)
        special = scipy.special if xp is np else jax.scipy.special
        if self.link == "cumulative logit":
            below = special.expit(parameters["cutpoints"][..., None, :] - eta[..., None])
            return xp.diff(
                below,
                axis=-1,
                prepend=xp.zeros_like(eta[..., None]),
                append=xp.ones_like(eta[..., None]),
            )
        if self.link == "softmax":
            return special.softmax(eta, axis=-1)
        return {"log": xp.exp, "logit": special.expit}.get(self.link, xp.asarray)(eta)

    def location(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> float:
        """About the intercept of a model that has no other term."""
        if self.link == "identity":
            return float(np.average(response.values - offset, weights=weights))
        if self.link == "log":
            exposure = scipy.special.logsumexp(offset, b=weights)
            return float(np.log(weights @ response.values + 0.5) - exposure)
        centre = -float(np.average(offset, weights=weights))
        if self.link != "logit":
            return centre
        trials = weights.sum() if response.trials is None else weights @ response.trials
        return centre + float(scipy.special.logit((weights @ response.values + 0.5) / (trials + 1)))


def gaussian(eta: Array, parameters: Values, response: Response) -> Distribution:
    return dist.Normal(eta, parameters["sigma"])


def student_t(eta: Array, parameters: Values, response: Response) -> Distribution:
    return dist.StudentT(parameters["df"], eta, parameters["sigma"])


def binomial(eta: Array, parameters: Values, response: Response) -> Distribution:
    if response.trials is None:
        return dist.BernoulliLogits(eta)
    return dist.BinomialLogits(eta, response.trials)


def poisson(eta: Array, parameters: Values, response: Response) -> Distribution:
    return dist.Poisson(_rate(eta))


def negative_binomial(eta: Array, parameters: Values, response: Response) -> Distribution:
    return dist.NegativeBinomial2(_rate(eta), parameters["concentration"])


def categorical(eta: Array, parameters: Values, response: Response) -> Distribution:
    if response.kind == "tallies":
        most = int(response.trials.max()) if isinstance(response.trials, np.ndarray) else None
        return dist.MultinomialLogits(eta, response.trials, total_count_max=most)
    numbers = response.numbers
    return dist.CategoricalLogits(eta) if numbers is None else _Numbered(eta, numbers)


def ordinal(eta: Array, parameters: Values, response: Response) -> Distribution:
    return categorical(likelihoods.ordinal_logits(eta, parameters["cutpoints"]).T, {}, response)


def _rate(eta: Array) -> Array:
    """A rate that underflowed to zero would be refused."""
    return jnp.maximum(jnp.exp(eta), jnp.finfo(eta.dtype).tiny)


class _Numbered(Distribution):
    """A categorical distribution on the integers that the data use, such as ratings from 1 to 5."""

    pytree_data_fields = ("positions", "numbers")

    def __init__(self, logits: Array, numbers: np.ndarray) -> None:
        self.positions, self.numbers = dist.CategoricalLogits(logits), numbers
        super().__init__(self.positions.batch_shape)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(self.numbers.min(), self.numbers.max())

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.asarray(self.numbers)[self.positions.sample(key, sample_shape)]

    def log_prob(self, value: Numeric) -> Array:
        is_each = jnp.asarray(value)[..., None] == self.numbers
        return jnp.where(is_each.any(-1), self.positions.log_prob(is_each.argmax(-1)), -np.inf)


def scale_prior(size: Numeric) -> Distribution:
    """The default for any standard deviation that should be about `size` or less."""
    return dist.Exponential(1 / size)


FAMILIES = {
    "gaussian": Family(
        "identity", responses.read_numbers, gaussian, {"sigma": scale_prior}, likelihoods.normal
    ),
    "student_t": Family(
        "identity",
        responses.read_numbers,
        student_t,
        {"sigma": scale_prior, "df": lambda _: dist.Gamma(2.0, 0.1)},
        likelihoods.student_t,
    ),
    "binomial": Family("logit", responses.read_successes, binomial, total=likelihoods.binomial),
    "poisson": Family("log", responses.read_counts, poisson, total=likelihoods.poisson),
    "negative_binomial": Family(
        "log",
        responses.read_counts,
        negative_binomial,
        {"concentration": lambda _: dist.LogNormal(1.0, 2.0)},
        likelihoods.negative_binomial,
    ),
    "categorical": Family(
        "softmax", responses.read_labels, categorical, total=likelihoods.categorical
    ),
    "ordinal": Family("cumulative logit", responses.read_ranks, ordinal, total=likelihoods.ordinal),
}

_OTHER_NAMES = {"normal": "gaussian", "bernoulli": "binomial", "logistic": "binomial"}
_OTHER_NAMES |= {"multinomial": "categorical", "cumulative": "ordinal", "t": "student_t"}


def find_family(name: object) -> Family:
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name]
    hint = (
        nearest(_OTHER_NAMES.get(name.casefold(), name), FAMILIES) if isinstance(name, str) else ""
    )
    raise ValueError(f"`family` is {name!r:.60}, but must be one of {list(FAMILIES)}.{hint}")
