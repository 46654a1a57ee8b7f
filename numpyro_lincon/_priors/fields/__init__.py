"""Square roots for walks, maps and their products. Nothing here knows NumPyro."""

from .fitted_field import fit_field, fit_noisy_field
from .kronecker import KroneckerSqrt, KroneckerSystem, ModeSqrt, fit_kronecker
from .laplacian import Laplacian, LaplacianSqrt
from .spectrum import DENSE_SPECTRUM, graph_spectrum, walk_spectrum
from .walk import Walk, WalkSqrt, walk_modes
