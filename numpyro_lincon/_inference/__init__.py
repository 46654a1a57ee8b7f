"""Coordinates fitted to the data, for MCMC and for SVI."""

from .adapted import AdaptedModel
from .convergence import R_HAT_LIMIT, Convergence, convergence
from .coordinates import InFittedCoordinates, Information, InformationBySite
from .curvature import Centre, dense_sites, measure
from .guide import AutoShrinkage
from .model_view import ModelView, feasible_value, is_latent
from .plates import whole_plates

__all__ = [
    "R_HAT_LIMIT",
    "AdaptedModel",
    "AutoShrinkage",
    "Centre",
    "Convergence",
    "InFittedCoordinates",
    "Information",
    "InformationBySite",
    "ModelView",
    "convergence",
    "dense_sites",
    "feasible_value",
    "is_latent",
    "measure",
    "whole_plates",
]
