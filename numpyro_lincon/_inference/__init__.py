"""Coordinates fitted to the data, for MCMC and for SVI."""

from .adapt import adapt_traced
from .convergence import R_HAT_LIMIT, Convergence, convergence
from .coordinates import InFittedCoordinates, Information, InformationBySite
from .curvature import EXACT_LIMIT, Centre, measure
from .guide import AutoShrinkage
from .model_view import ModelView, feasible_value, is_latent

__all__ = [
    "EXACT_LIMIT",
    "R_HAT_LIMIT",
    "AutoShrinkage",
    "Centre",
    "Convergence",
    "InFittedCoordinates",
    "Information",
    "InformationBySite",
    "ModelView",
    "adapt_traced",
    "convergence",
    "feasible_value",
    "is_latent",
    "measure",
]
