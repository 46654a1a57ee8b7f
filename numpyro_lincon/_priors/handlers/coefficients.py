"""Sample normal coefficients under a constraint, by conditioning or by projection."""

from __future__ import annotations

from functools import partial, singledispatch
from typing import Any

from jax import Array
from numpyro.distributions import Distribution

from ..._base.input import check_choice
from ..._base.types import Numeric, Values
from ..constraints import LinearConstraint, axes_of, compensated, projected, without_rows
from ..distributions import ProjectedNormal, base_of, conditioned_normal
from .derived import sample_derived
from .extend import record_extended, unrecorded
from .given import given_value, on_constraint
from .naming import describe_site
from .new_levels import NewLevels
from .reparam import METHODS, sample_on_subspace

IMPOSITIONS = ("condition", "project")


class Coefficients:
    """The site of a shrinkage prior, with the options that all of them share.

    Attributes:
        new: the levels that `extend` asks for.
        typical: the size of a large coefficient, if the prior's options say it.
    """

    typical: Numeric = None

    def __init__(
        self, name: str, constraint: LinearConstraint, compensate: bool, method: str, impose: str
    ) -> None:
        check_choice("method", method, METHODS)
        check_choice("impose", impose, IMPOSITIONS)
        self._name, self._constraint = name, constraint
        self._compensate, self._method, self._impose = compensate, method, impose
        self.new = NewLevels(name, constraint)

    def sample(self, loc: Numeric, scale: Numeric, new_scale: Numeric = None) -> Array:
        """The coefficients, given their sds before the constraint.

        New levels have the sds `new_scale`, or else the one that all the old levels share.
        """
        widened = compensated(self._constraint, scale) if self._compensate else scale
        if self._impose == "project":
            free = conditioned_normal(without_rows(self._constraint), loc, widened)
            fn: Distribution = ProjectedNormal(self._constraint, free)
        else:
            fn = conditioned_normal(self._constraint, loc, widened)
        if not self.new.number:
            return sample_normal(self._name, fn, self._method)

        self.new.common("loc", loc)
        new_scale = self.new.common("scale", scale) if new_scale is None else new_scale
        self.new.check_draws(fn)
        # The old levels cannot be a sample site, since their name goes to the longer vector.
        method = METHODS[0] if self._method == "centered" else self._method
        with unrecorded(self._name):
            old = sample_normal(self._name, fn, method)
        noise, centre_noise = self.new.standard_normals(fn.batch_shape)
        value = self.new.append(old, scale, new_scale * noise, centre_noise, self._compensate)
        return record_extended(self._name, value)


@singledispatch
def coefficients_on(
    constraint: Any, name: str, compensate: bool, method: str, impose: str
) -> Coefficients:
    """The site of a shrinkage prior. A constraint with inequalities registers its own kind."""
    return Coefficients(name, constraint, compensate, method, impose)


def sample_normal(name: str, fn: Distribution, method: str) -> Array:
    """Sample a conditioned or a projected normal. The latter has its draw at `{name}_free`."""
    if not isinstance(fn, ProjectedNormal):
        return sample_on_subspace(name, fn, method)
    free_name = f"{name}_free"
    describe_site(name, axes_of(fn.constraint))
    describe_site(free_name, role="free", of=name)

    def draw() -> Array:
        # Without rows, all the methods that are not centred are the same map.
        free = sample_on_subspace(
            free_name, fn.free, method if method == "centered" else METHODS[0]
        )
        return projected(fn.constraint, free)

    def parts_of(value: Array) -> Values:
        held = given_value(free_name, fn.free), given_value(f"{free_name}_base", base_of(fn.free))
        return {} if any(held) else {free_name: fn.likeliest_free(value)}

    return sample_derived(
        name, fn, draw, parts_of, partial(on_constraint, constraint=fn.constraint)
    )
