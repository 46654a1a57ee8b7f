"""The paper: priors that are called inside a model, and in the folders all that they rest on."""

from .correlated import icar, random_walk
from .declaration import Declaration, Meaning, declaration_of, declare
from .locations import gaps_between
from .monotone import monotone
from .scales import check_prior
from .shrinkage import hierarchical_ridge, horseshoe, ridge
from .slopes import correlated_ridge
from .space_time import space_time
