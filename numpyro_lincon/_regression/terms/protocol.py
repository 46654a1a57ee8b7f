"""What the prior of any kind of term provides, and what it is told when it is built.

A kind of term reads its columns as a `Covariate` or a factor does. A `TermPrior` then samples it,
gives its coefficients, draws its new levels and describes it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.input import Axis
from ..._base.types import Draws, Numeric
from ..._priors.handlers import unwrap
from ..design import Centring, Design, Resolved, Restriction, Term, joined
from ..families import PredictorScale

Coefficients: TypeAlias = dict[Term, Numeric]
"""For each term, its coefficients along the last axis."""


class PrintedLine(NamedTuple):
    """One line of a printed model."""

    term: str
    shape: str = ""
    constraint: str = ""
    prior: str = ""


class WeakRidge(NamedTuple):
    """The default prior of one term.

    Attributes:
        sds: one for each of its columns.
        is_widened: whether they were raised, because the usual ones would overrule the data.
    """

    loc: float
    sds: np.ndarray
    is_widened: bool = False

    def text(self, is_shifted: bool) -> str:
        """The prior as it is printed."""
        text = f"Normal({shown(self.loc)}, {shown(self.sds)})"
        return (
            text
            + " at the columns' means" * is_shifted
            + ", widened for these data" * self.is_widened
        )


def side_by_side(ridges: Mapping[Term, WeakRidge]) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the sd of each coefficient of these terms, before any zero sum or equation."""
    centres = [np.full(term.size, ridge.loc) for term, ridge in ridges.items()]
    sds = [np.tile(ridge.sds, term.cells.size) for term, ridge in ridges.items()]
    return np.hstack(centres), np.hstack(sds)


@dataclass(frozen=True, kw_only=True)
class PriorContext:
    """What the priors of one predictor share.

    Attributes:
        reach: the size that a term should be able to give the linear predictor.
        num_rows: the number of observations, with repeats.
        fixed: the terms that are not group terms.
        categories: the axis that each term gains in the categorical family.
    """

    scale: PredictorScale
    reach: float
    num_rows: float
    fixed: list[Term]
    restrictions: list[Restriction]
    centrings: dict[Term, Centring]
    categories: Axis | None
    resolved: Resolved

    @property
    def tied(self) -> set[Term]:
        """The terms that an equation or inequality holds."""
        return {term for restriction in self.restrictions for term in restriction.weights}

    def restrictions_on(self, terms: Sequence[Term]) -> list[Restriction]:
        """The equations and inequalities that hold no other term than these."""
        return [x for x in self.restrictions if x.weights.keys() <= set(terms)]

    def weak_ridge(self, term: Term, holds_level: bool) -> WeakRidge:
        """The usual default prior, under which each column moves the predictor by a few spreads."""
        sds = self.scale.width * self.reach * self.centrings[term].unit
        return WeakRidge(loc=self.scale.location if holds_level else 0.0, sds=sds)

    def is_shifted(self, term: Term) -> bool:
        """Whether centring a higher term moves this one, so that its prior is at the means."""
        return any(lower is term for x in self.centrings.values() for lower, _ in x.shifts)


class TermPrior(ABC):
    """The joint prior of one term or several. Its coefficients are those of the centred columns.

    Attributes:
        scale_sites: the sampled sites that new groups share with the fitted ones.
    """

    terms: list[Term]
    scale_sites: Sequence[str] = ()

    @abstractmethod
    def sample(self, earlier: Draws) -> Draws:
        """Sample its sites, given those that were sampled `earlier`."""

    @abstractmethod
    def coefficients(self, values: Draws) -> Coefficients:
        """Its terms' coefficients, from one draw of the sites or from many."""

    @abstractmethod
    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        """Fill in the prior on a term's line, and add lines for any scales."""

    def new_groups(self, rng_key: Array, values: Draws, design: Design) -> Coefficients:
        """For one draw, the effects of the design's new groups. A group term or a walk has any."""
        return {}

    def extended(self, fitted: Numeric, new: Numeric, design: Design) -> Numeric:
        """A term's coefficients, and after them those that the effects of new groups make."""
        return joined([fitted, new])

    def site_names(self, earlier: Draws) -> list[str]:
        """The names that its sites take. Any fault in the prior shows here."""
        return [term.label for term in self.terms]

    def restriction_along(self, site: str, inward: np.ndarray, context: PriorContext) -> str:
        """The user's words for the inequality that has this normal in one of its sites, if any."""
        return ""

    def is_site(self, term: Term) -> bool:
        """Whether the term's coefficients are a site that it samples, under the term's label."""
        return False


def common_unit(units: Numeric) -> float:
    """One unit for all of a term's columns, which is the root mean square of their own."""
    return math.sqrt(np.mean(np.square(units)))


def shown(value: Any) -> str:
    """A distribution or an option as it is printed. An array shows its range."""
    if isinstance(value, Distribution):
        return _shown_law(unwrap(value))
    if isinstance(value, bool | str) or np.asarray(value).dtype.kind not in "iuf":
        return f"{value!s:.60}"
    numbers = np.asarray(value, float)
    ends = [
        f"{x:,.0f}" if 1e3 <= abs(x) < 1e9 else f"{x + 0:.3g}"
        for x in (numbers.min(), numbers.max())
    ]
    return " to ".join(dict.fromkeys(ends))


def _shown_law(law: Any) -> str:
    if isinstance(law, dist.Exponential):
        return f"Exponential(mean {shown(1 / np.asarray(law.rate))})"
    known = {name: shown(getattr(law, name)) for name in law.arg_constraints if hasattr(law, name)}
    parts = list(known.values())
    if known.keys() <= {"low", "high"} and hasattr(law, "base_dist"):
        # Such a law is another one that was truncated or transformed, which holds the numbers.
        parts = [shown(law.base_dist), *(f"{name}={x}" for name, x in known.items())]
        for step in law.transforms if type(law) is dist.TransformedDistribution else ():
            numbers = ", ".join(map(shown, jax.tree.leaves(step)))
            parts.append(f"{type(step).__name__}({numbers})")
    return f"{type(law).__name__}({', '.join(parts)})"
