"""Widen the default priors where they would overrule the data.

A default's width comes from its column's sd. That is far too narrow for a skewed column behind a
link, and for columns that nearly cancel. So the likelihood's maximum is found, and if the priors
would pull the estimate away from it, those at fault are widened until they reach it. Under
separation there is no maximum to be pulled from, and the defaults stay.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpyro.distributions import Distribution

from .design import Design, Term, first_rows, screening_rows
from .families import BaseFamily, PredictorScale, Response
from .formula import distinct_values
from .likelihood_maximum import LikelihoodSurface, Maximum, inverse_of
from .right_side import RightSide
from .terms import Pool, PriorContext, WeakRidge

TOO_FAR, NEAR_ENOUGH = 0.45, 0.3
"""In standard errors, the pull that starts the widening and the one that ends it."""

REACHES = (1.5, 2.5, 5.0)
"""A widened prior's sd is the first of these multiples of the estimate that is near enough."""

UNDEFINED = 0.05
"""An estimate below this many standard errors says nothing. So it is under separation."""

CLEAR = 3.0
"""A rough likelihood widens a prior only for an estimate of this many standard errors. Where data
have no extra zeros, those in the formula for `zero` are huge, and are noise."""

MOST_SLOPES, MOST_COEFFICIENTS, MOST_WORK = 1000, 300, 3e8
"""Beside the default slopes, the smallest terms are taken in while the check stays quick."""

NEGLIGIBLE = 0.01
"""Priors with less than this share of the precision in a sample of the rows have less in all."""

MOST_EVALUATIONS = 2e7
"""With very many rows and categories, a step evaluates the likelihood on a part of the rows."""


class Widener:
    """Checks the default priors against a response.

    Args:
        is_rough: whether `family` only stands in for the model, so that a doubt earns no warning.

    Attributes:
        typical: the size that sets each parameter's default prior, after any widening.
    """

    def __init__(
        self, family: BaseFamily, response: Response, scale: PredictorScale, is_rough: bool = False
    ) -> None:
        self._is_rough = is_rough
        self._family, self._response, self._spread = family, response, scale.spread
        sizes = family.typical_sizes(response, scale)
        self.typical = {name: size for name, size in sizes.items() if np.size(size)}

    def __call__(
        self,
        side: RightSide,
        ridges: dict[Term, WeakRidge],
        named: dict[Term, Any],
        context: PriorContext,
    ) -> dict[Term, WeakRidge]:
        """Find the ridges that must be wider. `named` has any priors of the other terms."""
        count = len(context.categories.levels) if context.categories else 1
        contrasts = scipy.linalg.helmert(count) if context.categories else np.ones((1, 1))
        rows, weights = self._distinct_rows(side, len(contrasts))
        terms = _smallest(side.terms, ridges, len(rows), len(contrasts))
        fixed = {
            t: ridges.get(t) or context.weak_ridge(t, t is side.level_term)
            for t in terms
            if not t.groups
        }
        if not fixed.keys() & ridges.keys():
            return {}
        pool, groups = Pool(fixed, context), [term for term in terms if term.groups]

        def pull_in(rows: np.ndarray, weights: np.ndarray) -> _Pull | None:
            design = side.fitted.take(rows)
            columns, shrunk = _columns(pool, groups, named, design, context)
            num_free = len(columns) - sum(map(len, shrunk))
            if not pool.size or (self._family.noise and num_free + 1 >= weights.sum()):
                return None
            surface = LikelihoodSurface(
                family=self._family,
                response=self._response.take(rows),
                weights=weights,
                known=design.offset + pool.known(design),
                columns=columns,
                contrasts=contrasts,
                starts=self.typical,
                spread=self._spread,
            )
            found = surface.maximum(shrunk)
            if found is None:
                return None
            if self._family.noise:
                # The noise is larger than its estimate by what the coefficients have fitted.
                share = 1 - num_free / weights.sum()
                found = found._replace(information=found.information * share)
            return _Pull(surface, found, pool, [term for term in fixed if term in ridges])

        for part in screening_rows(len(rows)):
            pull = pull_in(rows[part], weights[part])
            if pull and pull.is_negligible():
                return {}
        if pull is None:
            return {}
        widened = pull.widen(self._is_rough)
        self.typical |= {name: x for name, x in widened.items() if isinstance(name, str)}
        return {
            term: ridges[term]._replace(sds=sds, is_widened=True)
            for term, sds in widened.items()
            if isinstance(term, Term)
        }

    def _distinct_rows(self, side: RightSide, num_contrasts: int) -> tuple[np.ndarray, np.ndarray]:
        """One row for each combination of predictors and response, with the weight of all such."""
        response, (kept,) = self._response, np.nonzero(side.weights)
        observed = np.column_stack(list(response.by_row.values()))
        numbers = side.fitted.distinct(side.fitted.offset, *observed.T)[kept]
        if len(kept) < len(side.weights):
            numbers = distinct_values(numbers)[1]
        rows, weights = kept[first_rows(numbers)], np.bincount(numbers, side.weights[kept])
        inputs = num_contrasts + sum(map(np.size, self.typical.values()))
        stride = math.ceil(len(rows) * inputs**2 * len(response.levels or " ") / MOST_EVALUATIONS)
        return rows[::stride], weights[::stride] * stride


