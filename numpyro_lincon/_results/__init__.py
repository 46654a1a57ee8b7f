"""What a fit returns: its summaries, answers, plots and export."""

from .batch import BAD_START, ESS_PER_CHAIN, NOT_FINITE, OK, STUCK, BatchResult, collect, has_nan
from .export import sampler_statistics
from .fit import Fit
from .origin import Origin

__all__ = [
    "BAD_START",
    "ESS_PER_CHAIN",
    "NOT_FINITE",
    "OK",
    "STUCK",
    "BatchResult",
    "Fit",
    "Origin",
    "collect",
    "has_nan",
    "sampler_statistics",
]
