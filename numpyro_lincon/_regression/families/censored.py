"""Censoring, for any continuous family: a row may say only that its response is beyond a value."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from ..._base.types import Draws, Numeric, Shape
from .family import WIDTH_IN_SDS, BaseFamily, PredictorScale
from .merged import MergedRows
from .responses import Response
from .tails import log_tail


class CensoredLaw(Distribution):
    """A law whose log density is that of a tail in the censored rows. Its draws are uncensored."""

    pytree_data_fields = ("law", "censoring")

    def __init__(self, law: Distribution, censoring: Numeric) -> None:
        self.law, self.censoring = law, censoring
        super().__init__(law.batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.law.support

    @property
    def mean(self) -> Array:
        return self.law.mean

    @property
    def variance(self) -> Array:
        return self.law.variance

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Numeric) -> Array:
        tail = log_tail(self.law, value, self.censoring)
        return jnp.where(self.censoring == 0, self.law.log_prob(value), tail)


class Censored(BaseFamily):
    """A `plain` family, but for the likelihood of the rows that `Response.censoring` marks."""

    def __init__(self, plain: BaseFamily) -> None:
        if not plain.is_continuous:
            raise ValueError(
                f'The response is censored, which family="{plain.name}" does not allow. Use a '
                'continuous one, such as "gaussian", "lognormal" or "weibull", or an lc.Family '
                "whose law has a density and a cdf."
            )
        self.plain, self.name, self.link = plain, plain.name, plain.link
        self.parameters, self.support, self.noise = plain.parameters, plain.support, plain.noise
        self.mean_is_inverse_link = plain.mean_is_inverse_link
        self.holds_arrays = plain.holds_arrays

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        law = self.plain.law(eta, parameters, response)
        return law if response.censoring is None else CensoredLaw(law, response.censoring)

    def shifted(self, rows: MergedRows, eta: Numeric) -> tuple[Response, Array]:
        return self.plain.shifted(rows, eta)

    def can_draw(self, response: Response) -> bool:
        return self.plain.can_draw(response)

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        return self.plain.mean(eta, parameters)

    def has_row_noise(self, response: Response) -> bool:
        return self.plain.has_row_noise(response)

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        """A normal of which only a share q is not cut off on one side has q^(2/3) of its sd."""
        shares = {
            side: np.average(response.censoring == code, weights=weights)
            for side, code in (("left", -1), ("right", 1))
        }
        side = max(shares, key=shares.__getitem__)
        if shares[side] > 1 - 1e-12:
            raise ValueError(
                f"The response {response.label!r} is censored on the {side} in every row, so the "
                "data do not say where it lies. Check the codes: cens() marks the rows that are "
                "censored, and Surv() those that are not."
            )
        scale, factor = self.plain.scale(response, offset, weights), (1 - shares[side]) ** (-2 / 3)
        if scale.response_sd:
            return scale._replace(response_sd=float(scale.response_sd * factor))
        # Behind a link the spread is 1, whatever the data are.
        is_measured = scale.width == WIDTH_IN_SDS
        return scale._replace(spread=float(scale.spread * factor)) if is_measured else scale
