"""The categorical family, in which each category has a linear predictor of its own."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from numpyro.distributions import Distribution, constraints

from ..._base.arrays import array_module, is_concrete
from ..._base.input import Axis, listing
from ..._base.types import Draws, Numeric, Shape
from ..formula import Atom, CompleteRows, levels_of
from .family import BaseFamily
from .links import Link
from .merged import MergedRows
from .responses import Response, count_columns, single_column
from .special import special_functions

MOST_CATEGORIES = 1000
"""A response with more distinct values is a measurement or an id."""


MANY_TRIALS = 10_000
"""With more trials in a cell, float32 rounds its plain log likelihood by over 0.001."""

SOFTMAX = Link(
    name="softmax",
    forward=np.log,
    inverse=lambda eta: special_functions(eta).softmax(eta, axis=-1),
    words="log odds of",
)


class Multinomial(BaseFamily):
    """Labels, or `cbind` of a count for each category."""

    link = SOFTMAX
    sums_offsets = False

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        if atom.kind == "cbind":
            counts = count_columns(atom, rows)
            levels = tuple(part.label for part in atom.parts)
            if len(set(levels)) < len(levels):
                raise ValueError(f"{atom.label} repeats a column. Name each category once.")
            return Response(atom.label, "tallies", counts, counts.sum(1), levels)
        column = single_column(atom, rows, self.name)
        codes, labels = column.as_labels()
        is_measured = atom.kind != "factor" and not column.levels and isinstance(labels[0], float)
        if is_measured or len(labels) > MOST_CATEGORIES:
            raise ValueError(
                f"The response {atom.label!r} has {len(labels):,} values such as "
                f'{listing(labels, 3)}, but family="{self.name}" takes up to {MOST_CATEGORIES:,} '
                'labels or integers. Group them, or use family="gaussian".'
            )
        response = Response(atom.label, "labels", codes, levels=levels_of(atom.label, column))
        return (
            response
            if response.numbers is None
            else response._replace(values=response.numbers[codes])
        )

    def categories(self, response: Response) -> Axis | None:
        return Axis(response.label, response.levels or ())

    def typical_mean(self, response: Response, weights: np.ndarray) -> float:
        """Even odds, since no category is a reference."""
        return 1.0

    def log_odds(self, eta: Numeric, parameters: Draws) -> Numeric:
        """The log probabilities but for a constant, with the categories last."""
        return eta

    def law(self, eta: Array, parameters: Draws, response: Response) -> Distribution:
        logits, trials = self.log_odds(eta, parameters), response.trials
        if response.kind == "tallies":
            most = int(trials.max()) if isinstance(trials, np.ndarray) else None
            return dist.MultinomialLogits(logits, trials, total_count_max=most)
        numbers = response.numbers
        return dist.CategoricalLogits(logits) if numbers is None else _Numbered(logits, numbers)

    def log_likelihood(self, eta: np.ndarray, parameters: Draws, response: Response) -> np.ndarray:
        log_shares = scipy.special.log_softmax(self.log_odds(eta, parameters), -1)
        return (response.tallies() * log_shares).sum(-1)

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        """Here the categories are the first axis of `eta`."""
        tallies = rows.tallies()
        if has_many_trials(tallies.sum(0)):
            total = near_shares(eta, tallies)
        else:
            total = tallies * jax.nn.log_softmax(eta, 0)
        numpyro.factor(rows.response.label, total.sum())


def has_many_trials(trials: Numeric) -> bool:
    """Whether some cell has so many trials that its log likelihood needs `near_shares`."""
    return is_concrete(trials) and trials.max() > MANY_TRIALS


def near_shares(logits: Numeric, tallies: Numeric) -> Numeric:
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
