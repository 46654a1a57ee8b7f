"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .agreement import (
    Evaluated,
    disagreements,
    evaluated_both_ways,
    lines_through,
    with_other_last_digits,
)
from .diagonals import EXACT_LIMIT, derivatives, diagonals, projector
from .information import Information, InformationBySite
from .latents import (
    feasible_trace,
    feasible_value,
    is_discrete_latent,
    is_latent,
    is_unbounded,
    latent_shapes,
    subsampled_plates,
)
from .plain import PlainTarget
from .plates import whole_plates
from .roles import Roles
from .stacking import Stacking
from .start import start_at
from .target import Coordinates, Latents, Refit, Target
from .traced_model import Subsampled, TracedModel
