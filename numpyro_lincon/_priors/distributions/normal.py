"""Independent normals, conditioned on a linear constraint."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from ..._base.input import common_batch_shape
from ..._base.types import Numeric
from ..constraints import LinearConstraint, constraint_batch_shape, system_of
from ..linalg import FittedMap, Gaussian, Likelihood, check_cholesky, fit_map, table_of
from .base import OwnTransform, SubspaceDistribution
from .transforms import SubspaceTransform, check_parameters, conditioned, flat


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

    @property
    def _has_one_scale(self) -> bool:
        return math.prod(np.shape(self.scale)[-self.constraint.event_dim :]) == 1

    @property
    def _cheapest_method(self) -> str:
        is_cheaper = system_of(self.constraint).prefers_kriging(self._has_one_scale)
        return "kriging" if is_cheaper else "householder"

    @property
    def _width(self) -> int:
        return self._transform(self._cheapest_method)._width

    def _gaussian(self, *values: Numeric) -> Gaussian:
        return self._transform(self._cheapest_method)._gaussian(*values)

    def _transform(self, method: str) -> SubspaceTransform:
        if method == "cholesky":
            check_cholesky(system_of(self.constraint))
            return _PapersTransform(self)
        return _KrigingTransform(self) if method == "kriging" else _HouseholderTransform(self)

    def _can_be_fitted(self) -> bool:
        return True

    def _fit(self, likelihood: Likelihood, stretch: Array, method: str | None) -> FittedMap:
        system = system_of(self.constraint)
        # The likelihood makes equal scales unequal, unless it is averaged to keep them so.
        stays_equal = self._has_one_scale and system.prefers_equal_scales
        kriging = system.prefers_kriging(stays_equal) if method is None else method == "kriging"
        kriging = kriging and likelihood.coupling is None
        scale = flat(self.constraint, self.scale, self._dtype(), keep_scalar=True)
        return fit_map(system, self._gaussian(), scale, scale * stretch, likelihood, kriging)


def cheapest_method(fn: SubspaceDistribution) -> str:
    """The non-centring with the fastest gradient."""
    return fn._cheapest_method if isinstance(fn, ConstrainedNormal) else "householder"


def check_kriging(fn: SubspaceDistribution) -> None:
    if not isinstance(fn, ConstrainedNormal):
        raise ValueError(
            f'method="kriging" needs independent normals, but got a {type(fn).__name__}. '
            'Use method="householder": it is the same prior.'
        )
    table_of(system_of(fn.constraint))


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


class _HouseholderTransform(OwnTransform):
    _method = "householder"

    def _gaussian(self, *values: Numeric) -> Gaussian:
        fn = self.distribution
        return conditioned(fn.constraint, fn.loc, fn.scale, fn._dtype(*values), self._method)

    @property
    def _width(self) -> int:
        system = system_of(self.constraint)
        return system.size if self._method == "kriging" else system.dimension


class _PapersTransform(_HouseholderTransform):
    _method = "cholesky"


class _KrigingTransform(_HouseholderTransform):
    _method = "kriging"
