"""The types that recur throughout the package."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array
from scipy.sparse import sparray

Shape: TypeAlias = tuple[int, ...]

Model: TypeAlias = Callable[..., Any]
"""A NumPyro model."""

Message: TypeAlias = dict[str, Any]
"""What NumPyro passes through its handlers for one site, and keeps in a trace."""

Values: TypeAlias = dict[str, Array]
"""One array for each site: a single point, or draws along leading axes."""

Draws: TypeAlias = dict[str, Any]
"""One NumPy or JAX array for each site, with draws along the leading axes."""

Arguments: TypeAlias = dict[str, Any]
"""A model's keyword arguments."""

SparseMatrix: TypeAlias = sparray

Numeric: TypeAlias = Any
"""A Python number, a NumPy array or a JAX array. A union would need a cast at every use."""

PyTree: TypeAlias = Any
"""Arrays in any nest of tuples, dicts and registered classes."""

Labels: TypeAlias = Any
"""One column of labels: a list, a NumPy array, or a pandas or polars column."""
