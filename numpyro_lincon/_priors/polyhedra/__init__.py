"""Inequalities: the sets, one map onto them all, and the priors on them."""

from .builders import bounded, inequality, ordered, simplex
from .coefficients import RestrictedCoefficients
from .dirichlet import dirichlet
from .law import FlatLaw
from .paths import running_sum
from .polyhedron import Polyhedron, equalities_of
from .site import refuse_new_levels, sample_in_parts, sample_on_polyhedron
from .tidy import EmptySet
from .walk import RestrictedWalk

__all__ = [
    "EmptySet",
    "FlatLaw",
    "Polyhedron",
    "RestrictedCoefficients",
    "RestrictedWalk",
    "bounded",
    "dirichlet",
    "equalities_of",
    "inequality",
    "ordered",
    "refuse_new_levels",
    "running_sum",
    "sample_in_parts",
    "sample_on_polyhedron",
    "simplex",
]
