"""The set {x : A x = b}, and the ways to build one."""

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
    is_grouped,
    is_homogeneous,
    is_near,
    labelled,
    on_each_column,
    parents_of,
    particular_solution,
    system_of,
    unflatten,
    with_batch_ndim,
    without_rows,
)
from .projection import projected, shift_space
from .sums import Sums

__all__ = [
    "LinearConstraint",
    "Sums",
    "axes_of",
    "check_constraint",
    "compensated",
    "constraint_batch_shape",
    "equal_arrays",
    "flatten",
    "in_level_order",
    "is_grouped",
    "is_homogeneous",
    "is_near",
    "labelled",
    "on_each_column",
    "parents_of",
    "particular_solution",
    "projected",
    "shift_space",
    "sum_to_zero",
    "system_of",
    "unflatten",
    "with_batch_ndim",
    "without_rows",
]
