"""R-hat, ESS and the verdict, for fits and batches alike."""

from .convergence import (
    LEAST_BFMI,
    LEAST_TO_MOVE,
    R_HAT_LIMIT,
    Convergence,
    convergence,
    is_unresolved,
    least_bfmi,
    misses_neck,
)
from .verdict import Outcome, Verdict, site_convergence

__all__ = [
    "LEAST_BFMI",
    "LEAST_TO_MOVE",
    "R_HAT_LIMIT",
    "Convergence",
    "Outcome",
    "Verdict",
    "convergence",
    "is_unresolved",
    "least_bfmi",
    "misses_neck",
    "site_convergence",
]
