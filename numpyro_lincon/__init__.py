"""Shrinkage priors under linear constraints A x = b, for NumPyro."""

from ._constraints.builders import linear, sum_to, sum_to_zero
from ._constraints.constraint import LinearConstraint
from ._constraints.factor import Factor, arviz_labels
from ._distributions import kl as _kl  # noqa: F401  (registers the divergence)
from ._distributions.multivariate import ConstrainedMultivariateNormal
from ._distributions.normal import ConstrainedNormal
from ._distributions.transforms import SubspaceCholeskyTransform, SubspaceHouseholderTransform
from ._handlers.constrain import constrain
from ._handlers.reparam import SubspaceReparam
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

__version__ = "0.1.0"
