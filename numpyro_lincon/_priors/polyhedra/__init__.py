"""Inequalities: the sets, one map onto them all, and the priors on them."""

from .builders import bounded, inequality, ordered, simplex
from .coefficients import RestrictedCoefficients
from .dirichlet import dirichlet
from .handwritten import remap_dirichlets
from .normal import RestrictedNormal
from .paths import running_sum
from .polyhedron import Polyhedron, equalities_of
from .pressure import pressed_bounds
from .site import refuse_new_levels, sample_in_parts, sample_on_polyhedron
from .tidy import EmptySet
from .walk import RestrictedWalk
