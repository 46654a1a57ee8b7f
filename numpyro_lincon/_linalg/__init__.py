"""Linear algebra of Ax = b on flat vectors. Nothing here knows NumPyro."""

from .axes import AxisSystem, sums_matrix
from .cholesky import check_cholesky, cholesky_sqrt, sqrt_matrix
from .correlated import CorrelatedSqrt, from_precision, from_scale_tril, solve_lower
from .fitted import FittedMap, Likelihood, Placement, SqrtMap, fit_map, narrow
from .fitted_field import fit_field, fit_noisy_field
from .kriging import kriging_sqrt, table_of
from .kronecker import KroneckerSqrt, KroneckerSystem, ModeSqrt, fit_kronecker
from .laplacian import Laplacian, LaplacianSqrt
from .reduction import linked, members
from .sparse import SparseSystem
from .spectrum import DENSE_SPECTRUM, graph_spectrum, walk_spectrum
from .square_root import STATIC, FreeSqrt, Gaussian, ScaledSqrt, SquareRoot
from .system import System
from .traced import TracedSystem
from .walk import Walk, WalkSqrt, walk_modes

__all__ = [
    "DENSE_SPECTRUM",
    "STATIC",
    "AxisSystem",
    "CorrelatedSqrt",
    "FittedMap",
    "FreeSqrt",
    "Gaussian",
    "KroneckerSqrt",
    "KroneckerSystem",
    "Laplacian",
    "LaplacianSqrt",
    "Likelihood",
    "ModeSqrt",
    "Placement",
    "ScaledSqrt",
    "SparseSystem",
    "SqrtMap",
    "SquareRoot",
    "System",
    "TracedSystem",
    "Walk",
    "WalkSqrt",
    "check_cholesky",
    "cholesky_sqrt",
    "fit_field",
    "fit_kronecker",
    "fit_map",
    "fit_noisy_field",
    "from_precision",
    "from_scale_tril",
    "graph_spectrum",
    "kriging_sqrt",
    "linked",
    "members",
    "narrow",
    "solve_lower",
    "sqrt_matrix",
    "sums_matrix",
    "table_of",
    "walk_modes",
    "walk_spectrum",
]
