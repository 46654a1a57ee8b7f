"""The priors of all the terms, and the way from their sites to a linear predictor."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse as sp
from jax import Array
from numpyro.distributions import Distribution

from .._base.input import listing
from .._base.types import Draws, Numeric
from .._priors.handlers import sample_helper
from . import pool
from .arithmetic import free_shape, joined, mapped, sample_normals, times
from .assignment import Assignment
from .design import Design
from .groups import GroupEffects
from .priors import OwnSite
from .structure import Structure
from .terms import Term

Coefficients = dict[Term, Numeric]

GAPS = "cutpoints_gaps"

CUTPOINTS_RANGE = 8.0
"""On the logit scale, cutpoints this far apart leave 2% of the responses beyond each end."""


class Predictor:
    """Samples the sites, and reads centred coefficients from them or from a fit's draws of them.

    Attributes:
        cell: a number for each fitted row, which rows share if the likelihood can merge them.
        parameters: the priors of the family's own sites.
    """

    def __init__(self, structure: Structure, constraints: Any) -> None:
        self.structure, fitted = structure, structure.fitted
        offsets = (
            [] if structure.family.sums_offsets or not fitted.offset.any() else [fitted.offset]
        )
        self.cell = fitted.distinct(*offsets)
        self.assignment = found = Assignment(structure, constraints, int(self.cell.max()) + 1)
        self.centrings, self.parameters = found.centrings, found.parameters
        self.pool, self.sites, self.groups = found.pool, found.sites, found.groups
        self.is_ordinal = structure.family.link == "cumulative logit"
        self._check_names()
        self.distinct = fitted.take(np.unique(self.cell, return_index=True)[1])
        if self.pool:
            self.pool.rotate(self.distinct, np.bincount(self.cell, structure.weights))
        self.absorb_means()

    def absorb_means(self) -> None:
        if self.pool and self.groups:
            columns = self.pool.columns(self.distinct)
            for group in self.groups:
                group.absorb(self.distinct, columns)

    def _check_names(self) -> None:
        label = self.structure.response.label
        names = [label, f"{label}_mean", pool.SITE, *self.parameters]
        names += ["cutpoints"] * self.is_ordinal
        own = {site.name for site in self.sites}
        names += [term.label for term in self.structure.terms if term.label not in own]
        names += [name for site in self.sites for name in site.try_out(self.parameters)]
        names += [group.corr_site for group in self.groups if group.corr_site]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(
                f"Two parts of the model would both be the site {listing(repeated)}. Remove the "
                "term that is repeated, or rename the column."
            )

    def gaps_prior(self) -> Distribution:
        return dist.Exponential(len(self.structure.response.levels or ()) / CUTPOINTS_RANGE)

    def sample(self) -> Draws:
        """The latent sites, by name."""
        values = {name: numpyro.sample(name, prior) for name, prior in self.parameters.items()}
        if self.is_ordinal and (count := len(self.structure.response.levels or ()) - 2):
            values[GAPS] = sample_helper(GAPS, self.gaps_prior().expand((count,)).to_event(1))
        for site in self.sites:
            values |= site.sample(values)
        for group in self.groups:
            values |= group.sample()
        if self.pool:
            categories, loc = self.structure.categories, self._pull(values)
            values[pool.SITE] = sample_normals(pool.SITE, len(self.pool), categories, loc)
        return values

    def _pull(self, values: Draws) -> Numeric:
        pulls = [group.pull(values) for group in self.groups if group.absorbed is not None]
        return sum(pulls[1:], pulls[0]) if pulls else 0.0

    def _population(self, values: Draws, batch_shape: tuple[int, ...] = ()) -> Draws:
        """The pool's z without the means of the group effects."""
        if not self.pool:
            categories = self.structure.categories
            return {pool.SITE: np.zeros(batch_shape + free_shape(0, categories))}
        is_pulled = any(group.absorbed is not None for group in self.groups)
        return {pool.SITE: values[pool.SITE] - self._pull(values)} if is_pulled else values

    def unpooled(self, values: Draws, with_absorbed: bool = True) -> Coefficients:
        found: Coefficients = {}
        for site in self.sites:
            found |= site.centred(values)
        for group in self.groups:
            found |= group.centred(values, with_absorbed)
        return found

    def centred(self, values: Draws, batch_shape: tuple[int, ...] = ()) -> Coefficients:
        """The coefficients of the centred columns, which keep their digits in any sum."""
        population = self._population(values, batch_shape)
        return ({} if self.pool is None else self.pool.centred(population)) | self.unpooled(values)

    def reported(self, values: Draws) -> Coefficients:
        """The coefficients of the columns as they came, in the formula's order."""
        population, unpooled = self._population(values), self.unpooled(values)
        pooled = {} if self.pool is None else self.pool.shifted(population)
        found, centred = pooled | unpooled, unpooled
        for term in self.structure.terms:
            for lower, matrix in self.centrings[term].shifts:
                if term in pooled and lower in pooled:
                    continue
                if term not in centred:
                    centred = self.centred(values)
                each = sp.kron(sp.eye_array(term.groups.size), matrix) if term.groups else matrix
                found[lower] = found[lower] - mapped(each, centred[term])
        return {term: found[term] for term in self.structure.terms}

    def family_values(self, values: Draws) -> Draws:
        """What the family's law takes. Cutpoints are about zero, with the intercept in the mean."""
        found = {name: values[name] for name in self.parameters}
        if not self.is_ordinal:
            return found
        if GAPS not in values:
            return found | {"cutpoints": np.zeros(1)}
        steps = np.triu(np.ones((values[GAPS].shape[-1], values[GAPS].shape[-1] + 1)), 1)
        return found | {"cutpoints": times(values[GAPS], steps - steps.mean(1, keepdims=True))}

    def populations(self, design: Design) -> list[GroupEffects | OwnSite]:
        """The group terms that have new groups in these rows."""
        every: list[GroupEffects | OwnSite] = [*self.groups, *self.sites]
        return [part for part in every if design.new_groups.get(part.terms[0])]

    def fresh(self, rng_key: Array, values: Draws, design: Design) -> Coefficients:
        """For one draw, the centred coefficients of the new groups."""
        found: Coefficients = {}
        for i, part in enumerate(self.populations(design)):
            count = design.new_groups[part.terms[0]]
            found |= part.fresh(jax.random.fold_in(rng_key, i), values, count)
        return found

    def coefficients(
        self, rng_key: Array, draws: Mapping[str, Any], design: Design
    ) -> Coefficients:
        """The centred coefficients that `design` needs, from a fit's draws along one axis."""
        values = {name: np.asarray(x) for name, x in draws.items()}
        count = len(next(iter(values.values())))
        found = self.centred(values, (count,))
        if populations := self.populations(design):
            names = {*self.parameters, *(name for part in populations for name in part.scale_sites)}

            def fresh(key: Array, scales: Draws) -> dict[str, Numeric]:
                return {term.label: x for term, x in self.fresh(key, scales, design).items()}

            keys = jax.random.split(rng_key, count)
            new = jax.jit(jax.vmap(fresh))(keys, {name: values[name] for name in names})
            found |= {
                t: joined([x, np.asarray(new[t.label])]) for t, x in found.items() if t.label in new
            }
        return found

    def contribution(self, term: Term, coefficients: Coefficients, design: Design) -> Numeric:
        """What one term adds through its centred columns: (draws, rows), and any categories."""
        layout = design.layout(term, self.centrings[term])
        return self.rows_first(layout.contribution(coefficients[term]))

    def linear(self, coefficients: Coefficients, design: Design) -> Numeric:
        """The linear predictor with its offset: (draws, rows), and any categories."""
        total = design.total(coefficients, self.centrings)
        return self.rows_first(total + design.offset if design.offset.any() else total)

    def rows_first(self, x: Numeric) -> Numeric:
        return x.swapaxes(-1, -2) if self.structure.categories else x

    def mean(self, linear: Numeric, draws: Draws) -> Numeric:
        """The mean of one trial, or with categories their probabilities."""
        return self.structure.family.mean(linear, self.family_values(draws))
