"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .agreement import (
    Evaluated,
    disagreements,
    lines_through,
    matches_model,
    with_other_last_digits,
)
from .blueprint import Blueprint, Subsampled
from .coordinates import InFittedCoordinates, Information, InformationBySite
from .diagonals import EXACT_LIMIT, diagonals, projector
from .gaussians import FittedRun, Split, Stacking, run_fitted, split_latents
from .model_view import ModelView, feasible_value, is_latent
from .plain import PlainTarget
from .plates import view_of_all_data, whole_plates
from .start import start_at
from .target import Coordinates, Place, Refit, Target

__all__ = [
    "EXACT_LIMIT",
    "Blueprint",
    "Coordinates",
    "Evaluated",
    "FittedRun",
    "InFittedCoordinates",
    "Information",
    "InformationBySite",
    "ModelView",
    "Place",
    "PlainTarget",
    "Refit",
    "Split",
    "Stacking",
    "Subsampled",
    "Target",
    "diagonals",
    "disagreements",
    "feasible_value",
    "is_latent",
    "lines_through",
    "matches_model",
    "projector",
    "run_fitted",
    "split_latents",
    "start_at",
    "view_of_all_data",
    "whole_plates",
    "with_other_last_digits",
]
