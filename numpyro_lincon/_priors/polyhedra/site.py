"""Sample a law on a polyhedron through unconstrained coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import ahead_of_time, is_concrete
from ..._base.types import Numeric, Values
from ..constraints import axes_of, flatten, unflatten
from ..handlers import (
    TOLERANCE,
    Given,
    SiteNames,
    added_levels,
    describe_site,
    sample_derived,
    sample_helper,
    stack,
    start_of,
)
from .law import PolyhedralLaw, UnconstrainedLaw
from .polyhedron import Polyhedron, equalities_of, is_within


def refuse_new_levels(name: str) -> None:
    if added_levels(name):
        raise ValueError(
            f"lc.extend names {name!r}, whose constraint has inequalities, and those say nothing "
            "of a new level. Fit with all the levels, with no data for the new ones."
        )


def sample_on_polyhedron(name: str, law: PolyhedralLaw, is_centered: bool = False) -> Array:
    """Sample `{name}_base` and record `name`, or if `is_centered` sample `name` itself."""
    if is_centered:
        _describe(name, law.polyhedron)
        return numpyro.sample(name, law)
    base = UnconstrainedLaw(law)

    def parts_of(x: Array) -> Values:
        return {f"{name}_base": law.transform.coordinates(x)}

    return sample_in_parts(name, law, lambda: sample_base(name, base), parts_of)


def sample_base(name: str, base: UnconstrainedLaw) -> Array:
    """Sample the coordinates of a site, and return its flat coefficients."""
    return base.point(sample_helper(f"{name}_base", base, role="coordinates", of=name)).x


def sample_in_parts(
    name: str, law: PolyhedralLaw, draw: Callable[[], Array], parts_of: Callable[[Array], Values]
) -> Array:
    """As `sample_derived`, for functions that return and take flat coefficients."""
    polyhedron, equalities = law.polyhedron, equalities_of(law.polyhedron)
    _describe(name, polyhedron)

    def parts_at(value: Numeric) -> Values:
        return parts_of(flatten(equalities, value))

    def check(given: Given) -> Array:
        _check_draws(given, polyhedron)
        return is_within(polyhedron, given.value, TOLERANCE)

    pass_on_start(name, law, parts_at)
    return sample_derived(name, law, lambda: unflatten(equalities, draw()), parts_at, check)


def _describe(name: str, polyhedron: Polyhedron) -> None:
    describe_site(name, axes_of(equalities_of(polyhedron)))
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, SiteNames):
            handler.polyhedra[full_name] = polyhedron


def _check_draws(given: Given, polyhedron: Polyhedron) -> None:
    draws = given.all_draws
    if draws is None or not is_concrete(draws, polyhedron):
        return
    with ahead_of_time():
        failed = ~np.isfinite(flatten(equalities_of(polyhedron), draws)).all(-1)
        if not np.all(is_within(polyhedron, draws, TOLERANCE) | failed):
            raise ValueError(
                f"The draws of {given.name!r} are outside the model's {polyhedron!r}. Predict "
                "under the constraint that they were fitted with, or fit again."
            )


def pass_on_start(name: str, law: Distribution, parts_at: Callable[[Numeric], Values]) -> None:
    """Hand a value from `start_at` to the sites that are sampled in this one's place."""
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, SiteNames) and full_name in handler.starts:
            shape = stack.expanded_shape(name, law)
            start = start_of(full_name, handler.starts.pop(full_name), shape, law.support)
            prefix = full_name.removesuffix(name)
            handler.starts |= {prefix + part: x for part, x in parts_at(start).items()}
