"""The Gaussian latents of a model, their curvature, and coordinates fitted to it."""

from .agreement import (
    LINE,
    Evaluated,
    disagreements,
    evaluated_both_ways,
    lines_through,
    with_other_last_digits,
)
from .block import Block, BlockPrior, Curvature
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
from .potentials import normal_potential
from .roles import Roles, assign_roles, gain_of, independent_normals
from .stacking import Stacking
from .start import start_at
from .target import Coordinates, Latents, Refit, Target
from .traced_model import NormalPrior, Subsampled, SubspacePrior, TracedModel
