"""What a fit returns: its summaries, answers, plots and export."""

from .batch import (
    BAD_INDEX,
    BAD_START,
    MISREAD,
    NOT_FINITE,
    OK,
    STUCK,
    BatchResult,
    collect,
    has_converged,
    has_nan,
    remedies_for,
)
from .export import sampler_statistics
from .fit import Fit
from .origin import Origin
