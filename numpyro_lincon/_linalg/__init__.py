"""Linear algebra of Ax = b on flat vectors. Nothing here knows NumPyro."""

from .axes import AxisSystem, sums_matrix
from .cholesky import check_cholesky, cholesky_sqrt, sqrt_matrix
from .correlated import CorrelatedSqrt, from_precision, from_scale_tril, solve_lower
from .fitted import FittedMap, Likelihood, Placement, fit_map
from .kriging import kriging_sqrt, table_of
from .laplacian import Laplacian, LaplacianSqrt
from .reduction import linked, members
from .sparse import SparseSystem
from .square_root import STATIC, Gaussian, ScaledSqrt, SquareRoot
from .system import System
from .traced import TracedSystem
from .walk import WalkSqrt, trend

__all__ = [
    "STATIC",
    "AxisSystem",
    "CorrelatedSqrt",
    "FittedMap",
    "Gaussian",
    "Laplacian",
    "LaplacianSqrt",
    "Likelihood",
    "Placement",
    "ScaledSqrt",
    "SparseSystem",
    "SquareRoot",
    "System",
    "TracedSystem",
    "WalkSqrt",
    "check_cholesky",
    "cholesky_sqrt",
    "fit_map",
    "from_precision",
    "from_scale_tril",
    "kriging_sqrt",
    "linked",
    "members",
    "solve_lower",
    "sqrt_matrix",
    "sums_matrix",
    "table_of",
    "trend",
]
