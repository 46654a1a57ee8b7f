"""Independent normals, conditioned on a linear constraint."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from .._checks import common_batch_shape
from .._constraints import LinearConstraint, constraint_batch_shape, system_of
from .._linalg import Gaussian, check_cholesky
from .._types import Numeric
from .base import OwnTransform, SubspaceDistribution
from .transforms import SubspaceTransform, check_parameters, conditioned


class ConstrainedNormal(SubspaceDistribution):
    """Normal(loc, scale) conditioned on A x = b, without variance compensation.

    `loc` and `scale` broadcast against `batch_shape + constraint.shape`. At equal scales under
    sum-to-zero this is NumPyro's `ZeroSumNormal`.

    Example:
        >>> d = lc.ConstrainedNormal(lc.sum_to(3.0, 3), scale=[1.0, 1.0, 2.0])
        >>> d.mean.round(3).tolist()
        [0.5, 0.5, 2.0]
    """

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    reparametrized_params: ClassVar = ["loc", "scale"]
    pytree_data_fields = ("loc", "scale")

    def __init__(
        self,
        constraint: LinearConstraint,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.scale, batch_shape = check_parameters(constraint, loc, scale)
        super().__init__(constraint, batch_shape, validate_args)

    def _event_ndims(self) -> dict[str, int]:
        return dict.fromkeys(("loc", "scale"), self.constraint.event_dim)

    def _gaussian(self, *values: Numeric) -> Gaussian:
        return conditioned(self.constraint, self.loc, self.scale, self._dtype(*values))

    def _transform(self, method: str) -> SubspaceTransform:
        if method == "cholesky":
            check_cholesky(system_of(self.constraint))
            return _PapersTransform(self)
        return super()._transform(method)


def conditioned_normal(
    constraint: LinearConstraint, loc: Numeric, scale: Numeric
) -> ConstrainedNormal:
    """A `ConstrainedNormal` from parameters that have been checked already."""
    fn = ConstrainedNormal.__new__(ConstrainedNormal)
    fn.loc, fn.scale = loc, scale
    batch_shape = common_batch_shape(
        loc=np.shape(loc)[: -constraint.event_dim],
        scale=np.shape(scale)[: -constraint.event_dim],
        b=constraint_batch_shape(constraint),
    )
    SubspaceDistribution.__init__(fn, constraint, batch_shape, None)
    return fn


class _PapersTransform(OwnTransform):
    def _gaussian(self, *values: Numeric) -> Gaussian:
        fn = self.distribution
        return conditioned(fn.constraint, fn.loc, fn.scale, fn._dtype(*values), cholesky=True)
