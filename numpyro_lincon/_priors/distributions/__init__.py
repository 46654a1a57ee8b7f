"""Transforms onto a constraint, and distributions on one."""

from .base import SubspaceDistribution, base_of, can_be_fitted, transform_of
from .columns import CorrelatedColumns
from .counts import with_quick_density
from .events import KeepsChangingSupport
from .fitted import FittedPrior, FittedTransform
from .intrinsic import Icar, NoisyIcar, RandomWalk, check_graph
from .large_counts import with_exact_draws, with_precise_density
from .multivariate import ConstrainedMultivariateNormal
from .normal import ConstrainedNormal, cheapest_method, check_kriging, conditioned_normal
from .on_logs import (
    BetaBinomialOnLogs,
    NegativeBinomialOnLogs,
    PoissonOnLogs,
    log_chance_above_zero,
)
from .projected import ProjectedNormal
from .space_time import SpaceTime
from .transforms import (
    SubspaceTransform,
    check_parameters,
    coordinates_of,
    flat,
    warn_of_accidental_batch,
    whiten,
)
from .zeros import ZeroOr, ZeroTruncated
