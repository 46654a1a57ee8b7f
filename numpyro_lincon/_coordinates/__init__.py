"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .adapted import AdaptedModel
from .coordinates import InFittedCoordinates, Information, InformationBySite
from .curvature import Centre, dense_sites, measure
from .gaussians import (
    FittedRun,
    Split,
    Stacking,
    blank_information,
    latent_shapes,
    run_fitted,
    split_latents,
)
from .model_view import ModelView, feasible_value, is_latent
from .pilot import PILOT_STEPS, find_centre
from .plates import view_of_all_data, whole_plates

__all__ = [
    "PILOT_STEPS",
    "AdaptedModel",
    "Centre",
    "FittedRun",
    "InFittedCoordinates",
    "Information",
    "InformationBySite",
    "ModelView",
    "Split",
    "Stacking",
    "blank_information",
    "dense_sites",
    "feasible_value",
    "find_centre",
    "is_latent",
    "latent_shapes",
    "measure",
    "run_fitted",
    "split_latents",
    "view_of_all_data",
    "whole_plates",
]
