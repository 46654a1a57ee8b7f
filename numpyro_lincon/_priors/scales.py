"""The sites of a shrinkage prior's scales, shaped to fit its constraint."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from .._base.arrays import array_module, float_dtype, is_concrete, join
from .._base.input import as_positive, batch_shape_of, common_batch_shape
from .._base.types import Arguments, Numeric, Shape
from .constraints import LinearConstraint, axes_of, in_level_order, unflatten
from .distributions import check_parameters, flat, warn_of_accidental_batch
from .handlers import Role, coefficients_on, note_default_scale
from .polyhedra import Polyhedron, equalities_of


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

    Every value that a method returns broadcasts against the coefficients, which under `extend`
    are the old levels and then the new.
    """

    def __init__(
        self,
        name: str,
        constraint: LinearConstraint | Polyhedron,
        loc: Numeric,
        compensate: bool,
        method: str,
        impose: str,
    ) -> None:
        self._name, self._constraint = name, equalities_of(constraint)
        self._loc, _, self._batch_shape = check_parameters(self._constraint, loc, 1.0)
        self._site = coefficients_on(constraint, name, compensate, method, impose)
        self._new = self._site.new

    def option(self, label: str, value: Numeric) -> Numeric:
        """A positive option with one value for all the coefficients, so its axes are a batch."""
        value = as_positive(label, value)
        self._add_batch(label, np.shape(value))
        return value

    def size(self, label: str, value: Numeric) -> Numeric:
        """An `option` that is about as large as a large coefficient. The first one counts."""
        value = self.option(label, value)
        if self._site.typical is None:
            self._site.typical = value
        return value

    def local_option(self, label: str, value: Numeric) -> Numeric:
        """A positive option that may differ between the coefficients."""
        value = as_positive(label, in_level_order(self._constraint, label, value))
        self._add_batch(
            label, np.shape(value), batch_shape_of(label, value, self._constraint.shape)
        )
        return value

    def half_t(self, suffix: str, df: Numeric) -> Array:
        df = self.local_option("local_df", df)
        if is_one(df):
            return self.local(suffix, dist.HalfCauchy)
        return self.local(suffix, lambda local_df: half_student_t(local_df), local_df=df)

    def prior_option(self, label: str, prior: Distribution) -> Distribution:
        self._add_batch(label, check_prior(label, prior).batch_shape)
        self._site.typical = getattr(getattr(prior, "base_dist", prior), "scale", None)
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

    def shared(self, suffix: str, prior: Distribution, role: Role = "other") -> Array:
        value = self._new.sample_fitted(f"{self._name}_{suffix}", prior, role=role)
        self._batch_shape = common_batch_shape(
            **{suffix: np.shape(value), "loc and b": self._batch_shape}
        )
        return self.per_batch(value)

    def tau(self, given: Numeric, scale: Numeric, df: Numeric) -> Array:
        """The global scale: `given`, or else a half-t site."""
        if given is None:
            note_default_scale(self._name, "global_scale", scale)
            prior = half_student_t(self.option("global_df", df), self.size("global_scale", scale))
            return self.shared("tau", prior, "scale")
        if not (is_one(scale) and is_one(df)):
            raise ValueError(
                f"`tau` replaces the global scale's prior, so global_scale={scale} and "
                f"global_df={df} would be ignored. Pass one or the other."
            )
        return self.per_batch(self.option("tau", given))

    def local(self, suffix: str, family: Callable[..., Distribution], **options: Numeric) -> Array:
        """One draw from `family(**options)` for each coefficient. The options may be local."""
        constraint, new = self._constraint, self._new
        prior = self._each(family, options, constraint.shape)
        old = new.sample_fitted(f"{self._name}_{suffix}", prior, axes_of(constraint))
        if not new.number:
            return old
        common = {label: new.common(label, value) for label, value in options.items()}
        return join([old, new.sample_fresh(suffix, self._each(family, common, (new.number,)))])

    def _each(
        self, family: Callable[..., Distribution], options: Arguments, shape: Shape
    ) -> Distribution:
        """Each draw gets its own options, since `scan` cannot stack an expanded transform."""
        full = self._batch_shape + shape
        spread = {label: array_module(x).broadcast_to(x, full) for label, x in options.items()}
        return family(**spread).expand(full).to_event(len(shape))

    def shares(self, suffix: str, concentration: Numeric) -> Array:
        """One Dirichlet draw over the coefficients of each batch element."""
        constraint, new = self._constraint, self._new
        prior = dist.Dirichlet(flat(constraint, concentration, float_dtype(concentration)))
        shares = new.sample_fitted(f"{self._name}_{suffix}", prior.expand(self._batch_shape))
        if not new.number:
            return unflatten(constraint, shares)
        # Shares are gamma draws over their total, and are independent of it. New gamma draws
        # over the old levels' total leave the old shares as they are.
        each = new.common("concentration", concentration)
        total = self._each(dist.Gamma, {"concentration": constraint.size * each}, (1,))
        fresh = self._each(dist.Gamma, {"concentration": each}, (new.number,))
        return join([shares, new.sample_fresh(suffix, fresh) / new.sample_fresh("total", total)])

    def coefficients(self, scale: Numeric) -> Array:
        """Sample the coefficients, given their standard deviations before the constraint."""
        size = self._constraint.size
        if self._new.number and np.shape(scale)[-1] > size:
            return self._site.sample(self._loc, scale[..., :size], scale[..., size:])
        return self._site.sample(self._loc, scale)
