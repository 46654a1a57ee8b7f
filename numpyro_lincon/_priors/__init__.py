"""The paper: priors that are called inside a model, and in the folders all that they rest on."""

from .correlated import icar, random_walk
from .scales import check_prior
from .shrinkage import hierarchical_ridge, horseshoe, ridge
from .slopes import correlated_ridge
from .space_time import space_time

__all__ = [
    "check_prior",
    "correlated_ridge",
    "hierarchical_ridge",
    "horseshoe",
    "icar",
    "random_walk",
    "ridge",
    "space_time",
]
