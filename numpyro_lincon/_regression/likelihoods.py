"""Each family's log likelihood in total, with the rows that share their predictors merged.

Terms that no parameter enters are left out. What remains is written so that it is small near a good
fit, since float32 would otherwise lose the differences between sums over many rows.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from .._base.arrays import array_module, is_concrete, take
from .._base.types import Numeric, Values
from .responses import Response

MANY_TRIALS = 10_000
"""With more trials in a cell, float32 rounds its plain log likelihood by over 0.001."""

EXACT_FACTORS = 32
"""From here on, two terms of Stirling's series are right to 1e-7."""


class Merged(NamedTuple):
    """The rows, and the cells that they fall in. A response that is traced has a cell for each row.

    Attributes:
        known: for each row, the part of its linear predictor that no parameter enters.
        cell: that of each row.
        first: a row of each cell.
    """

    response: Response
    known: np.ndarray
    weights: np.ndarray
    cell: np.ndarray
    first: np.ndarray

    def sums(self, x: Numeric) -> Numeric:
        """The weighted sum in each cell."""
        if not is_concrete(x):
            return self.weights * x
        return np.bincount(self.cell, self.weights * x, len(self.first))

    def tallies(self) -> Numeric:
        """Of shape (categories, cells)."""
        tallies = self.response.tallies()
        return array_module(tallies).stack([self.sums(column) for column in tallies.T])

    def whole(self, eta: Numeric) -> Numeric:
        """The cells' linear predictors, where `known` is the same within each."""
        return eta + self.known[self.first] if self.known.any() else eta


def normal(eta: Numeric, rows: Merged, parameters: Values) -> None:
    """The cells' means stay a plain normal site, so that a sampler can see that it is one."""
    label, sigma = rows.response.label, parameters["sigma"]
    left, counts = rows.response.values - rows.known, rows.sums(1.0)
    means = rows.sums(left) / counts
    sd = sigma if (counts == 1).all() else sigma * counts**-0.5
    numpyro.sample(label, dist.Normal(eta, sd, validate_args=False).to_event(1), obs=means)
    surplus = counts.sum() - len(counts)
    squares = rows.sums((left - means[rows.cell]) ** 2).sum() if len(counts) < len(left) else 0.0
    if surplus > 0 and squares > 0:
        ratio = jnp.log(sigma / np.sqrt(squares / surplus))
        numpyro.factor(f"{label}_within", -surplus * (ratio + jnp.expm1(-2 * ratio) / 2))
    elif surplus or squares:
        numpyro.factor(f"{label}_within", -surplus * jnp.log(sigma) - squares / 2 / sigma**2)


def poisson(eta: Numeric, rows: Merged, parameters: Values) -> None:
    counts, exposure = rows.sums(rows.response.values), rows.sums(np.exp(rows.known))
    xp = array_module(counts)
    anchor = xp.maximum(counts, 1)
    excess = eta + xp.log(exposure / anchor)
    numpyro.factor(rows.response.label, (counts * excess - anchor * jnp.expm1(excess)).sum())


def binomial(eta: Numeric, rows: Merged, parameters: Values) -> None:
    response, eta = rows.response, rows.whole(eta)
    successes = rows.sums(response.values)
    trials = rows.sums(1.0 if response.trials is None else response.trials)
    if _has_many(trials):
        total = _near_shares(
            jnp.stack([eta, 0 * eta]),
            array_module(successes).stack([successes, trials - successes]),
        )
    else:
        total = successes * eta - trials * jax.nn.softplus(eta)
    numpyro.factor(response.label, total.sum())


def categorical(eta: Numeric, rows: Merged, parameters: Values) -> None:
    _multinomial(eta, rows)


def ordinal(eta: Numeric, rows: Merged, parameters: Values) -> None:
    _multinomial(ordinal_logits(rows.whole(eta), parameters["cutpoints"]), rows)


