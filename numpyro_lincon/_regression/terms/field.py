"""A term whose prior is a walk or a map, over a factor's levels or a spline's coefficients."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from ..._base.input import Axis, listing
from ..._base.types import Draws, Numeric
from ..._priors import declaration_of, gaps_between
from ..._priors.designs import Graph
from ..._priors.fields import Walk
from ..._priors.handlers import note_walk
from ..._priors.polyhedra import Polyhedron
from ..design import Design, Term, joined, joint_constraint, times
from ..formula import Categorical
from .forecast import departures, expected_path, places_of
from .protocol import Coefficients, PrintedLine, PriorContext, common_unit, shown
from .site import LatentOption, OwnSite, options_from_data


class FreeDirection(NamedTuple):
    """A direction that a walk leaves out, and the sd of the coefficient that it gets instead."""

    values: np.ndarray
    sd: float


@dataclass(eq=False, kw_only=True)
class FieldSite(OwnSite):
    """A walk or a map, with whatever its term must span beyond it.

    Attributes:
        free: by what each is, "trend" or "level".
        basis: the matrix from the walk to the coefficients, if they are not the same.
    """

    free: dict[str, FreeDirection] = field(default_factory=dict)
    basis: np.ndarray | None = None

    def sample(self, earlier: Draws) -> Draws:
        values = super().sample(earlier)
        if self.basis is None and declaration_of(self.prior).kind == "walk":
            note_walk(self.terms[0].label, self.all_options.get("locations"))
        for what, direction in self.free.items():
            name = f"{self.terms[0].label}_{what}"
            values[name] = numpyro.sample(name, dist.Normal(0.0, direction.sd))
        return values

    def flat(self, values: Draws) -> Numeric:
        flat = super().flat(values)
        for what, direction in self.free.items():
            flat = flat + values[f"{self.terms[0].label}_{what}"][..., None] * direction.values
        return flat if self.basis is None else times(flat, self.basis)

    def new_groups(self, rng_key: Array, values: Draws, design: Design) -> Coefficients:
        """By how much the walk's later levels depart from its expected path."""
        (term,), scale = self.terms, self.all_options["scale"]
        if isinstance(self.arguments[0], Polyhedron):
            raise ValueError(
                f"The walk over {term.label!r} is under inequalities, which say nothing of a later "
                'level. Drop those rows, or fit a curve such as s(x, shape="increasing").'
            )
        scale = values[scale.name] if isinstance(scale, LatentOption) else scale
        return {term: scale * departures(rng_key, self._walk, design.horizons[term])}

    def extended(self, fitted: Numeric, new: Numeric, design: Design) -> Numeric:
        expected = expected_path(self._walk, fitted, design.horizons[self.terms[0]])
        return joined([fitted, expected + new])

    @property
    def _walk(self) -> Walk:
        options, (size,) = self.all_options, self.shape
        gaps = gaps_between(options["locations"], size, 0)[0]
        return Walk(
            size,
            order=options.get("order", 1),
            standardize=options.get("standardize", True),
            packed_gaps=None if gaps is None else gaps.tobytes(),
        )

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        free = (f" + a {what} ~ Normal(0, {shown(x.sd)})" for what, x in self.free.items())
        constraint = "the zero sums of its prior" if self.basis is None else line.constraint
        return [line._replace(constraint=constraint, prior=self.text() + "".join(free))]


