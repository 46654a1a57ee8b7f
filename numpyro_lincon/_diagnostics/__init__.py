"""R-hat, ESS and the verdict, for fits and batches alike."""

from .convergence import R_HAT_LIMIT, Convergence, convergence
from .verdict import Outcome, Verdict, site_convergence

__all__ = ["R_HAT_LIMIT", "Convergence", "Outcome", "Verdict", "convergence", "site_convergence"]
