"""Variational families in which coefficients stay conditional on their scales."""

from .family import Parameters, ScaleField, draw_latents, first_parameters
from .guide import AutoShrinkage, refuse_discrete
from .joint import Correction, Quadratic
from .quadratic import measure_quadratic, quadratic_shapes, run_pilot

__all__ = [
    "AutoShrinkage",
    "Correction",
    "Parameters",
    "Quadratic",
    "ScaleField",
    "draw_latents",
    "first_parameters",
    "measure_quadratic",
    "quadratic_shapes",
    "refuse_discrete",
    "run_pilot",
]
