"""Give each term its prior: the one that the user named, or else one that is set from the data."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
import scipy.sparse as sp
from numpyro.distributions import Distribution

from .._base.input import Axis, listing
from .._priors import check_prior, correlated_ridge, hierarchical_ridge, horseshoe, ridge
from .centring import Centring, centre
from .equations import Equation, as_matrix, read_equations, slope_labels
from .families import scale_prior
from .groups import GroupEffects, effect_directions
from .pool import Pool, is_small
from .priors import (
    OwnSite,
    Sizes,
    constrained_site,
    distribution_site,
    field_site,
    has_own_scale,
    structure_of,
    unwrapped,
)
from .structure import Bracket, Structure
from .terms import Term, constraint_of, label_of

WIDTH_ON_LINK = 2.5
"""The sd of the weak ridge, for a column with unit sd. It keeps a separated logit finite."""

WIDTH_IN_SDS = 5.0
"""The same in sds of the response. Nearly collinear columns can have slopes of several."""


class Assignment:
    """The parts that sample the terms.

    Attributes:
        spread: the size of the linear predictor: the response's sd, or 1 on the scale of a link.
        ridges: the mean and the sds of each term that has the default ridge.
    """

    def __init__(self, structure: Structure, constraints: Any, num_distinct: int) -> None:
        self._structure, self._priors = structure, dict(structure.priors)
        self._categories = structure.categories
        self.equations = read_equations(constraints, structure.fixed)
        self._measure_response()
        self.parameters = {
            name: check_prior(f"priors[{name!r}]", self._priors.get(name) or default(self.spread))
            for name, default in structure.family.priors.items()
        }
        for name, prior in self.parameters.items():
            _check_scalar(name, prior)
        self.centrings: dict[Term, Centring] = {}
        self.ridges: dict[Term, tuple[float, np.ndarray]] = {}
        self.sites: list[OwnSite] = []
        self.groups: list[GroupEffects] = []
        self.pool: Pool | None = None
        self._assign_fixed(num_distinct)
        for bracket in structure.brackets:
            for terms in [bracket.terms] if bracket.is_correlated else [[t] for t in bracket.terms]:
                self._assign_group(Bracket(terms, bracket.is_correlated))
        correlations = {f"{label_of(t.groups.factors)}_corr" for t in structure.terms if t.groups}
        unused = self._priors.keys() & correlations - {group.corr_site for group in self.groups}
        if unused:
            raise ValueError(
                f"`priors` names {listing(sorted(unused))}, but those groups have no correlated "
                "effects. Write (x | g), or remove the prior."
            )

    def _measure_response(self) -> None:
        structure = self._structure
        family, response, offset = structure.family, structure.response, structure.fitted.offset
        # The first term that has no numeric column holds the level of the linear predictor.
        self._level = next((term for term in structure.fixed if not term.quantities), None)
        if family.link == "cumulative logit" and (not self._level or self._level.factors):
            raise ValueError(
                'In family="ordinal" the cutpoints stand for the intercept, so it cannot be left '
                "out. Remove the 0 or -1 from the formula."
            )
        self._location = family.location(response, offset, structure.weights)
        self.spread, self._width = 1.0, WIDTH_ON_LINK
        if family.link == "identity":
            left = response.values - offset - self._location
            self.spread = math.sqrt(np.average(left**2, weights=structure.weights))
            self._width = WIDTH_IN_SDS
            if not self.spread > 1e-14 * abs(self._location):
                raise ValueError(
                    f"The response {response.label!r} is {self._location:g} in every row, so there "
                    "is nothing to explain. Pass rows in which it varies."
                )

    def _sizes(self, unit: Any, reach: float | None = None) -> Sizes:
        unit = math.sqrt(np.mean(np.square(unit)))
        typical = unit * (self._reach if reach is None else reach)
        per_sigma = unit if "sigma" in self.parameters else None
        return Sizes(
            typical, self._width * typical, per_sigma, float(self._structure.weights.sum())
        )

    def _assign_fixed(self, num_distinct: int) -> None:
        structure, priors = self._structure, self._priors
        # With no term to hold the level, the others must be able to reach it.
        self._reach = self.spread if self._level else math.hypot(self.spread, self._location)
        tied = {term for equation in self.equations for term in equation.weights}
        slopes = self._joint_slopes(tied)
        for term in structure.fixed:
            if term.is_composition and term not in slopes:
                priors.setdefault(term.label, horseshoe)
        own = [term for term in structure.fixed if term.label in priors and term not in slopes]
        as_given = {*own, *slopes, *tied}
        self.centrings |= centre(
            structure.fixed, structure.fitted.values, structure.weights, as_given
        )
        self._check_equations([slopes, *([term] for term in own)])
        for term in own:
            self.sites.append(self._own_site(term, priors[term.label]))
        if slopes:
            self.sites.append(self._slopes_site(slopes, priors["slopes"]))
        for term in structure.fixed:
            if term not in own and term not in slopes:
                loc = self._location if term is self._level else 0.0
                self.ridges[term] = loc, self._width * self._reach * self.centrings[term].unit
        pooled = {term: x for term, x in self.ridges.items() if is_small(term, num_distinct)}
        self.sites += [self._large_ridge(term) for term in self.ridges if term not in pooled]
        if pooled:
            equations = self._equations_of(list(pooled))
            self.pool = Pool.of(pooled, equations, self.centrings, self._categories)

    def _joint_slopes(self, tied: set[Term]) -> list[Term]:
        """The terms under the key "slopes". A composition joins if an equation ties it to them."""
        fixed, priors = self._structure.fixed, self._priors
        if "slopes" not in priors or any(term.label == "slopes" for term in fixed):
            return []
        slopes = [t for t in fixed if t.is_dense and t.quantities and t.label not in priors]
        slopes = [term for term in slopes if not term.is_composition or term in tied]
        if not slopes:
            raise ValueError(
                "`priors` names 'slopes', but the formula has no numeric slope without a prior of "
                "its own. Name a term instead, such as 'composition'."
            )
        if isinstance(priors["slopes"], Distribution):
            priors |= {term.label: priors["slopes"] for term in slopes}
            return []
        if structure_of(priors["slopes"]) != "constraint":
            raise TypeError(
                "`priors['slopes']` is a walk or a map, but slopes have no order or neighbours. "
                "Pass a shrinkage prior, such as lc.horseshoe or partial(lc.ridge, scale=1)."
            )
        return slopes

    def _equations_of(self, terms: list[Term]) -> list[Equation]:
        return [equation for equation in self.equations if equation.weights.keys() <= set(terms)]

    def _check_equations(self, parts: list[list[Term]]) -> None:
        """`parts` are the sets of terms that have a prior of their own."""
        for equation in self.equations:
            for terms in parts:
                inside = [term for term in equation.weights if term in terms]
                is_plain = inside and isinstance(self._priors.get(inside[0].label), Distribution)
                if is_plain or 0 < len(inside) < len(equation.weights):
                    raise ValueError(
                        f"The constraint {equation.text!r} holds {inside[0].label!r}, whose prior "
                        "is apart from it. Slopes that an equation ties need one prior: keep the "
                        "default, or give one of our priors under the key 'slopes'."
                    )
            if self._categories and equation.total:
                raise ValueError(
                    f"The constraint {equation.text!r} would hold in each category, but a slope "
                    "sums to zero over the categories. Write an equation whose constant is 0."
                )

    def _own_site(self, term: Term, prior: Any) -> OwnSite:
        categories = self._categories
        if categories and term.is_dense and type(prior) is dist.Normal:
            # This is that normal, given its zero sum over the categories.
            prior = partial(ridge, loc=prior.loc, scale=prior.scale, compensate=False)
        if isinstance(prior, Distribution):
            return distribution_site(term, prior, categories)
        reach = math.hypot(self.spread, self._location) if term is self._level else None
        sizes = self._sizes(self.centrings[term].unit, reach)
        if structure_of(prior) != "constraint":
            return field_site(term, prior, categories, sizes, self._has_slope_along(term))
        if not term.shape and not categories:
            raise TypeError(
                f"{term.label!r} is one number, and our priors are for several. Give it a "
                "distribution such as dist.Normal(0, 1), name 'slopes' to shrink all slopes "
                f"together, or if its values are levels write C({term.label})."
            )
        if equations := self._equations_of([term]):
            A, b = as_matrix(equations, [term])
            constraint = constraint_of(sp.csr_array(A), term.axes, categories, b)
        else:
            constraint = term.constraint(categories)
        return constrained_site(term.label, [term], prior, constraint, term.axes, categories, sizes)

    def _has_slope_along(self, term: Term) -> bool:
        """Whether another term is this one with a slope in the place of its factor."""
        factors = (term.groups.factors if term.groups else ()) + term.cells.factors
        wanted = {part for q in term.quantities for part in q.parts} | {
            f.expression for f in factors
        }
        dense = (other for other in self._structure.fixed if other.is_dense and other is not term)
        return any(
            {part for q in other.quantities for part in q.parts} == wanted for other in dense
        )

    def _slopes_site(self, terms: list[Term], prior: Any) -> OwnSite:
        """Unless the user gave a scale, the prior is on the slopes of columns with unit sd."""
        units = np.hstack([self.centrings[term].unit for term in terms])
        is_raw = has_own_scale(prior)
        sizes = self._sizes(np.exp(np.log(units).mean()) if is_raw else 1.0)
        A, b = as_matrix(self._equations_of(terms), terms)
        axes = [Axis("slope", tuple(label for term in terms for label in slope_labels(term)))]
        rows = sp.csr_array(A if is_raw else A * units)
        constraint = constraint_of(rows, axes, self._categories, b if b.any() else None)
        site = constrained_site("slopes", terms, prior, constraint, axes, self._categories, sizes)
        site.units = None if is_raw else units
        return site

    def _large_ridge(self, term: Term) -> OwnSite:
        loc, sds = self.ridges[term]
        is_shifted = any(lower is term for c in self.centrings.values() for lower, _ in c.shifts)
        wide = term.shape[len(term.cells.shape) :] + (1,) * bool(self._categories)
        scale = float(sds[0]) if len(sds) == 1 else sds.reshape(wide)
        return OwnSite(
            name=f"{term.label}_centred" if is_shifted else term.label,
            terms=[term],
            prior=ridge,
            axes=term.axes,
            categories=self._categories,
            arguments=(term.constraint(self._categories),),
            options={"scale": scale, "loc": loc, "compensate": False},
        )

    def _assign_group(self, bracket: Bracket) -> None:
        structure, priors, terms = self._structure, self._priors, bracket.terms
        grouping = label_of(terms[0].groups.factors if terms[0].groups else ())
        sds = {t: priors[f"{t.label}_tau"] for t in terms if f"{t.label}_tau" in priors}
        concentration = None
        for term in (term for term in terms if term.label in priors):
            function, options = unwrapped(priors[term.label])
            is_normal = function in (hierarchical_ridge, correlated_ridge)
            if is_normal and options.keys() <= {"scale_prior", "concentration"}:
                sds |= {term: options["scale_prior"]} if "scale_prior" in options else {}
                concentration = options.get("concentration", concentration)
            elif len(terms) > 1 or sds:
                raise ValueError(
                    f"{term.label!r} has a prior of its own, so it can be neither correlated with "
                    f"other effects nor given a prior on its sd. Write (x || {grouping}), and set "
                    "the scale through that prior's options."
                )
            else:
                self._centre_group(terms, terms)
                self.sites.append(self._own_site(term, priors[term.label]))
                return
        count = sum(len(effect_directions(term, bracket.is_correlated)) for term in terms)
        corr_site = f"{grouping}_corr" if bracket.is_correlated and count > 1 else None
        if corr_site in priors:
            concentration = _concentration_of(corr_site, priors[corr_site], count)
        if earlier := sum(
            str(g.corr_site).startswith(f"{corr_site}") for g in self.groups if g.corr_site
        ):
            corr_site = f"{corr_site}{earlier + 1}"
        self._centre_group(terms, terms if sds or concentration else [])
        for term in terms:
            unit = self.centrings[term].unit
            if corr_site and term.width > 1:
                size: Any = np.resize(unit, len(effect_directions(term, True))) * self._reach
            else:
                size = self._sizes(unit).typical
            if term in sds:
                name = f"{term.label}_tau"
                _check_scalar(name, check_prior(f"priors[{name!r}]", sds[term]))
            sds.setdefault(term, scale_prior(size))
        self.groups.append(
            GroupEffects(
                name=terms[0].label,
                terms=terms,
                centrings=self.centrings,
                categories=structure.categories,
                corr_site=corr_site,
                sd_priors=sds,
                concentration=float(concentration or 1),
            )
        )

    def _centre_group(self, terms: list[Term], as_given: list[Term]) -> None:
        """All groups share one centring, so it is that of the terms without their groups."""
        inner = {term.without_groups(): term for term in terms}
        fixed = [alone for alone, term in inner.items() if term in as_given]
        found = centre(list(inner), self._structure.fitted.values, self._structure.weights, fixed)
        for alone, centring in found.items():
            shifts = [(inner[lower], matrix) for lower, matrix in centring.shifts]
            self.centrings[inner[alone]] = centring._replace(shifts=shifts)


def _check_scalar(name: str, prior: Distribution) -> None:
    if prior.batch_shape:
        raise ValueError(f"The prior of {name!r} has shape {prior.batch_shape}. Pass a scalar one.")


def _concentration_of(name: str, prior: Any, count: int) -> float:
    if not isinstance(prior, dist.LKJ | dist.LKJCholesky) or prior.batch_shape:
        raise TypeError(
            f"`priors[{name!r}]` is {prior!r:.60}. Pass dist.LKJ({count}, 2.0) or the like."
        )
    return float(getattr(prior, "base_dist", prior).concentration)
