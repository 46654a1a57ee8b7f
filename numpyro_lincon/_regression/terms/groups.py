"""Group effects with lme4's meaning, sampled under a zero sum.

The effects of K independent groups are exactly a part that sums to zero plus their mean, which is
independent of that part and has 1/K of their covariance. The data see only the sum of that mean and
the fixed term that it repeats. So that sum is what is sampled, with its prior centred on the mean.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module
from ..._base.input import Axis
from ..._base.types import Draws, Numeric
from ..._priors import ridge
from ..._priors.constraints import sum_to_zero
from ..._priors.handlers import describe_site, sample_helper
from ..design import (
    Design,
    Term,
    by_category,
    categories_shape,
    coefficient_labels,
    cut,
    free_shape,
    joined,
    sample_normals,
    times,
)
from ..families import scale_prior
from .protocol import Coefficients, PrintedLine, PriorContext, TermPrior, common_unit, shown

SAME_COLUMN = 1e-9
"""Fixed terms that leave less than this share of an effect's column repeat that effect."""


def effect_directions(term: Term, is_correlated: bool) -> np.ndarray:
    """Rows that take a group's independent or correlated effects to the term's coefficients.

    Sds of their own would make any basis of a zero sum favour some levels. So each level then has
    an effect, and their sum is taken out. Two levels need only their difference.
    """
    free = Term(
        label=term.label, cells=term.cells, covariates=(), margins=term.margins
    ).free_directions()
    rows = free.T @ free if is_correlated and len(free) > 1 else free
    return np.kron(rows, np.eye(term.width))


def default_sd_prior(
    term: Term, is_correlated: bool, unit: np.ndarray, context: PriorContext
) -> Distribution:
    """An exponential whose mean moves the linear predictor by about its spread."""
    if is_correlated and term.width > 1:
        return scale_prior(np.resize(unit, len(effect_directions(term, True))) * context.reach)
    return scale_prior(common_unit(unit) * context.reach)


