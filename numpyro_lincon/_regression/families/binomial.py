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
from .links import LOGIT
from .merged import MergedRows
from .responses import Response, count_columns, single_column


class Binomial(BaseFamily):
    """Booleans, 0 and 1, two labels, or `cbind(successes, failures)`."""

    link = LOGIT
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
            return dist.BernoulliLogits(eta)
        return dist.BinomialLogits(eta, response.trials)

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        failures = (1 if response.trials is None else response.trials) - response.values
        return -response.values * np.logaddexp(0, -eta) - failures * np.logaddexp(0, eta)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        response, eta = rows.response, rows.whole(eta)
        successes = rows.sums(response.values)
        trials = rows.sums(1.0 if response.trials is None else response.trials)
        if has_many_trials(trials):
            total = near_shares(
                jnp.stack([eta, 0 * eta]),
                array_module(successes).stack([successes, trials - successes]),
            )
        else:
            total = successes * eta - trials * jax.nn.softplus(eta)
        numpyro.factor(response.label, total.sum())
