"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .blueprint import Blueprint, Subsampled
from .coordinates import InFittedCoordinates, Information, InformationBySite
from .diagonals import EXACT_LIMIT, diagonals, projector
from .gaussians import FittedRun, Split, Stacking, run_fitted, split_latents
from .model_view import ModelView, feasible_value, is_latent
from .plates import view_of_all_data, whole_plates
from .start import start_at
from .target import Coordinates, Place, Refit, Target

__all__ = [
    "EXACT_LIMIT",
    "Blueprint",
    "Coordinates",
    "FittedRun",
    "InFittedCoordinates",
    "Information",
    "InformationBySite",
    "ModelView",
    "Place",
    "Refit",
    "Split",
    "Stacking",
    "Subsampled",
    "Target",
    "diagonals",
    "feasible_value",
    "is_latent",
    "projector",
    "run_fitted",
    "split_latents",
    "start_at",
    "view_of_all_data",
    "whole_plates",
]
