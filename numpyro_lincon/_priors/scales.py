"""The sites of a shrinkage prior's scales, shaped to fit its constraint."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from .._arrays import array_module, float_dtype, is_concrete
from .._checks import as_positive, batch_shape_of, check_choice, common_batch_shape
from .._constraints import LinearConstraint, axes_of, compensated, in_level_order, unflatten
from .._distributions import check_parameters, conditioned_normal, flat, warn_of_accidental_batch
from .._handlers import METHODS, sample_helper, sample_on_subspace
from .._types import Numeric, Shape


def is_one(value: Numeric) -> bool:
    return is_concrete(value) and np.ndim(value) == 0 and bool(value == 1)


def half_student_t(df: Numeric, scale: ArrayLike = 1.0) -> dist.Distribution:
    if is_one(df):
        return dist.HalfCauchy(scale)
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def check_prior(
    name: str, prior: Distribution, lower: float = 0.0, upper: float = np.inf
) -> Distribution:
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
    """Checks a prior's options, samples its `{name}_{suffix}` sites, and then its coefficients.

    Every value that a method returns broadcasts against the coefficients.
    """

    def __init__(
        self, name: str, constraint: LinearConstraint, loc: Numeric, compensate: bool, method: str
    ) -> None:
        check_choice("method", method, METHODS)
        self._loc, _, self._batch_shape = check_parameters(constraint, loc, 1.0)
        self._name, self._constraint = name, constraint
        self._compensate, self._method = compensate, method

    def option(self, label: str, value: Numeric) -> Numeric:
        """A positive option with one value for all the coefficients, so its axes are a batch."""
        value = as_positive(label, value)
        self._add_batch(label, np.shape(value))
        return value

    def local_option(self, label: str, value: Numeric) -> Numeric:
        """A positive option that may differ between the coefficients."""
        value = as_positive(label, in_level_order(self._constraint, label, value))
        self._add_batch(
            label, np.shape(value), batch_shape_of(label, value, self._constraint.shape)
        )
        return value

    def spread(self, value: Numeric) -> Numeric:
        """One copy for each coefficient, since `scan` cannot stack an expanded transform."""
        return array_module(value).broadcast_to(value, self._batch_shape + self._constraint.shape)

    def half_t(self, suffix: str, df: Numeric) -> Array:
        df = self.local_option("local_df", df)
        return self.local(suffix, half_student_t(df if is_one(df) else self.spread(df)))

    def prior_option(self, label: str, prior: Distribution) -> Distribution:
        self._add_batch(label, check_prior(label, prior).batch_shape)
        return prior

    def _add_batch(self, label: str, shape: Shape, batch_shape: Shape | None = None) -> None:
        batch_shape = shape if batch_shape is None else batch_shape
        if len(batch_shape) > len(self._batch_shape):
            warn_of_accidental_batch(label, shape, batch_shape, self._constraint)
        self._batch_shape = common_batch_shape(
            **{label: batch_shape, "loc and b": self._batch_shape}
        )

    def per_batch(self, value: Numeric) -> Array:
        """One value for all the coefficients of each batch element."""
        return jnp.reshape(value, np.shape(value) + (1,) * self._constraint.event_dim)

    def shared(self, suffix: str, prior: Distribution) -> Array:
        value = sample_helper(f"{self._name}_{suffix}", prior)
        self._batch_shape = common_batch_shape(
            **{suffix: np.shape(value), "loc and b": self._batch_shape}
        )
        return self.per_batch(value)

    def tau(self, given: Numeric, scale: Numeric, df: Numeric) -> Array:
        """The global scale: `given`, or else a half-t site."""
        if given is None:
            prior = half_student_t(self.option("global_df", df), self.option("global_scale", scale))
            return self.shared("tau", prior)
        if not (is_one(scale) and is_one(df)):
            raise ValueError(
                f"`tau` replaces the global scale's prior, so global_scale={scale} and "
                f"global_df={df} would be ignored. Pass one or the other."
            )
        return self.per_batch(self.option("tau", given))

    def local(self, suffix: str, prior: Distribution) -> Array:
        """One draw from `prior` for each coefficient."""
        constraint = self._constraint
        each = prior.expand(self._batch_shape + constraint.shape).to_event(constraint.event_dim)
        return sample_helper(f"{self._name}_{suffix}", each, axes_of(constraint))

    def shares(self, suffix: str, concentration: Numeric) -> Array:
        """One Dirichlet draw over the coefficients of each batch element."""
        prior = dist.Dirichlet(flat(self._constraint, concentration, float_dtype(concentration)))
        shares = sample_helper(f"{self._name}_{suffix}", prior.expand(self._batch_shape))
        return unflatten(self._constraint, shares)

    def coefficients(self, scale: Numeric) -> Array:
        """Sample the coefficients, given their standard deviations before the constraint."""
        return sample_coefficients(
            self._name, self._constraint, self._loc, scale, self._compensate, self._method
        )


def sample_coefficients(
    name: str,
    constraint: LinearConstraint,
    loc: Numeric,
    scale: Numeric,
    compensate: bool,
    method: str,
) -> Array:
    scale = compensated(constraint, scale) if compensate else scale
    return sample_on_subspace(name, conditioned_normal(constraint, loc, scale), method)
