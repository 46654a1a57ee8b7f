"""The set {x : A x = b}, and the ways to build one."""

from .builders import as_axes, as_list, as_matrix, column_labels, linear, sum_to, sum_to_zero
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
    side_of,
    system_of,
    unflatten,
    with_batch_ndim,
    with_side,
    without_rows,
)
from .projection import projected, shift_space
from .sums import Sums
