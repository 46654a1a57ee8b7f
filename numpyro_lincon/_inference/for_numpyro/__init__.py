"""What serves NumPyro's own `MCMC` and `SVI`: `adapt` and `AutoShrinkage`."""

from .adapted import AdaptedModel
from .curvature import NoDenseSite, dense_sites
from .family import ScaleField, draw_from_field
from .guide import AutoShrinkage, refuse_discrete

__all__ = [
    "AdaptedModel",
    "AutoShrinkage",
    "NoDenseSite",
    "ScaleField",
    "dense_sites",
    "draw_from_field",
    "refuse_discrete",
]
