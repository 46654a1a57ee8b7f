"""R-hat, ESS and the verdict, for fits and batches alike."""

from .convergence import LEAST_BFMI, R_HAT_LIMIT, Convergence, convergence, least_bfmi
from .verdict import Outcome, Verdict, site_convergence

__all__ = [
    "LEAST_BFMI",
    "R_HAT_LIMIT",
    "Convergence",
    "Outcome",
    "Verdict",
    "convergence",
    "least_bfmi",
    "site_convergence",
]
