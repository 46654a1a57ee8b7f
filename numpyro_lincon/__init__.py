"""Shrinkage priors under linear constraints A x = b, for NumPyro."""

from ._fit.batch.mcmc import batch_mcmc
from ._fit.batch.sbc import sbc
from ._fit.batch.svi import batch_svi
from ._fit.results.batch import BatchResult
from ._fit.results.fit import Fit
from ._fit.results.summary import Summary
from ._fit.single.call import fit
from ._inference.coordinates.start import start_at
from ._inference.for_numpyro.adapt import adapt
from ._inference.for_numpyro.guide import AutoShrinkage
from ._moved import keep_old_modules as _keep_old_modules
from ._priors.constraints.builders import linear, sum_to, sum_to_zero
from ._priors.constraints.constraint import LinearConstraint
from ._priors.correlated import bym2, icar, random_walk
from ._priors.designs.factor import Factor, arviz_labels
from ._priors.designs.graph import Graph
from ._priors.distributions import kl as _kl  # noqa: F401  (registers the divergence with NumPyro)
from ._priors.distributions.marginals import match_marginals
from ._priors.distributions.multivariate import ConstrainedMultivariateNormal
from ._priors.distributions.normal import ConstrainedNormal
from ._priors.distributions.transforms import (
    SubspaceCholeskyTransform,
    SubspaceHouseholderTransform,
)
from ._priors.handlers.constrain import constrain
from ._priors.handlers.extend import extend
from ._priors.handlers.reparam import SubspaceReparam
from ._priors.polyhedra import Polyhedron, bounded, dirichlet, inequality, ordered, simplex
from ._priors.shrinkage import (
    hierarchical_ridge,
    horseshoe,
    horseshoe_plus,
    lasso,
    r2d2,
    regularized_horseshoe,
    ridge,
    student_t,
)
from ._priors.slopes import correlated_ridge
from ._priors.space_time import space_time
from ._regression import Family, Predictor, Regression

_keep_old_modules()

__version__ = "0.3.0"

__all__ = [
    "AutoShrinkage",
    "BatchResult",
    "ConstrainedMultivariateNormal",
    "ConstrainedNormal",
    "Factor",
    "Family",
    "Fit",
    "Graph",
    "LinearConstraint",
    "Polyhedron",
    "Predictor",
    "Regression",
    "SubspaceCholeskyTransform",
    "SubspaceHouseholderTransform",
    "SubspaceReparam",
    "Summary",
    "adapt",
    "arviz_labels",
    "batch_mcmc",
    "batch_svi",
    "bounded",
    "bym2",
    "constrain",
    "correlated_ridge",
    "dirichlet",
    "extend",
    "fit",
    "hierarchical_ridge",
    "horseshoe",
    "horseshoe_plus",
    "icar",
    "inequality",
    "lasso",
    "linear",
    "match_marginals",
    "ordered",
    "r2d2",
    "random_walk",
    "regularized_horseshoe",
    "ridge",
    "sbc",
    "simplex",
    "space_time",
    "start_at",
    "student_t",
    "sum_to",
    "sum_to_zero",
]
