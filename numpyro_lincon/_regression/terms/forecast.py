"""Continue a walk over a factor to levels that come after the fitted ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input import Levels, listing, unseen_labels
from ..._base.types import Numeric
from ..._priors import declaration_of
from ..._priors.fields import Walk
from ..design import Design, Term
from ..formula import Categorical, CompleteRows, as_fitted


def places_of(levels: Levels) -> np.ndarray | None:
    """Where some levels lie on a line, if they are numbers or dates. The second is to the right."""
    values: Any = levels
    try:
        places = np.array([(x - values[0]) / (values[1] - values[0]) for x in values], float)
    except TypeError:
        return None
    is_rising_number = isinstance(values[0], int | float) and values[1] > values[0]
    return np.array(levels, float) if is_rising_number else places


def continued_factors(terms: Sequence[Term], priors: Mapping[str, Any]) -> set[Categorical]:
    """The factors whose levels are places in order, and all of whose terms are open walks."""

    def is_open_walk(term: Term) -> bool:
        if term.label not in priors or len(term.shape) != 1 or len(term.all_factors) != 1:
            return False
        declared, places = declaration_of(priors[term.label]), places_of(term.axes[0].levels)
        is_spaced = places is not None and (np.diff(places) > 0).all()
        is_plain = not declared.given.get("cyclic") and "locations" not in declared.given
        return declared.kind == "walk" and is_plain and bool(is_spaced)

    walks = [term for term in terms if is_open_walk(term)]
    others = {factor for term in terms if term not in walks for factor in term.all_factors}
    return {term.all_factors[0] for term in walks} - others


class LaterLevels(NamedTuple):
    """Some rows of a factor that is continued.

    Attributes:
        codes: each row's level. The later ones follow the fitted ones, in order.
        horizons: how far each later level lies beyond the last fitted one, in mean gaps.
    """

    codes: np.ndarray
    horizons: np.ndarray

    @classmethod
    def of(cls, factor: Categorical, rows: CompleteRows) -> LaterLevels:
        """Read the rows, and refuse a new level that does not come after the fitted ones."""
        label, levels = factor.label, factor.levels
        given = factor.expression.evaluate(rows).as_labels()[1]
        new = unseen_labels(as_fitted(label, given, levels, allow_new=False), levels)
        places = None if any(isinstance(x, str) for x in new) else places_of((*levels, *new))
        if places is None:
            raise ValueError(
                f"The walk over {label!r} has no place for {listing(new)}. To forecast, pass "
                f"numbers or dates of the type of its levels, such as {levels[-1]!r}."
            )
        fitted, later = np.split(places, [len(levels)])
        horizons = (later - fitted[-1]) / np.diff(fitted).mean()
        if early := [x for x, horizon in zip(new, horizons, strict=True) if not horizon > 0]:
            raise ValueError(
                f"The walk over {label!r} was not fitted at {listing(early)}, and it only goes on "
                f"after its last level, {levels[-1]!r}. Drop those rows, or fit a curve with s()."
            )
        order = np.argsort(horizons)
        longer = replace(factor, levels=(*levels, *(new[i] for i in order)))
        return cls(codes=longer.encode(rows), horizons=horizons[order])


def with_later_levels(design: Design, later: Mapping[Categorical, LaterLevels]) -> Design:
    """The design in which each walk's later levels are its new groups."""
    found = {
        term: later[factor]
        for term in design.cells
        for factor in term.all_factors
        if factor in later and len(later[factor].horizons)
    }
    return replace(
        design,
        cells={**design.cells, **{term: x.codes.astype(np.int32) for term, x in found.items()}},
        new_groups={**design.new_groups, **{term: len(x.horizons) for term, x in found.items()}},
        horizons={term: x.horizons for term, x in found.items()},
    )


def expected_path(walk: Walk, fitted: Numeric, horizons: np.ndarray) -> Numeric:
    """The mean of the forecast: the last value, and at order 2 the last slope from there."""
    slope = (fitted[..., -1:] - fitted[..., -2:-1]) / walk.gaps[-1]
    return fitted[..., -1:] + slope * horizons * (walk.order == 2)


def departures(rng_key: Array, walk: Walk, horizons: np.ndarray) -> Array:
    """A draw of the forecast less its mean, at a scale of 1.

    The walk goes on in continuous time, so the law at one horizon does not depend on which others
    are asked for. At multiples of the last gap it is the law of the walk in steps of that gap.
    """
    gaps, last = np.diff(horizons, prepend=0), walk.gaps[-1]
    noise = jax.random.normal(rng_key, (3, len(gaps)))
    changes = np.sqrt(gaps) * noise[0]
    if walk.order == 2:
        # The last fitted slope is that of half a gap ago, and has changed since.
        slopes = np.sqrt(last / 2) * noise[1, 0] + jnp.cumsum(changes) - changes / 2
        changes = gaps * slopes + np.sqrt(gaps**3 / 12 + gaps * last**2 / 6) * noise[2]
    return walk.step * jnp.cumsum(changes)
