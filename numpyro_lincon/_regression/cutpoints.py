"""A user's prior on the ordinal cutpoints: the same on each, given that they are in order."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .._base.types import Draws, Numeric, Shape
from .._priors.handlers import sample_helper
from .design import Term
from .families import SAMPLED_CUTPOINTS, Response
from .terms import Coefficients, PrintedLine, TermPrior, shown


class InOrder(Distribution):
    """`count` independent draws from a law on the whole line, sorted."""

    pytree_data_fields = ("each",)
    support = constraints.ordered_vector

    def __init__(self, each: Distribution, count: int) -> None:
        self.each = each
        super().__init__(event_shape=(count,))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.sort(self.each.sample(key, self.shape(sample_shape)))

    @validate_sample
    def log_prob(self, value: Numeric) -> Array:
        return self.each.log_prob(value).sum(-1) + math.lgamma(self.event_shape[0] + 1)


class CutpointsPrior(TermPrior):
    """Samples the cutpoints as they are reported. The intercept is minus their mean, as always."""

    def __init__(self, intercept: Term, prior: object, response: Response) -> None:
        if (
            not isinstance(prior, Distribution)
            or prior.shape()
            or prior.support is not constraints.real
        ):
            raise ValueError(
                f"`priors['cutpoints']` is {shown(prior)}, but must be the prior of one number on "
                "the whole line, which each cutpoint gets. Pass dist.Normal(0, 5) or the like."
            )
        self.terms, self.law = [intercept], InOrder(prior, len(response.levels or ()) - 1)

    def sample(self, earlier: Draws) -> Draws:
        return {SAMPLED_CUTPOINTS: sample_helper(SAMPLED_CUTPOINTS, self.law)}

    def coefficients(self, values: Draws) -> Coefficients:
        return {self.terms[0]: -values[SAMPLED_CUTPOINTS].mean(-1, keepdims=True)}

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        return [line._replace(prior=f"each ~ {shown(self.law.each)}")]

    def site_names(self, earlier: Draws) -> list[str]:
        return [SAMPLED_CUTPOINTS]
