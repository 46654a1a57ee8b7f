"""The sites of a shrinkage prior's scales, shaped to fit its constraint."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from .._arrays import is_concrete
from .._checks import as_positive, common_batch_shape
from .._constraints import LinearConstraint
from .._distributions import check_parameters
from .._types import Numeric


def is_one(value: Numeric) -> bool:
    return is_concrete(value) and np.ndim(value) == 0 and bool(value == 1)


def half_student_t(df: Numeric, scale: ArrayLike = 1.0) -> dist.Distribution:
    if is_one(df):
        return dist.HalfCauchy(scale)
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def check_prior(name: str, prior: object, lower: float = 0.0, upper: float = np.inf) -> Any:
    """A scalar distribution whose support lies between the bounds."""
    if not isinstance(prior, dist.Distribution) or prior.event_dim:
        raise TypeError(
            f"`{name}` must be a scalar NumPyro distribution, but got {prior!r:.80}. "
            "Pass one such as dist.HalfNormal(1.0)."
        )
    support = prior.support
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if is_concrete(bounds) and (np.any(bounds[0] < lower) or np.any(bounds[1] > upper)):
        raise ValueError(
            f"`{name}` must have its support between {lower} and {upper}, but got "
            f"{type(prior).__name__} on {support}. Pass a distribution within those bounds."
        )
    return prior


class Scales:
    """Samples `{name}_{suffix}` sites, and returns values that broadcast against coefficients."""

    def __init__(self, name: str, constraint: LinearConstraint, loc: Numeric) -> None:
        self._name, self._constraint = name, constraint
        self._batch_shape = check_parameters(constraint, loc, 1.0)[2]

    def per_batch(self, value: Numeric, label: str) -> Array:
        """One value for all the coefficients of each batch element."""
        self._batch_shape = common_batch_shape(
            **{label: np.shape(value), "loc and b": self._batch_shape}
        )
        return jnp.reshape(value, np.shape(value) + (1,) * self._constraint.event_dim)

    def shared(self, suffix: str, prior: dist.Distribution) -> Array:
        return self.per_batch(numpyro.sample(f"{self._name}_{suffix}", prior), suffix)

    def tau(self, given: Numeric, scale: Numeric, df: Numeric) -> Array:
        """The global scale: `given`, or else a half-t site."""
        if given is None:
            prior = half_student_t(as_positive("global_df", df), as_positive("global_scale", scale))
            return self.shared("tau", prior)
        if not (is_one(scale) and is_one(df)):
            raise ValueError(
                f"`tau` replaces the global scale's prior, so global_scale={scale} and "
                f"global_df={df} would be ignored. Pass one or the other."
            )
        return self.per_batch(as_positive("tau", given), "tau")

    def local(self, suffix: str, prior: dist.Distribution) -> Array:
        """One draw from `prior` for each coefficient."""
        constraint = self._constraint
        each = prior.expand(self._batch_shape + constraint.shape).to_event(constraint.event_dim)
        return numpyro.sample(f"{self._name}_{suffix}", each)
