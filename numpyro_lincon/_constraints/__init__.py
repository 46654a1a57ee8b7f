"""Constraints, and the designs that they come from."""

from .builders import sum_to_zero
from .constraint import (
    LinearConstraint,
    axes_of,
    check_constraint,
    compensated,
    constraint_batch_shape,
    equal_arrays,
    flatten,
    in_level_order,
    is_homogeneous,
    is_near,
    particular_solution,
    system_of,
    unflatten,
    with_batch_ndim,
)
from .graph import Graph, laplacian_of

__all__ = [
    "Graph",
    "LinearConstraint",
    "axes_of",
    "check_constraint",
    "compensated",
    "constraint_batch_shape",
    "equal_arrays",
    "flatten",
    "in_level_order",
    "is_homogeneous",
    "is_near",
    "laplacian_of",
    "particular_solution",
    "sum_to_zero",
    "system_of",
    "unflatten",
    "with_batch_ndim",
]
