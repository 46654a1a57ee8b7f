"""Terms with the default prior that inequalities hold. They share one ridge on their set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._base.input import Axis
from ..._priors import ridge
from ..design import Term, coefficient_labels, joint_constraint, stacked, zero_sums_of
from .protocol import PrintedLine, PriorContext, WeakRidge, side_by_side
from .slopes import JointSlopes

SITE = "restricted_terms"


@dataclass(eq=False, kw_only=True)
class RestrictedRidge(JointSlopes):
    """The terms' weak ridges, conditioned on all their equations and inequalities."""

    printed: dict[Term, str]

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        return [line._replace(prior=self.printed[term])]


def restricted_ridge(ridges: Mapping[Term, WeakRidge], context: PriorContext) -> RestrictedRidge:
    """Sample the terms in units near their priors' sds.

    Coefficients that share a row share a unit, and each unit is a power of two. So the rows keep
    their form, and the reported coefficients satisfy them to the last digit.
    """
    terms, restrictions = list(ridges), context.restrictions_on(list(ridges))
    loc, sds = side_by_side(ridges)
    rows = abs(stacked([*restrictions, *zero_sums_of(terms)], terms)[0])
    _, family = connected_components(rows.T @ rows, directed=False)
    exponents = np.bincount(family, np.log2(sds / context.scale.width)) / np.bincount(family)
    units = context.resolved.keep("restricted units", 2.0 ** exponents.round()[family])
    axes = [Axis("coefficient", tuple(x for term in terms for x in coefficient_labels(term)))]
    return RestrictedRidge(
        name=SITE,
        terms=terms,
        prior=ridge,
        axes=axes,
        arguments=(joint_constraint(restrictions, terms, axes, None, units),),
        options={"scale": sds / units, "loc": loc / units, "compensate": False},
        units=units,
        printed={term: x.text(context.is_shifted(term)) for term, x in ridges.items()},
    )