def _smallest(
    terms: list[Term], ridges: Mapping[Term, WeakRidge], num_rows: int, num_contrasts: int
) -> list[Term]:
    """The terms that the check takes in, in the formula's order."""
    kept = {term for term in ridges if term.is_dense}
    size = num_contrasts * sum(term.size for term in kept)
    if size > MOST_SLOPES:
        return []
    most = min(MOST_COEFFICIENTS, math.sqrt(MOST_WORK / num_rows))
    # With a slope for each row the likelihood has no maximum.
    if sum(term.size for term in terms if term.is_dense) >= num_rows:
        most = min(most, num_rows / 2)
    for term in sorted((t for t in terms if t not in kept), key=lambda term: term.size):
        size += num_contrasts * term.size
        if size <= most:
            kept.add(term)
    return [term for term in terms if term in kept]


def _columns(
    pool: Pool, groups: list[Term], named: dict[Term, Any], design: Design, context: PriorContext
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns of the fixed terms and the groups, and where each shrunk term has its own."""
    columns, shrunk = [pool.columns(design)], dict[Term | str, np.ndarray]()
    for term, rows in pool.by_term(pool.basis).items():
        if term in named and not isinstance(named[term], Distribution):
            # Slopes that share a prior have no key of their own, and share a scale here too.
            key = term if named[term] else "slopes"
            shrunk[key] = np.union1d(shrunk.get(key, []), np.flatnonzero(rows.any(1))).astype(int)
    for term in groups:
        sds = np.resize(context.reach * context.centrings[term].unit, term.size)
        shrunk[term] = sum(map(len, columns)) + np.arange(term.size)
        columns.append(design.layout(term, context.centrings[term]).contribution(np.diag(sds)))
    return np.vstack(columns), list(shrunk.values())


class _PriorPart(NamedTuple):
    """The quantities that one default prior is about, as the likelihood has them.

    Attributes:
        rows: the matrix from the likelihood's point to them.
        estimates: how far each lies from the prior's centre.
        is_exponential: whether the prior is an exponential, and `rows` give the logs.
        default: the prior's usual sd for each of a term's columns, or its usual mean.
    """

    rows: np.ndarray
    estimates: np.ndarray
    is_exponential: bool
    default: np.ndarray

    def precision_and_slope(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and slope of minus the log prior, if it has this size."""
        size = np.resize(size, len(self.estimates))
        if self.is_exponential:
            return self.estimates / size, self.estimates / size
        return size**-2, self.estimates / size**2

    def needed(self, covariance: np.ndarray, least: float) -> np.ndarray:
        """The size that reaches those of the estimates that are over `least` standard errors."""
        errors = np.sqrt(((self.rows @ covariance) * self.rows).sum(1))
        if self.is_exponential:
            return np.full(len(self.default), self.estimates[errors < 1].sum())
        defined = abs(self.estimates) * (abs(self.estimates) > least * errors)
        return defined.reshape(-1, len(self.default)).max(0)


class _Pull:
    """How far the default priors move the estimate, where the log likelihood is about quadratic."""

    def __init__(
        self, surface: LikelihoodSurface, found: Maximum, pool: Pool, terms: list[Term]
    ) -> None:
        self._information, self._covariance = found.information, inverse_of(found.information)
        self._parts: dict[Term | str, _PriorPart] = {}
        basis = np.pad(pool.basis, [(0, len(surface.columns) - pool.size), (0, 0)])
        bases, centres = pool.by_term(basis), pool.by_term(pool.centre)
        linked = found.point[surface.num_coefficients :]
        for term in terms:
            rows = np.pad(np.kron(surface.contrasts.T, bases[term].T), [(0, 0), (0, len(linked))])
            estimates = rows @ found.point + np.resize(
                centres[term] - pool.ridges[term].loc, len(rows)
            )
            self._parts[term] = _PriorPart(rows, estimates, False, pool.ridges[term].sds)
        positions = np.eye(len(found.point))[surface.num_coefficients :]
        for name, estimates in surface.parameters_at(linked).items():
            rows, positions = np.split(positions, [estimates.size])
            if surface.family.parameters[name].grows_with_effects:
                self._parts[name] = _PriorPart(rows, estimates, True, surface.starts[name])
        self._rows = np.vstack([part.rows for part in self._parts.values()])
        self._errors = np.sqrt(((self._rows @ self._covariance) * self._rows).sum(1))

    def is_negligible(self) -> bool:
        """Whether these rows so outweigh the default priors that no others need be read."""
        sizes = {key: part.default for key, part in self._parts.items()}
        share = self._errors**2 @ self._precision_and_slope(sizes)[0]
        return bool(share < NEGLIGIBLE) and not self._exceeds(sizes, NEAR_ENOUGH)

    def widen(self, is_rough: bool) -> dict[Term | str, np.ndarray]:
        """New sizes for as few of the priors as it takes. It warns if none are enough."""
        sizes = {key: part.default for key, part in self._parts.items()}
        if not self._exceeds(sizes, TOO_FAR):
            return {}
        least = CLEAR if is_rough else UNDEFINED
        needed = {key: part.needed(self._covariance, least) for key, part in self._parts.items()}
        excess = {key: (needed[key] / sizes[key]).max() for key in sizes}
        order = sorted(sizes, key=lambda key: -excess[key])
        widened: dict[Term | str, np.ndarray] = {}
        for reach in REACHES:
            wanting = [key for key in order if reach * excess[key] > 1]
            # The number that are widened doubles, so that hundreds of slopes take few trials.
            for count in 2 ** np.arange(len(wanting).bit_length() + 1):
                widened |= {k: np.maximum(sizes[k], reach * needed[k]) for k in wanting[:count]}
                if not self._exceeds(sizes | widened, NEAR_ENOUGH):
                    return widened
        if not is_rough and self._exceeds(sizes | widened, TOO_FAR):
            worst = max(
                sizes,
                key=lambda k: abs(self._parts[k].estimates / (sizes | widened)[k].max()).max(),
            )
            label = worst.label if isinstance(worst, Term) else worst
            warnings.warn(
                f"The default prior of {label!r} pulls the fit away from maximum likelihood, and "
                "could not be widened, since some of its coefficients have no estimate. Name a "
                "wider prior in `priors`, or transform or remove the columns at fault.",
                stacklevel=2,
            )
        return widened

    def _precision_and_slope(self, sizes: dict[Term | str, np.ndarray]) -> list[np.ndarray]:
        each = [part.precision_and_slope(sizes[key]) for key, part in self._parts.items()]
        return list(map(np.hstack, zip(*each, strict=True)))

    def _exceeds(self, sizes: dict[Term | str, np.ndarray], limit: float) -> bool:
        """Whether a coefficient or a sum of them moves by over `limit` standard errors."""
        precision, slope = self._precision_and_slope(sizes)
        prior = (self._rows.T * precision) @ self._rows
        covariance = inverse_of(self._information + prior)
        move = covariance @ (slope @ self._rows)
        # A prior that fits the data moves all sums by about its share of the precision, squared.
        allowed = limit**2 + 3 * (covariance * prior).sum()
        is_moved = (
            abs(self._rows @ move) > limit * self._errors + 1e-12 * abs(self._rows @ move).max()
        )
        return bool(is_moved.any() or move @ self._information @ move > allowed)