def field_site(term: Term, prior: Any, context: PriorContext) -> FieldSite:
    """Lay a walk or a map over a term's coefficients."""
    declared, unit = declaration_of(prior), context.centrings[term].unit
    _check_shape(term, declared.takes_times, context)
    site = FieldSite(name=term.label, terms=[term], prior=prior, axes=term.axes)
    is_walk = declared.kind == "walk" and not declared.given.get("cyclic")
    locations = (
        _times_of(term.all_factors[0]) if term.all_factors and declared.takes == "size" else None
    )
    if not term.all_factors and not term.sums_to_zero and not context.resolved.is_format_1:
        (covariate,) = (x for x in term.covariates if x.names)
        locations, site.basis = covariate.walk_basis()
        _check_plain_walk(term, is_walk and "locations" not in declared.given)
        site.name, site.axes = f"{term.label}_walk", [Axis("knot", tuple(range(len(locations))))]
        # A spline's coefficients are in the units of its curve.
        unit = np.ones(1)
    restrictions = [] if context.resolved.is_format_1 else context.restrictions_on([term])
    site.options = options_from_data(term.label, prior, unit, context)
    if restrictions and (
        declared.kind != "walk"
        or declared.given.get("order", 1) != 1
        or site.basis is not None
        or all(x.is_equation for x in restrictions)
    ):
        raise ValueError(
            f"The constraint {restrictions[0].text!r} holds {term.label!r}, whose prior is a walk "
            "or a map. Of those, only a walk of order 1 over a factor takes inequalities. Use "
            "that, or a prior such as lc.horseshoe."
        )
    if declared.takes == "graph":
        if not isinstance(declared.given.get("graph"), Graph):
            raise TypeError(
                f"The prior of {term.label!r} needs a map, but its `graph` is "
                f"{declared.given.get('graph')!r:.40}. Write partial(lc.bym2, graph=lc.Graph...)."
            )
        site.options |= {"num_times": term.shape[1]} if declared.takes_times else {}
        return site
    site.arguments = (
        (joint_constraint(restrictions, [term], term.axes, None),) if restrictions else site.shape
    )
    if is_walk:
        if locations is not None and "locations" not in declared.given:
            site.options["locations"] = locations
        wide = context.scale.width * context.reach * common_unit(unit)
        free = context.resolved.get(("free", term.label), lambda: _left_out(site, wide, context))
        site.free = {what: FreeDirection(*x) for what, x in free.items()}
        site.name = f"{term.label}_walk" if free else site.name
    return site


def _left_out(site: FieldSite, wide: float, context: PriorContext) -> dict[str, Any]:
    """The directions that a walk lacks, although its term must span what any other prior would."""
    (term,), (size,), free = site.terms, site.shape, dict[str, Any]()
    options = site.all_options
    if options.get("order") == 2 and not _has_slope_along(term, context):
        at = np.asarray(options.get("locations", range(size)), float)
        free["trend"] = at - at.mean(), wide / at.std()
    has_level = any(not other.covariates for other in context.fixed)
    if site.basis is not None and site.basis.sum(0).any() and not has_level:
        free["level"] = np.ones(size), wide
    return free


def _check_shape(term: Term, is_table: bool, context: PriorContext) -> None:
    categories, factors = context.categories, term.all_factors
    if categories or len(term.shape) != 1 + is_table or len(factors) > len(term.shape):
        raise ValueError(
            f"The prior of {term.label!r} is a walk or a map, which needs "
            f"{'a table of areas by times' if is_table else 'the levels of one factor'}, but the "
            f"term has shape {term.shape}{' for each category' * bool(categories)}. Write C(x) "
            "for a numeric column's levels, or use a prior such as lc.horseshoe."
        )
    if factors and not term.margins and not term.groups:
        raise ValueError(
            f"The prior of {term.label!r} is a walk or a map, which sums to zero, but no other "
            "term holds its mean. Keep the intercept, or for a slope write x*a."
        )


def _check_plain_walk(term: Term, is_plain: bool) -> None:
    if not is_plain or len(term.covariates) > 1:
        raise ValueError(
            f"The prior of {term.label!r} is a map, or a walk that is cyclic, has `locations`, is "
            "your own or lies in an interaction. A spline's coefficients take lc.random_walk "
            "alone, spaced by its knots. Pass partial(lc.random_walk, order=2)."
        )


def _has_slope_along(term: Term, context: PriorContext) -> bool:
    """Whether another term is this one with a slope in the place of its factor."""

    def parts(other: Term) -> set[Any]:
        return {part for covariate in other.covariates for part in covariate.parts}

    wanted = parts(term) | {factor.expression for factor in term.all_factors}
    return any(x.is_dense and x is not term and parts(x) == wanted for x in context.fixed)


def _times_of(factor: Categorical) -> np.ndarray | None:
    """The places of a walk's levels, if they are numbers or dates in order."""
    levels: Any = factor.levels
    if isinstance(levels[0], str):
        numbers = [[int(digits) for digits in re.findall("[0-9]+", level)] for level in levels]
        if not factor.is_declared and not (all(numbers) and numbers == sorted(numbers)):
            warnings.warn(
                f"The walk over {factor.label!r} takes its levels in alphabetical order: "
                f"{listing(levels, 5)}. Make the column a categorical to state their order.",
                stacklevel=2,
            )
        return None
    times = places_of(levels)
    return times if times is not None and (np.diff(times) > 0).all() else None
