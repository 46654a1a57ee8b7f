"""Coordinates fitted to the data, for MCMC and for SVI."""

from .adapted import AdaptedModel
from .convergence import R_HAT_LIMIT, Convergence, convergence
from .coordinates import InFittedCoordinates, InformationBySite
from .curvature import Centre, dense_sites, measure
from .family import Parameters, ScaleField, draw_latents, first_parameters
from .gaussians import Stacking, blank_information, latent_shapes, split_latents
from .guide import AutoShrinkage, refuse_discrete
from .joint import Correction, Quadratic
from .model_view import ModelView, feasible_value, is_latent
from .plates import view_of_all_data, whole_plates
from .quadratic import measure_quadratic, quadratic_shapes, run_pilot

__all__ = [
    "R_HAT_LIMIT",
    "AdaptedModel",
    "AutoShrinkage",
    "Centre",
    "Convergence",
    "Correction",
    "InFittedCoordinates",
    "InformationBySite",
    "ModelView",
    "Parameters",
    "Quadratic",
    "ScaleField",
    "Stacking",
    "blank_information",
    "convergence",
    "dense_sites",
    "draw_latents",
    "feasible_value",
    "first_parameters",
    "is_latent",
    "latent_shapes",
    "measure",
    "measure_quadratic",
    "quadratic_shapes",
    "refuse_discrete",
    "run_pilot",
    "split_latents",
    "view_of_all_data",
    "whole_plates",
]
