"""Give each term its prior: the one that the user named, or else one that is set from the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from .._base.input import listing
from .._priors import check_prior, declaration_of, ridge
from .design import Term, centre, label_of, resolved_centrings
from .right_side import Bracket, RightSide
from .terms import (
    PER_SD,
    GroupEffects,
    LargeRidge,
    Pool,
    PriorContext,
    Smooth,
    SmoothPrior,
    TermPrior,
    WeakRidge,
    constrained_site,
    default_sd_prior,
    distribution_site,
    effect_directions,
    field_site,
    is_small,
    joint_slopes,
    per_sd,
    restricted_ridge,
)

Widening: TypeAlias = Callable[
    [RightSide, dict[Term, WeakRidge], dict[Term, Any], PriorContext], dict[Term, WeakRidge]
]
"""Returns those of the default ridges that must be wider. It is told the terms' other priors."""


class _GroupPlan(NamedTuple):
    """What the user asked of some normal group effects."""

    terms: list[Term]
    sd_priors: dict[Term, Distribution]
    corr_site: str | None
    concentration: float


class Assignment:
    """Decides which terms share a prior, centres their columns, and builds the priors.

    Attributes:
        ridges: the prior of each term that has the default one.
        sites, groups, pool: the priors, in the order in which they are sampled.
    """

    def __init__(
        self, side: RightSide, context: PriorContext, num_distinct: int, widen: Widening | None
    ) -> None:
        self._side, self._context, self._priors = side, context, dict(side.priors)
        self._level = side.level_term
        slopes, own = self._centre_fixed()
        self.sites: list[TermPrior] = [self._own_site(term) for term in own]
        if slopes:
            key = self._slopes_key()
            self.sites.append(joint_slopes(slopes, self._priors[key], key == PER_SD, context))
        plans: list[_GroupPlan] = []
        own_groups = []
        for bracket in side.brackets:
            for terms in [bracket.terms] if bracket.is_correlated else [[t] for t in bracket.terms]:
                if plan := self._plan_group(Bracket(terms, bracket.is_correlated), plans):
                    plans.append(plan)
                else:
                    own_groups.append(self._own_site(terms[0]))
        self._check_correlations(plans)

        self.ridges = self._default_ridges(
            [t for t in side.fixed if t not in {*own, *slopes}], widen
        )
        bounded, tied = self._bounded(), context.tied
        free = {term: x for term, x in self.ridges.items() if term not in bounded}
        small = [term.label for term in free if term in tied or is_small(term, num_distinct)]
        small = context.resolved.keep("pooled", small)
        pooled = {term: x for term, x in free.items() if term.label in small}
        self.sites += [LargeRidge.of(t, x, context) for t, x in free.items() if t not in pooled]
        if restricted := {term: x for term, x in self.ridges.items() if term in bounded}:
            self.sites.append(restricted_ridge(restricted, context))
        self.sites += own_groups
        self.groups = list(map(self._group_effects, plans))
        self.pool = Pool(pooled, context) if pooled else None

    def _centre_fixed(self) -> tuple[list[Term], list[Term]]:
        """Returns the slopes that share a prior, and the terms that each have their own."""
        side, priors, context = self._side, self._priors, self._context
        tied = context.tied
        slopes = self._named_slopes(tied)
        for term in side.fixed:
            if term not in slopes and term.kind:
                priors.setdefault(term.label, term.kind.default_prior)
        own = [term for term in side.fixed if term.label in priors and term not in slopes]
        as_given = {*own, *slopes, *tied}
        work_out = partial(centre, side.fixed, side.fitted.values, side.weights, as_given)
        context.centrings.update(resolved_centrings(side.fixed, work_out, context.resolved, ""))
        if slopes and isinstance(law := priors[self._slopes_key()], Distribution):
            is_per_sd = self._slopes_key() == PER_SD
            priors |= {t.label: per_sd(law, t, context) if is_per_sd else law for t in slopes}
            slopes, own = [], [term for term in side.fixed if term in own or term in slopes]
        # A normal prior is a ridge, so it can be conditioned on rows together with the defaults.
        own = [term for term in own if term not in tied or not _is_ridge(term, priors[term.label])]
        self._check_restrictions([slopes, *([term] for term in own)])
        return slopes, own

    def _slopes_key(self) -> str:
        """The key of `priors` that is about all the slopes, or nothing."""
        keys = self._priors.keys() & {"slopes", PER_SD} - {t.label for t in self._side.fixed}
        if len(keys) > 1:
            raise ValueError(f"`priors` names both 'slopes' and {PER_SD!r}. Keep one.")
        return "".join(keys)

    def _named_slopes(self, tied: set[Term]) -> list[Term]:
        """The terms under that key. One with a prior of its kind joins if an equation ties it."""
        key, priors = self._slopes_key(), self._priors
        if not key:
            return []
        slopes = [
            t for t in self._side.fixed if t.is_dense and t.covariates and t.label not in priors
        ]
        slopes = [term for term in slopes if not term.kind or (term.sums_to_zero and term in tied)]
        if not slopes:
            raise ValueError(
                f"`priors` names {key!r}, but the formula has no numeric slope without a prior of "
                "its own. Name a term instead, such as 'composition'."
            )
        if declaration_of(priors[key]).takes != "constraint":
            raise TypeError(
                f"`priors[{key!r}]` is a walk or a map, but slopes have no order or neighbours. "
                "Pass a shrinkage prior, such as lc.horseshoe or partial(lc.ridge, scale=1)."
            )
        return slopes

    def _check_restrictions(self, parts: list[list[Term]]) -> None:
        """Refuse rows across `parts`, the sets of terms that have a prior of their own."""
        for restriction in self._context.restrictions:
            for terms in parts:
                inside = [term for term in restriction.weights if term in terms]
                prior = self._priors.get(inside[0].label) if inside else None
                if isinstance(prior, Distribution | TermPrior) or 0 < len(inside) < len(
                    restriction.weights
                ):
                    raise ValueError(
                        f"The constraint {restriction.text!r} holds {inside[0].label!r}, whose "
                        "prior is apart from it. Terms that a constraint holds need one prior: "
                        "keep the default, give each a dist.Normal, or give one of our priors "
                        "under the key 'slopes'."
                    )
            if self._context.categories and (
                restriction.totals.any() or not restriction.is_equation
            ):
                raise ValueError(
                    f"The constraint {restriction.text!r} would hold in each category, but a slope "
                    "sums to zero over the categories. Write an equation whose constant is 0."
                )

    def _bounded(self) -> set[Term]:
        """The terms that an inequality holds or that are tied and large, and all tied to them."""
        restrictions = self._context.restrictions
        found = {term for x in restrictions if not x.is_equation for term in x.weights}
        if not self._context.categories:
            found |= {t for t in self._context.tied if not t.is_dense and not is_small(t, 1)}
        while (
            more := {t for x in restrictions if found & x.weights.keys() for t in x.weights} - found
        ):
            found |= more
        return found

    def _own_site(self, term: Term) -> TermPrior:
        prior, context = self._priors[term.label], self._context
        if isinstance(prior, TermPrior):
            return prior
        if isinstance(term.kind, Smooth):
            return self._smooth_prior(term)
        if context.categories and term.is_dense and type(prior) is dist.Normal:
            # This is that normal, given its zero sum over the categories.
            prior = partial(ridge, loc=prior.loc, scale=prior.scale, compensate=False)
        if isinstance(prior, Distribution):
            return distribution_site(term, prior, context.categories)
        if term is self._level:
            context = replace(
                context, reach=math.hypot(context.scale.spread, context.scale.location)
            )
        build = constrained_site if declaration_of(prior).takes == "constraint" else field_site
        return build(term, prior, context)

    def _smooth_prior(self, term: Term) -> SmoothPrior:
        given, name = self._side.priors, f"{term.label}_tau"
        if term.label in given:
            raise ValueError(
                f"`priors` names the smooth {term.label!r}, whose prior is always a walk. Give its "
                f"scale {name!r} a distribution, or write bs(x, df=10) for a prior of your own."
            )
        scale = scale_prior_named(name, given[name]) if name in given else None
        return SmoothPrior(term, scale, self._side.terms, self._context)

    def _default_ridges(self, terms: list[Term], widen: Widening | None) -> dict[Term, WeakRidge]:
        context = self._context

        def work_out() -> dict[str, Any]:
            defaults = [term for term in terms if term.label not in self._priors]
            ridges = {term: context.weak_ridge(term, term is self._level) for term in defaults}
            named = {t: self._priors.get(t.label) for t in self._side.terms if t not in ridges}
            ridges |= widen(self._side, ridges, named, context) if widen and ridges else {}
            for term in set(terms) - set(defaults):
                law = self._priors[term.label]
                ridges[term] = WeakRidge(
                    loc=float(law.loc), sds=np.full(term.width, float(law.scale))
                )
            return {term.label: x._asdict() for term, x in ridges.items()}

        stored = context.resolved.get("ridges", work_out)
        return {term: WeakRidge(**stored[term.label]) for term in terms}

    def _plan_group(self, bracket: Bracket, earlier: list[_GroupPlan]) -> _GroupPlan | None:
        """Centre some group terms. It returns None for one whose prior is no normal population."""
        priors, terms = self._priors, bracket.terms
        grouping = label_of(terms[0].groups.factors if terms[0].groups else ())
        sds = {t: priors[f"{t.label}_tau"] for t in terms if f"{t.label}_tau" in priors}
        concentration = None
        for term in (term for term in terms if term.label in priors):
            declared = declaration_of(priors[term.label])
            options = declared.given
            if declared.kind == "normal population" and options.keys() <= {
                "scale_prior",
                "concentration",
            }:
                sds |= {term: options["scale_prior"]} if "scale_prior" in options else {}
                concentration = options.get("concentration", concentration)
            elif len(terms) > 1 or sds:
                raise ValueError(
                    f"{term.label!r} has a prior of its own, so it can be neither correlated with "
                    f"other effects nor given a prior on its sd. Write (x || {grouping}), and set "
                    "the scale through that prior's options."
                )
            else:
                self._centre_group(terms, as_given=True)
                return None
        count = sum(len(effect_directions(term, bracket.is_correlated)) for term in terms)
        corr_site = f"{grouping}_corr" if bracket.is_correlated and count > 1 else None
        if corr_site in priors:
            concentration = _concentration_of(corr_site, priors[corr_site], count)
        if corr_site and (repeats := sum(str(x.corr_site).startswith(corr_site) for x in earlier)):
            corr_site = f"{corr_site}{repeats + 1}"
        self._centre_group(terms, as_given=bool(sds or concentration))
        sds = {term: scale_prior_named(f"{term.label}_tau", x) for term, x in sds.items()}
        return _GroupPlan(terms, sds, corr_site, concentration=float(concentration or 1))

    def _centre_group(self, terms: list[Term], as_given: bool) -> None:
        """Centre the terms without their groups, since all groups share one centring."""
        side, inner = self._side, {term.without_groups(): term for term in terms}
        work_out = partial(
            centre, list(inner), side.fitted.values, side.weights, inner if as_given else ()
        )
        found = resolved_centrings(list(inner), work_out, self._context.resolved, terms[0].label)
        for alone, centring in found.items():
            shifts = [(inner[lower], matrix) for lower, matrix in centring.shifts]
            self._context.centrings[inner[alone]] = centring._replace(shifts=shifts)

    def _group_effects(self, plan: _GroupPlan) -> GroupEffects:
        context, sd_priors = self._context, {}
        for term in plan.terms:
            unit = context.centrings[term].unit
            for fixed, prior in self.ridges.items():
                # A slope that outgrew its usual prior can vary by as much more.
                if prior.is_widened and fixed.is_dense and fixed.covariates == term.covariates:
                    unit = unit * prior.sds / context.weak_ridge(fixed, False).sds
            default = default_sd_prior(term, bool(plan.corr_site), unit, context)
            sd_priors[term] = plan.sd_priors.get(term) or context.resolved.keep(
                ("sd", term.label), default
            )
        return GroupEffects(sd_priors, plan.corr_site, plan.concentration, context)

    def _check_correlations(self, plans: list[_GroupPlan]) -> None:
        every = {f"{label_of(t.groups.factors)}_corr" for t in self._side.terms if t.groups}
        if unused := self._priors.keys() & every - {plan.corr_site for plan in plans}:
            raise ValueError(
                f"`priors` names {listing(sorted(unused))}, but those groups have no correlated "
                "effects. Write (x | g), or remove the prior."
            )


def _is_ridge(term: Term, prior: Any) -> bool:
    return term.is_dense and not term.kind and type(prior) is dist.Normal and not prior.batch_shape


def scale_prior_named(name: str, prior: Any) -> Distribution:
    """Check the user's prior for a site that is one positive number."""
    if check_prior(f"priors[{name!r}]", prior).batch_shape:
        raise ValueError(f"The prior of {name!r} has shape {prior.batch_shape}. Pass a scalar one.")
    return prior


def _concentration_of(name: str, prior: Any, count: int) -> float:
    if not isinstance(prior, dist.LKJ | dist.LKJCholesky) or prior.batch_shape:
        raise TypeError(
            f"`priors[{name!r}]` is {prior!r:.60}. Pass dist.LKJ({count}, 2.0) or the like."
        )
    return float(getattr(prior, "base_dist", prior).concentration)
