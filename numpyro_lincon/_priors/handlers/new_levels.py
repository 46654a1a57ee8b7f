"""Draw new levels from the population that a site's fitted levels came from.

The constraint fixed the old levels' mean, so the population's centre is not known to be there.
Given levels x_k with sds s_k around a centre that has a flat prior, the centre is normal, with the
precision-weighted mean of the x_k and the variance 1 / sum(1 / s_k^2). A new level is that centre
plus a fresh deviation. At equal scales under a zero sum, its variance is s^2 (1 + 1/K).
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import DTypeLike
from numpyro.distributions import Distribution

from ..._base.arrays import is_concrete, join, segment_sum, take
from ..._base.input import Axis, listing
from ..._base.types import Numeric, Shape
from ..constraints import LinearConstraint, compensated, is_grouped, is_homogeneous, parents_of
from . import stack
from .extend import Request, refuse_parents, requested_levels
from .given import given_value, sample_helper
from .naming import Role


class NewLevels:
    """The levels that `extend` asks of one site, checked against the site's constraint.

    Attributes:
        number: how many there are. With 0 there is nothing else to use.
    """

    def __init__(self, name: str, constraint: LinearConstraint) -> None:
        request = requested_levels(name)
        self._name, self._constraint, self.number = name, constraint, request.number
        self._redrawn: list[str] = []
        if self.number:
            self._old_parents = self._check_constraint()
            self._num_parents = int(self._old_parents.max()) + 1
            parents = self._check_parents(request)
            self._has_siblings = np.isin(parents, self._old_parents)
            self._parents = np.where(self._has_siblings, parents, self._old_parents[0])
            if not self._has_siblings.all() and not is_homogeneous(constraint):
                raise ValueError(
                    f"lc.extend puts a level of {name!r} in a new parent, but the sums have totals "
                    "other than 0, and that parent has none. Use sum_to_zero, and add the totals "
                    "to the model's mean."
                )

    def _check_constraint(self) -> np.ndarray:
        parents = parents_of(self._constraint)
        if parents is not None:
            return parents
        if self._constraint.event_dim > 1:
            reason = f"is a table of shape {self._constraint.shape}, which has no one end"
            remedy = "For an interaction that can grow, nest one factor in the other with .within."
        else:
            reason = "has a constraint that is not one sum, or one sum in each group"
            remedy = "Its coefficients are no sample of a population, so fit with all the levels."
        raise ValueError(f"lc.extend names {self._name!r}, which {reason}. {remedy}")

    def _check_parents(self, request: Request) -> np.ndarray:
        is_nested = is_grouped(self._constraint)
        if request.parents is not None:
            if not is_nested:
                refuse_parents(self._name, request.parents)
            return request.parents
        if not is_nested:
            return np.zeros(self.number, int)
        warnings.warn(
            f"The levels of {self._name!r} are nested, but lc.extend got only their number, so "
            "each is taken to be in a new parent. Pass the code of each one's parent, which "
            "factor.new_levels(outer, inner) gives.",
            stacklevel=2,
        )
        return np.full(self.number, self._num_parents)

    def common(self, label: str, value: Numeric) -> Numeric:
        """An option that new levels share with the old ones, with a last axis of length 1."""
        if np.shape(value)[-1:] in ((), (1,)):
            return value
        if is_concrete(value) and (np.asarray(value) == np.asarray(value)[..., :1]).all():
            return np.asarray(value)[..., :1]
        raise ValueError(
            f"`{label}` has one value for each level of {self._name!r}, so lc.extend has none for "
            "the new levels. Give one value for all, with known differences in the model's mean, "
            "or use a prior that draws its own local scales, such as lc.horseshoe."
        )

    def sample_fitted(
        self,
        name: str,
        fn: Distribution,
        axes: Sequence[Axis | None] | None = None,
        role: Role = "other",
    ) -> Array:
        """Sample a site that the new levels depend on, noting whether the draws hold it."""
        if self.number and given_value(name, fn) is None and not stack.is_fixed(name, fn):
            self._redrawn.append(name)
        return sample_helper(name, fn, axes, role=role)

    def sample_fresh(self, suffix: str, fn: Distribution, role: Role = "other") -> Array:
        return sample_helper(f"{self._name}_new_{suffix}", fn, role=role)

    def check_draws(self, fn: Distribution) -> None:
        """Refuse to pair fitted levels with scales from the prior. `fn` is the old levels' law."""
        if stack.is_fixed(self._name, fn):
            raise ValueError(
                f"lc.extend names {self._name!r}, which `condition` or `do` holds at its old "
                "length. Give its value with `substitute` instead."
            )
        if self._redrawn and given_value(self._name, fn) is not None:
            raise ValueError(
                f"The draws hold {self._name!r} but not {listing(self._redrawn)}, which its new "
                "levels need. Pass all the posterior draws, as get_samples() returns them."
            )

    def standard_normals(self, batch_shape: Shape, width: Shape = ()) -> tuple[Array, Array]:
        """One for each new level and one for each old parent, on an axis after `width`."""

        def sample(suffix: str, size: int, role: Role) -> Array:
            each = dist.Normal(0.0, 1.0).expand((*batch_shape, *width, size))
            return self.sample_fresh(suffix, each.to_event(1 + len(width)), role)

        return sample("base", self.number, "coordinates"), sample(
            "centre", self._num_parents, "other"
        )

    def append(
        self, old: Array, scale: Numeric, deviation: Array, centre_noise: Array, compensate: bool
    ) -> Array:
        """`old` and then the new levels, along the last axis.

        Args:
            scale: the sds of the old levels, before compensation.
            deviation: each new level's own draw, before compensation.
            centre_noise: a standard normal for each old parent.
        """
        old, groups, count = jnp.asarray(old), self._old_parents, self._num_parents
        scale = jnp.broadcast_to(jnp.asarray(scale, old.dtype), old.shape)
        # Precisions relative to the largest in the group stay finite at any scale.
        least = jnp.full((*old.shape[:-1], count), jnp.inf, old.dtype).at[..., groups].min(scale)
        precision = (take(least, groups) / scale) ** 2
        total = take(segment_sum(precision, groups, count), self._parents)
        mean = take(segment_sum(precision * old, groups, count), self._parents) / total
        error = take(least, self._parents) * take(centre_noise, self._parents) / jnp.sqrt(total)
        factor = self._compensation(old.dtype) if compensate else 1.0
        # A new parent has no old levels to be centred on, and its own effect holds its mean.
        new = jnp.where(self._has_siblings, mean + factor * (deviation + error), deviation)
        return join([old, new.astype(old.dtype)])

    def _compensation(self, dtype: DTypeLike) -> Array:
        """The factor in each new level's parent. A level with weight 0 has none of its own."""
        each = compensated(self._constraint, jnp.ones(self._constraint.shape, dtype))
        by_parent = jnp.ones((*each.shape[:-1], self._num_parents), dtype)
        return take(by_parent.at[..., self._old_parents].max(each), self._parents)
