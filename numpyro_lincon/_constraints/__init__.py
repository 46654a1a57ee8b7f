"""Constraints, and the designs that they come from."""

from .builders import sum_to_zero
from .constraint import (
    LinearConstraint,
    check_constraint,
    compensated,
    constraint_batch_shape,
    equal_arrays,
    flatten,
    is_homogeneous,
    particular_solution,
    system_of,
    unflatten,
    with_batch_ndim,
)
from .graph import Graph, laplacian_of

__all__ = [
    "Graph",
    "LinearConstraint",
    "check_constraint",
    "compensated",
    "constraint_batch_shape",
    "equal_arrays",
    "flatten",
    "is_homogeneous",
    "laplacian_of",
    "particular_solution",
    "sum_to_zero",
    "system_of",
    "unflatten",
    "with_batch_ndim",
]
