"""Linear algebra of Ax = b on flat vectors. Nothing here knows NumPyro."""

from .axes import AxisSystem, sums_matrix
from .cholesky import check_cholesky, cholesky_sqrt, sqrt_matrix
from .correlated import CorrelatedSqrt, from_precision, from_scale_tril, solve_lower
from .fitted import LARGEST_SCALE, FittedMap, Likelihood, Placement, SqrtMap, fit_map, narrow
from .kriging import kriging_sqrt, table_of
from .orthonormal import ridge_basis, ridge_energy, whitened_basis
from .reduction import linked, members
from .sparse import SparseSystem, reduction_of, sparse_times
from .square_root import (
    STATIC,
    DerivedSqrt,
    FreeSqrt,
    Gaussian,
    Pick,
    ScaledSqrt,
    SquareRoot,
    side_by_side,
)
from .system import System, tolerance
from .traced import TracedSystem
