"""Variational families in which coefficients stay conditional on their scales."""

from .family import ScaleField, draw_from_field
from .guide import AutoShrinkage, refuse_discrete

__all__ = ["AutoShrinkage", "ScaleField", "draw_from_field", "refuse_discrete"]
