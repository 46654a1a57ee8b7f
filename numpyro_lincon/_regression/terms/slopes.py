"""One prior on all the numeric slopes together."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AffineTransform

from ..._base.input import Axis, listing
from ..._base.types import Draws, Numeric
from ..._priors import declaration_of
from ..design import Term, coefficient_labels, joint_constraint
from .protocol import PriorContext
from .site import OwnSite, options_from_data

PER_SD = "slopes_per_sd"
"""The key under which a prior's own scale is about the slopes of columns with unit sd."""

UNLIKE_SDS = 5.0
"""One scale shrinks two slopes very differently if their columns' sds differ by this factor."""


@dataclass(eq=False, kw_only=True)
class JointSlopes(OwnSite):
    """The site "slopes". With `units`, it holds the slopes of columns with unit sd."""

    units: np.ndarray | None

    def flat(self, values: Draws) -> Numeric:
        flat = super().flat(values)
        return flat if self.units is None else flat * self.units

    def text(self) -> str:
        return f"{super().text()} on all slopes" + ", per sd of each column" * (
            self.units is not None
        )


def joint_slopes(
    terms: list[Term], prior: Any, is_per_sd: bool, context: PriorContext
) -> JointSlopes:
    """Put one prior on these terms, per sd of each column unless the user gave it a scale."""
    units = np.hstack([context.centrings[term].unit for term in terms])
    labels = tuple(label for term in terms for label in coefficient_labels(term))
    is_raw = declaration_of(prior).has_own_scale and not is_per_sd
    if is_raw:
        _warn_of_unlike_sds(prior, 1 / units, labels)
    axes, restrictions = [Axis("slope", labels)], context.restrictions_on(terms)
    constraint = joint_constraint(
        restrictions, terms, axes, context.categories, None if is_raw else units
    )
    typical_unit = np.exp(np.log(units).mean()) if is_raw else 1.0
    return JointSlopes(
        name="slopes",
        terms=terms,
        prior=prior,
        axes=axes,
        categories=context.categories,
        arguments=(constraint,),
        options=options_from_data("slopes", prior, typical_unit, context),
        units=None if is_raw else units,
    )


def per_sd(prior: Distribution, term: Term, context: PriorContext) -> Distribution:
    """The law of a term's slopes, if `prior` is that of a column with unit sd."""
    unit = context.centrings[term].unit.reshape(term.shape)
    if type(prior) is dist.Normal:
        return dist.Normal(prior.loc * unit, prior.scale * unit)
    scaling = AffineTransform(0.0, unit, domain=prior.support)
    return dist.TransformedDistribution(prior.expand(term.shape), scaling)


def _warn_of_unlike_sds(prior: Any, sds: np.ndarray, labels: tuple[str, ...]) -> None:
    declared = declaration_of(prior)
    given = [key for key in declared.given if key in declared.options]
    is_by_slope = any(np.shape(declared.given[key]) for key in given if key != "loc")
    if sds.max() > UNLIKE_SDS * sds.min() and not is_by_slope:
        warnings.warn(
            f"`priors['slopes']` sets {listing(given)}, so the prior is on the slopes in the "
            f"data's own units, and not per sd. But the columns' sds run from {sds.min():.3g} for "
            f"{labels[sds.argmin()]!r} to {sds.max():.3g} for {labels[sds.argmax()]!r}, so it "
            f"shrinks some far more than others. Give it under the key {PER_SD!r}, or rescale the "
            "columns.",
            stacklevel=2,
        )