class GroupEffects(TermPrior):
    """The terms of one `(effects | grouping)`, or one term of an `(effects || grouping)`.

    Attributes:
        sd_priors: for each term, that of the sds of its centred effects.
        corr_site: the name of the correlation matrix, if the effects have one.
        concentration: that of the LKJ prior on their correlations.
        absorbed: the matrix from the effects' mean to the change that it makes in the pool's z.
            Its row is zero for an effect that no pooled term repeats.
    """

    def __init__(
        self,
        sd_priors: dict[Term, Distribution],
        corr_site: str | None,
        concentration: float,
        context: PriorContext,
    ) -> None:
        self.terms, self.sd_priors = list(sd_priors), sd_priors
        self.corr_site, self.concentration = corr_site, concentration
        self.centrings, self.categories = context.centrings, context.categories
        self.absorbed: np.ndarray | None = None
        name = self.terms[0].label
        directions = context.resolved.get(
            ("directions", name),
            lambda: [effect_directions(x, bool(corr_site)) for x in self.terms],
        )
        self._counts, self._widths = map(list, zip(*(x.shape for x in directions), strict=True))
        self._directions = scipy.linalg.block_diag(*directions)
        self.num_effects = sum(self._counts)
        self.num_groups = self.terms[0].size // self._widths[0]
        self.is_centred = any(self.centrings[term].shifts for term in self.terms)
        self._parts = [f"{name}_part{j}" for j in range(self.num_effects)]
        self._mean_site, self._corr_helper = f"{name}_mean_base", f"{name}_corr_factor"
        self.scale_sites = [*map(self.sd_site, self.terms), *[self._corr_helper] * bool(corr_site)]

    def site_names(self, earlier: Draws) -> list[str]:
        return [*super().site_names(earlier), *filter(None, [self.corr_site])]

    def _is_sd_reported(self, term: Term) -> bool:
        return not self.is_centred and not (self.corr_site and term.margins and term.factors)

    def sd_site(self, term: Term) -> str:
        """The site that holds a term's sds. It is `_tau` only if they are reported as they are."""
        return f"{term.label}_tau" if self._is_sd_reported(term) else f"{term.label}_spread"

    def effect_columns(self, design: Design) -> np.ndarray:
        """What each effect of its own group adds to each row, of shape (effects, rows)."""
        columns = np.zeros((self.num_effects, len(design)))
        for term, rows in zip(self.terms, cut(self._directions, self._widths), strict=True):
            layout = design.layout(term, self.centrings[term])
            columns += layout._replace(picks=np.asarray(layout.picks) % rows.shape[1]).contribution(
                rows
            )
        return columns

    def absorb(self, design: Design, pooled: np.ndarray) -> None:
        """Find the effects that pooled terms repeat, given the pool's columns in `design`."""
        columns = self.effect_columns(design)
        # The pool's columns are nearly orthogonal, so their products lose no digits.
        norms = np.linalg.norm(pooled, axis=1)
        inverse = np.divide(1, norms, np.zeros(len(norms)), where=norms > 1e-6 * norms.max())
        gram = np.linalg.pinv(inverse[:, None] * (pooled @ pooled.T) * inverse, 1e-10, True)
        slopes = (columns @ pooled.T * inverse) @ gram * inverse
        left = np.linalg.norm(columns - slopes @ pooled, axis=1)
        is_repeated = left <= SAME_COLUMN * np.linalg.norm(columns, axis=1)
        self.absorbed = slopes * is_repeated[:, None] if is_repeated.any() else None

    def sample(self, earlier: Draws) -> Draws:
        values = {}
        for term, count in zip(self.terms, self._counts, strict=True):
            prior, name, axes = self.sd_priors[term], self.sd_site(term), []
            is_reported = self._is_sd_reported(term)
            if self.corr_site and count > 1:
                prior = prior.expand((count,)).to_event(1)
                axes = [Axis(term.label, tuple(self._labels(term)))] * is_reported
            values[name] = sample_helper(
                name, prior, axes, role="scale" if is_reported else "other"
            )
        if self.corr_site:
            values[self._corr_helper] = sample_helper(self._corr_helper, self._correlation_prior())
        root, noises = self._root(values), list[Array]()
        shape = (*categories_shape(self.categories), self.num_groups)
        for j, name in enumerate(self._parts):
            # Given the earlier effects, each is a ridge about its regression on them.
            loc = sum(root[j, k] * noise for k, noise in enumerate(noises)) if self.corr_site else 0
            describe_site(name, role="coordinates")
            values[name] = ridge(
                name, sum_to_zero(shape), scale=root[j, j], loc=loc, compensate=False
            )
            noises.append((values[name] - loc) / root[j, j])
        values[self._mean_site] = sample_normals(self._mean_site, self.num_effects, self.categories)
        return values

    def _correlation_prior(self) -> Distribution:
        """The LKJ prior. One correlation is its own parameter, which compiles much faster."""
        if self.num_effects > 2:
            return dist.LKJCholesky(self.num_effects, self.concentration)
        if self.concentration == 1:
            return dist.Uniform(0.0, 1.0)
        return dist.Beta(self.concentration, self.concentration)

    def _root(self, values: Draws) -> Numeric:
        """The Cholesky factor of the effects' covariance."""
        sds = [values[self.sd_site(term)] for term in self.terms]
        if not self.corr_site:
            return array_module(sds[0]).asarray(sds[0])[..., None, None] * np.eye(self.num_effects)
        sds = joined(
            [
                x if n > 1 else array_module(x).asarray(x)[..., None]
                for x, n in zip(sds, self._counts, strict=True)
            ]
        )
        factor = values[self._corr_helper]
        if self.num_effects == 2:
            share = array_module(factor).asarray(factor)[..., None, None]
            factor = (
                np.array([[1.0, 0], [0, 0]])
                + np.array([[0.0, 0], [1, 0]]) * (2 * share - 1)
                + np.array([[0.0, 0], [0, 2]]) * (share * (1 - share)) ** 0.5
            )
        return sds[..., None] * factor

    def _scaled(self, values: Draws, noise: Numeric) -> Numeric:
        """Effects from standard normals, which have the effects on their last axis."""
        root = self._root(values)
        root = root.reshape(root.shape[:-2] + (1,) * (noise.ndim - root.ndim + 1) + root.shape[-2:])
        return (root * noise[..., None, :]).sum(-1)

    def _mean(self, values: Draws) -> Numeric:
        return self._scaled(values, values[self._mean_site]) / math.sqrt(self.num_groups)

    def pull(self, values: Draws) -> Numeric:
        """What the effects' mean adds to the pool's z."""
        return times(self._mean(values), self.absorbed)

    def coefficients(self, values: Draws) -> Coefficients:
        return self._with_mean(values, np.ones(self.num_effects, bool))

    def beside_pool(self, values: Draws) -> Coefficients:
        """What the likelihood needs beside the pool's sampled z, which holds the absorbed means."""
        if self.absorbed is None:
            return self.coefficients(values)
        return self._with_mean(values, ~np.asarray(self.absorbed.any(1)))

    def _with_mean(self, values: Draws, is_added: np.ndarray) -> Coefficients:
        parts = [values[name] for name in self._parts]
        if is_added.any():
            mean = by_category(self._mean(values), self.categories)
            parts = [x + mean[..., j, None] if is_added[j] else x for j, x in enumerate(parts)]
        if all(term.size == self.num_groups for term in self.terms):
            return dict(zip(self.terms, parts, strict=True))
        return self._by_term(joined([part[..., None] for part in parts]))

    def _by_term(self, effects: Numeric) -> Coefficients:
        """The terms' coefficients, from effects of shape (..., groups, effects)."""
        pieces = cut(times(effects, self._directions), self._widths)
        return {t: x.reshape(*x.shape[:-2], -1) for t, x in zip(self.terms, pieces, strict=True)}

    def new_groups(self, rng_key: Array, values: Draws, design: Design) -> Coefficients:
        count = design.new_groups[self.terms[0]]
        noise = jax.random.normal(rng_key, free_shape(count * self.num_effects, self.categories))
        noise = by_category(noise, self.categories)
        return self._by_term(self._scaled(values, noise.reshape(*noise.shape[:-1], count, -1)))

    def _labels(self, term: Term) -> list[str]:
        return coefficient_labels(term.without_groups())

    def _shifted(self) -> np.ndarray:
        """The matrix from the effects to the coefficients of the columns as they came."""
        pieces = dict(zip(self.terms, cut(self._directions, self._widths), strict=True))
        shifted = dict(pieces)
        for term in self.terms:
            for lower, matrix in self.centrings[term].shifts:
                shifted[lower] = shifted[lower] - pieces[term] @ matrix.T
        return np.hstack(list(shifted.values()))

    def spreads(self, values: Draws) -> dict[str, tuple[Array, list[Axis]]]:
        """The sds and correlations that are reported but not sampled, with their axes."""
        if not self.corr_site:
            return {}
        root = times(self._shifted().T, jnp.asarray(self._root(values)))
        sds, found = jnp.sqrt((root**2).sum(-1)), {}
        for term, sd in zip(self.terms, cut(sds, self._widths), strict=True):
            if not self._is_sd_reported(term):
                found[f"{term.label}_tau"] = sd.reshape(term.shape[1:]), term.inner_axes
        root = root / sds[:, None]
        labels = tuple(label for term in self.terms for label in self._labels(term))
        # Rounding on the diagonal would show as a covariate that varies.
        corr = jnp.where(np.eye(len(labels), dtype=bool), 1, times(root, root.T))
        return found | {self.corr_site: (corr, [Axis("effect", labels)] * 2)}

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        lines = [line._replace(prior=f"Normal(0, {term.label}_tau)")]
        if term is not self.terms[-1]:
            return lines
        where = " at the columns' means" * self.is_centred
        shifted = {lower for x in self.terms for lower, _ in self.centrings[x].shifts}
        for own, prior in self.sd_priors.items():
            lines.append(
                PrintedLine(f"{own.label}_tau", prior=shown(prior) + where * (own in shifted))
            )
        if self.corr_site:
            lines.append(
                PrintedLine(self.corr_site, prior=f"LKJ({shown(self.concentration)}){where}")
            )
        return lines
