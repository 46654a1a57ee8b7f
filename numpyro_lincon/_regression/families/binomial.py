"""The binomial family, for successes in one trial or several."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.input import listing
from ..._base.types import Draws, Numeric
from ..formula import Atom, CompleteRows, levels_of
from .categorical import has_many_trials, near_shares
from .family import BaseFamily
from .links import CLOGLOG, LOGIT, PROBIT, ProbabilityLink
from .merged import MergedRows
from .responses import Response, count_columns, single_column

FAR_LOG_ODDS = 40.0
"""Beyond these, the log of the smaller probability is linear in them, even in float64."""


class _FarBinomial(dist.BinomialLogits):
    """NumPyro's law, for log odds that grow so fast that their rounding would swamp the rest."""

    pytree_data_fields = ("near",)

    def __init__(self, logits: Array, trials: Numeric) -> None:
        self.near = dist.BinomialLogits(jnp.clip(logits, -FAR_LOG_ODDS, FAR_LOG_ODDS), trials)
        super().__init__(logits, trials)

    def log_prob(self, value: Numeric) -> Array:
        beyond = self.logits - self.near.logits
        unlikely = jnp.where(self.logits > 0, self.total_count - value, -value)
        return self.near.log_prob(value) - unlikely * beyond


class Binomial(BaseFamily):
    """Booleans, 0 and 1, two labels, `cbind(successes, failures)` or `k | trials(n)`."""

    link: ProbabilityLink = LOGIT
    other_links = (PROBIT, CLOGLOG)
    sums_offsets = False

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        if atom.kind == "cbind":
            counts = count_columns(atom, rows)
            if counts.shape[1] != 2:
                raise ValueError(
                    f'{atom.label} has {counts.shape[1]} columns, but family="binomial" takes '
                    'cbind(successes, failures). For more, use family="categorical".'
                )
            return Response(atom.label, "successes", counts[:, 0], counts.sum(1))
        column = single_column(atom, rows, self.name)
        column = column if atom.parts[0].is_released else column.in_dictionary_order()
        codes, labels = column.as_labels()
        if set(labels) <= {0, 1}:
            return Response(atom.label, "successes", np.array(labels, np.int64)[codes])
        if len(labels) > 2 or (column.levels is None and atom.kind != "factor"):
            raise ValueError(
                f"The response {atom.label!r} has the values {listing(labels, 5)}, but a binomial "
                "one takes booleans, 0 and 1, or two labels. For counts or shares write "
                'cbind(successes, failures), and for more labels use family="categorical".'
            )
        return Response(atom.label, "successes", codes, levels=levels_of(atom.label, column))

    def typical_mean(self, response: Response, weights: np.ndarray) -> float:
        trials = weights.sum() if response.trials is None else weights @ response.trials
        return float((weights @ response.values + 0.5) / (trials + 1))

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        if response.trials is None:
            return dist.BernoulliLogits(self.link.log_odds(eta))
        law = dist.BinomialLogits if self.link is LOGIT else _FarBinomial
        return law(self.link.log_odds(eta), response.trials)

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        failures = (1 if response.trials is None else response.trials) - response.values
        return response.values * self.link.log_below(eta) + failures * self.link.log_above(eta)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        response, eta = rows.response, jnp.asarray(rows.whole(eta))
        successes = rows.sums(response.values)
        trials = rows.sums(1.0 if response.trials is None else response.trials)
        failures = trials - successes
        if has_many_trials(trials):
            # Where no trial failed, larger log odds would add nothing but rounding.
            odds = jnp.minimum(self.link.log_odds(eta), jnp.where(failures, np.inf, FAR_LOG_ODDS))
            tallies = array_module(successes).stack([successes, failures])
            total = near_shares(jnp.stack([odds, 0 * eta]), tallies)
        elif self.link is LOGIT:
            total = successes * eta - trials * jax.nn.softplus(eta)
        else:
            total = successes * self.link.log_below(eta) + failures * self.link.log_above(eta)
        numpyro.factor(response.label, total.sum())
