"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .adapted import AdaptedModel
from .blueprint import Blueprint, Subsampled
from .coordinates import Information, InformationBySite
from .curvature import Centre, dense_sites, measure
from .gaussians import FittedRun, Split, Stacking, run_fitted, split_latents
from .model_view import ModelView, feasible_value, is_latent
from .pilot import PILOT_STEPS, find_centre
from .plates import view_of_all_data, whole_plates
from .start import start_at
from .target import Coordinates, Place, Refit, Target

__all__ = [
    "PILOT_STEPS",
    "AdaptedModel",
    "Blueprint",
    "Centre",
    "Coordinates",
    "FittedRun",
    "Information",
    "InformationBySite",
    "ModelView",
    "Place",
    "Refit",
    "Split",
    "Stacking",
    "Subsampled",
    "Target",
    "dense_sites",
    "feasible_value",
    "find_centre",
    "is_latent",
    "measure",
    "run_fitted",
    "split_latents",
    "start_at",
    "view_of_all_data",
    "whole_plates",
]
