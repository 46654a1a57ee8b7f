"""The kinds of term, each in one file behind the protocol of protocol.py."""

from ..design import Covariate, FactorKind
from .composition import Composition
from .field import field_site
from .forecast import LaterLevels, continued_factors, with_later_levels
from .groups import GroupEffects, default_sd_prior, effect_directions
from .monotone import Decreasing, Increasing
from .protocol import Coefficients, PrintedLine, PriorContext, TermPrior, WeakRidge, shown
from .restricted import restricted_ridge
from .ridge import CHUNK, SITE, LargeRidge, Pool, is_small
from .simplex import Simplex
from .site import constrained_site, distribution_site
from .slopes import PER_SD, joint_slopes, per_sd
from .smooth import Smooth
from .smooth_prior import SmoothPrior
from .spline import SplineBasis
from .versus import Versus

CALLS: dict[str, type[Covariate | FactorKind]] = {
    "s": Smooth,
    "composition": Composition,
    "versus": Versus,
    "simplex": Simplex,
    "increasing": Increasing,
    "decreasing": Decreasing,
}
"""The calls in a formula that make a kind of term."""
