"""R-hat, ESS and the verdict, for fits and batches alike."""

from .convergence import Convergence, convergence, least_bfmi, misses_neck
from .criteria import (
    LEAST_BFMI,
    LEAST_RESOLUTION,
    LEAST_TO_MOVE,
    R_HAT_LIMIT,
    Criteria,
    frozen_chains,
    is_cut_short,
    is_unresolved,
    piles_up,
)
from .remedies import FOR_FORMULAS, FOR_FUNCTIONS, Remedies
from .verdict import Outcome, Verdict, site_convergence
