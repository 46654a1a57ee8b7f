"""Find what is wrong with a model or its data, before any fit or prediction."""

from .indices import check_indices

__all__ = ["check_indices"]
