"""Transforms onto a constraint, and distributions on one."""

from .base import SubspaceDistribution
from .intrinsic import Icar, RandomWalk, check_graph
from .multivariate import ConstrainedMultivariateNormal
from .normal import ConstrainedNormal
from .transforms import SubspaceTransform, check_parameters, flat

__all__ = [
    "ConstrainedMultivariateNormal",
    "ConstrainedNormal",
    "Icar",
    "RandomWalk",
    "SubspaceDistribution",
    "SubspaceTransform",
    "check_graph",
    "check_parameters",
    "flat",
]
