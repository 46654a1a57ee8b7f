"""Find what is wrong with a model or its data, before any fit or prediction."""

from .model import NeedsFloat64, check_batch, check_model, warn_caller
from .ranges import check_indices
