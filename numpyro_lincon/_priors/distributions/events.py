"""`to_event` and `mask` for distributions whose support may change from draw to draw.

NumPyro's `Independent` has a support that MCMC takes to be fixed, so it would report every draw on
the subspace of the first.
"""

from __future__ import annotations

from numpyro.distributions import Distribution, Independent, MaskedDistribution, constraints
from numpyro.distributions.transforms import IndependentTransform, Transform, biject_to

from ..._base.numpyro_private import ChangingSupport, mask_of
from ..._base.types import Numeric, Shape


class KeepsChangingSupport(Distribution):
    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        count = (
            len(self.batch_shape)
            if reinterpreted_batch_ndims is None
            else reinterpreted_batch_ndims
        )
        return _Independent(self, count) if count else self

    def mask(self, mask: Numeric) -> Distribution:
        return self if mask is True else _Masked(self, mask)


class _Masked(KeepsChangingSupport, MaskedDistribution):
    def expand(self, batch_shape: Shape) -> Distribution:
        return _Masked(self.base_dist.expand(batch_shape), mask_of(self))


class _Independent(KeepsChangingSupport, Independent):
    @property
    def support(self) -> constraints.Constraint:
        return _IndependentSupport(self.base_dist.support, self.reinterpreted_batch_ndims)


class _IndependentSupport(constraints.independent, ChangingSupport):
    def __init__(self, base_constraint: constraints.Constraint, count: int) -> None:
        plain = constraints.independent(base_constraint, count)
        self.base_constraint = plain.base_constraint
        self.reinterpreted_batch_ndims = plain.reinterpreted_batch_ndims


@biject_to.register(_IndependentSupport)
def _onto_support(support: _IndependentSupport) -> Transform:
    onto_one = biject_to(support.base_constraint)
    return IndependentTransform(onto_one, support.reinterpreted_batch_ndims)
