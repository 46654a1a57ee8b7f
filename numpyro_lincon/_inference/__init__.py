"""Coordinates fitted to the data, for MCMC and for SVI."""

from .adapt import adapt_traced
from .convergence import convergence
from .guide import AutoShrinkage
from .model_view import feasible_value, is_latent

__all__ = ["AutoShrinkage", "adapt_traced", "convergence", "feasible_value", "is_latent"]