def ordinal_logits(eta: Numeric, cutpoints: Numeric) -> Numeric:
    """Log probabilities of shape (categories, rows). No two probabilities are subtracted."""
    distance = cutpoints[:, None] - eta
    below, none = jax.nn.log_sigmoid(distance), jnp.zeros_like(distance[:1])
    widths = jnp.pad(jnp.log(-jnp.expm1(cutpoints[:-1] - cutpoints[1:])), 1)[:, None]
    return jnp.concatenate([below, none]) + jnp.concatenate([none, below - distance]) + widths


def _multinomial(logits: Numeric, rows: Merged) -> None:
    tallies = rows.tallies()
    if _has_many(tallies.sum(0)):
        total = _near_shares(logits, tallies)
    else:
        total = tallies * jax.nn.log_softmax(logits, 0)
    numpyro.factor(rows.response.label, total.sum())


def _has_many(trials: Numeric) -> bool:
    return is_concrete(trials) and trials.max() > MANY_TRIALS


def _near_shares(logits: Numeric, tallies: Numeric) -> Numeric:
    """Each cell's log likelihood, less that at about its observed shares.

    Once the logits' excess has mean zero, the large terms of first order cancel by hand.
    """
    trials, shares = tallies.sum(0), (tallies + 0.5) / (tallies + 0.5).sum(0)
    excess = logits - array_module(shares).log(shares)
    excess -= (shares * excess).sum(0)
    # Past this bound exp would overflow, and the log of the sum is its largest term.
    bounded = jnp.minimum(excess, 60)
    curve = jnp.log1p((shares * (jnp.expm1(bounded) - bounded)).sum(0)) + (excess - bounded).max(0)
    return ((tallies - trials * shares) * excess).sum(0) - trials * curve


def negative_binomial(eta: Numeric, rows: Merged, parameters: Values) -> None:
    concentration, y = parameters["concentration"], rows.response.values
    odds, counts, sizes = rows.whole(eta) - jnp.log(concentration), rows.sums(y), rows.sums(1.0)
    total = counts * jax.nn.softplus(-odds) + sizes * concentration * jax.nn.softplus(odds)
    numpyro.factor(rows.response.label, _log_ways(concentration, y, rows.weights) - total.sum())


def _log_ways(size: Numeric, y: Numeric, weights: np.ndarray) -> Numeric:
    """The weighted sum of log Gamma(size + y) / (Gamma(size) y!), but for a constant.

    The ratio is a product of y factors. The first are summed as they are, and Stirling's series
    gives the rest. None of it cancels, so it keeps its digits under the weights of many rows.
    """
    xp, steps = array_module(y), np.arange(EXACT_FACTORS)
    if xp is np:
        y, which = np.unique(y, return_inverse=True)
        weights = np.bincount(which, weights)
    reached = (weights[:, None] * (y[:, None] > steps)).sum(0)
    first = (reached * jnp.log((size + steps) / (1 + steps))).sum()
    if xp is np and y.max() <= EXACT_FACTORS:
        return first
    start, more = size + EXACT_FACTORS, xp.maximum(y - EXACT_FACTORS, 0.0)
    rest = (start - 0.5) * jnp.log1p(more / start) + more * jnp.log1p(size / (more + EXACT_FACTORS))
    rest -= more / (12 * start * (start + more)) + EXACT_FACTORS * xp.log1p(more / EXACT_FACTORS)
    return first + (weights * rest).sum()


def student_t(eta: Numeric, rows: Merged, parameters: Values) -> None:
    """No sum stands for the rows, so only their predictors are merged."""
    law = dist.StudentT(parameters["df"], 0.0, parameters["sigma"], validate_args=False)
    means = eta if len(rows.first) == len(rows.cell) else take(eta, rows.cell)
    each = law.log_prob(rows.response.values - rows.known - means)
    numpyro.factor(rows.response.label, (rows.weights * each).sum())
