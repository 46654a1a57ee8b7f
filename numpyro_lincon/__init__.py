"""Shrinkage priors under linear constraints A x = b, for NumPyro."""

from . import _moved  # noqa: F401  (lets older pickles open)
from ._batch.mcmc import batch_mcmc
from ._batch.sbc import sbc
from ._batch.svi import batch_svi
from ._constraints.builders import linear, sum_to, sum_to_zero
from ._constraints.constraint import LinearConstraint
from ._coordinates.adapt import adapt
from ._coordinates.start import start_at
from ._designs.factor import Factor, arviz_labels
from ._designs.graph import Graph
from ._distributions import kl as _kl  # noqa: F401  (registers the divergence with NumPyro)
from ._distributions.marginals import match_marginals
from ._distributions.multivariate import ConstrainedMultivariateNormal
from ._distributions.normal import ConstrainedNormal
from ._distributions.transforms import SubspaceCholeskyTransform, SubspaceHouseholderTransform
from ._fit.call import fit
from ._guide.guide import AutoShrinkage
from ._handlers.constrain import constrain
from ._handlers.extend import extend
from ._handlers.reparam import SubspaceReparam
from ._priors.correlated import bym2, icar, random_walk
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
from ._regression import Regression
from ._results.batch import BatchResult
from ._results.fit import Fit
from ._results.summary import Summary

__version__ = "0.2.0"

__all__ = [
    "AutoShrinkage",
    "BatchResult",
    "ConstrainedMultivariateNormal",
    "ConstrainedNormal",
    "Factor",
    "Fit",
    "Graph",
    "LinearConstraint",
    "Regression",
    "SubspaceCholeskyTransform",
    "SubspaceHouseholderTransform",
    "SubspaceReparam",
    "Summary",
    "adapt",
    "arviz_labels",
    "batch_mcmc",
    "batch_svi",
    "bym2",
    "constrain",
    "correlated_ridge",
    "extend",
    "fit",
    "hierarchical_ridge",
    "horseshoe",
    "horseshoe_plus",
    "icar",
    "lasso",
    "linear",
    "match_marginals",
    "r2d2",
    "random_walk",
    "regularized_horseshoe",
    "ridge",
    "sbc",
    "space_time",
    "start_at",
    "student_t",
    "sum_to",
    "sum_to_zero",
]
