"""The site of a shrinkage prior whose constraint has inequalities."""

from __future__ import annotations

import numpy as np
from jax import Array

from ..._base.types import Numeric, Values
from ..handlers import METHODS, Coefficients, coefficients_on, describe_site, sample_on_subspace
from .law import UnconstrainedLaw
from .loose import margin_of, sample_loosely
from .normal import RestrictedNormal
from .polyhedron import Polyhedron, equalities_of, form_of
from .site import refuse_new_levels, sample_base, sample_in_parts, sample_on_polyhedron
from .split import TouchedNormal, split_of


class RestrictedCoefficients(Coefficients):
    """As `Coefficients`. Those that no inequality touches are the normal site `{name}_rest`."""

    def __init__(
        self, name: str, polyhedron: Polyhedron, compensate: bool, method: str, impose: str
    ) -> None:
        refuse_new_levels(name)
        super().__init__(name, equalities_of(polyhedron), compensate, method, impose)
        if impose == "project":
            raise ValueError(
                f'Site {name!r} has impose="project", but its constraint has inequalities, and a '
                'projection would pile the draws on their edge. Use impose="condition".'
            )
        if method in ("cholesky", "kriging"):
            raise ValueError(
                f"Site {name!r} has method={method!r}, which is a map onto a subspace, but its "
                "constraint has inequalities. Leave `method` out: the prior is the same."
            )
        self._polyhedron, self._is_centered = polyhedron, method == "centered"

    def sample(self, loc: Numeric, scale: Numeric, new_scale: Numeric = None) -> Array:
        name, split = self._name, split_of(self._polyhedron)
        law = RestrictedNormal(self._polyhedron, loc, scale, self._compensate, self._knee(scale))
        if not self._is_centered and (margin := margin_of(law)):
            return sample_loosely(name, law, margin)
        if self._is_centered or not len(split.untouched):
            return sample_on_polyhedron(name, law, self._is_centered)
        touched = TouchedNormal(law)

        def draw() -> Array:
            x = sample_base(name, UnconstrainedLaw(touched))
            describe_site(f"{name}_rest", role="coordinates")
            return split.joined(
                x, sample_on_subspace(f"{name}_rest", touched.rest_given(x), METHODS[0])
            )

        def parts_of(x: Array) -> Values:
            base = touched.transform.coordinates(x[..., split.touched])
            return {f"{name}_base": base, f"{name}_rest": x[..., split.untouched]}

        return sample_in_parts(name, law, draw, parts_of)

    def _knee(self, scale: Numeric) -> Numeric:
        """One in the coefficients' units. If it followed a latent scale it would make a funnel."""
        if self.typical is not None:
            return self.typical
        return 1.0 if isinstance(scale, Array) else float(np.max(scale))


@coefficients_on.register(Polyhedron)
def _on_polyhedron(
    polyhedron: Polyhedron, name: str, compensate: bool, method: str, impose: str
) -> Coefficients:
    if len(form_of(polyhedron).rows):
        return RestrictedCoefficients(name, polyhedron, compensate, method, impose)
    return Coefficients(name, equalities_of(polyhedron), compensate, method, impose)
