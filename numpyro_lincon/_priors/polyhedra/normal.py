"""Independent normals, given the equations and restricted to the inequalities."""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from ..._base.arrays import ahead_of_time, array_module, is_zero
from ..._base.types import Numeric, Shape
from ..constraints import LinearConstraint, flatten, side_of, system_of
from ..distributions import ConstrainedNormal, conditioned_normal
from ..linalg import linked, reduction_of
from .draws import (
    TILTED,
    NoPriorDraws,
    by_rejection,
    check_acceptance,
    check_set_is_fixed,
    may_be_latent,
    sortable_paths,
    sorted_along,
)
from .law import PolyhedralLaw, spread
from .polyhedron import Polyhedron, equalities_of, form_of, known_rows
from .rows import ROUNDING, times


class RestrictedNormal(PolyhedralLaw):
    """The density of a `ConstrainedNormal`, on the part of its subspace that is in the set.

    Where equations miss `loc`, their normalizer N(b; A loc, A D A^T) is left out, which conditions
    the scales on them too. With it, the inequalities would drive the scales to zero.

    Attributes:
        loc: flat, with a last axis of length K or 1.
        scale: the same, before compensation.
        from_jax: whether `loc` and `scale` were given as JAX arrays.
    """

    pytree_data_fields = ("loc", "scale")
    pytree_aux_fields = ("compensate", "from_jax")

    def __init__(
        self, polyhedron: Polyhedron, loc: Numeric, scale: Numeric, compensate: bool, knee: Numeric
    ) -> None:
        self.compensate, self.from_jax = (
            compensate,
            tuple(isinstance(x, Array) for x in (loc, scale)),
        )
        loc, scale = (flat_parameter(polyhedron, x) for x in (loc, scale))
        batch_shape = np.broadcast_shapes(loc.shape[:-1], scale.shape[:-1], np.shape(knee))
        self.loc, self.scale = (spread(x, (*batch_shape, x.shape[-1])) for x in (loc, scale))
        super().__init__(polyhedron, knee, batch_shape)

    def sds(self, scale: Numeric = None) -> Array:
        """The flat sds before the equations, with a last axis of length 1 if they are equal."""
        scale, equalities = self.scale if scale is None else scale, equalities_of(self.polyhedron)
        factor = system_of(equalities).compensation if self.compensate else 1.0
        with ahead_of_time(scale):
            return jnp.asarray(scale, float) * jnp.asarray(factor, float)

    def free(self, scale: Numeric = None) -> ConstrainedNormal:
        """The prior with the equations alone."""
        equalities = equalities_of(self.polyhedron)
        loc, sds = (shaped(equalities, x) for x in (self.loc, self.sds(scale)))
        return conditioned_normal(equalities, loc, sds)

    def log_density(self, x: Array) -> Array:
        equalities, sds = equalities_of(self.polyhedron), self.sds()
        system, is_missed = system_of(equalities), missed(equalities, self.loc)
        if is_zero(is_missed):
            log_det = system.sqrt_cov(sds).log_det()
        else:
            log_det = jnp.where(is_missed, jnp.log(sds), 0).sum(-1)
            if isinstance(is_missed, Array) or not is_missed.all():
                # The normalizer is a product over blocks, and at unit scales a block's is constant.
                log_det += system.sqrt_cov(jnp.where(is_missed, 1, sds)).log_det()
        squares = (((x - self.loc) / sds) ** 2).sum(-1)
        return -0.5 * (squares + system.dimension * math.log(2 * math.pi)) - log_det

    def draw(self, key: Array, shape: Shape) -> Array:
        check_set_is_fixed(self.polyhedron, key)
        if may_be_latent(self.loc, self.from_jax[0], key):
            raise NoPriorDraws(
                "`loc` is a JAX array. If that is latent, the inequalities change its prior too. "
                "If it is fixed, pass a number or a NumPy array."
            )
        typical = self.scale
        if may_be_latent(self.scale, self.from_jax[1], key):
            self._check_scales_keep_their_prior()
            typical = np.ones(self.scale.shape)
        lower, upper = self._box()
        stacks = sortable_paths(self.polyhedron, self.loc, typical, lower, upper)

        def propose(scale: Numeric, key: Array, shape: Shape) -> Array:
            free_key, box_key = jax.random.split(key)
            free = self.free(scale).expand(shape).sample(free_key)
            x = flatten(equalities_of(self.polyhedron), free)
            boxed = _truncated_normal(box_key, self.loc, self.sds(scale), lower, upper, x.shape)
            return sorted_along(jnp.where(np.isinf(lower) & np.isinf(upper), x, boxed), stacks)

        num_sorted = sum(members[:, 1:].size for members, _ in stacks)
        if self._num_boxed() + num_sorted == len(form_of(self.polyhedron).rows):
            return propose(self.scale, key, shape)
        check_acceptance(self.polyhedron, partial(propose, typical), self.batch_shape)
        return by_rejection(key, self.polyhedron, partial(propose, self.scale), shape)

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on each coefficient that is in no equation."""
        form = form_of(self.polyhedron)
        lower, upper = known_rows(self.polyhedron, form.written).box()
        in_equation = abs(system_of(form.equalities).matrix()).sum(0) > 0
        return np.where(in_equation, -np.inf, lower), np.where(in_equation, np.inf, upper)

    def _num_boxed(self) -> int:
        """How many of the rows that the map needs are in `_box`."""
        bounded = form_of(self.polyhedron).rows.singles()[1]
        return int(np.isfinite(self._box())[:, bounded].any(0).sum())

    def _check_scales_keep_their_prior(self) -> None:
        """They do if the chance of the inequalities is the same at all scales."""
        form, loc = form_of(self.polyhedron), np.asarray(self.loc, float)
        rows = known_rows(self.polyhedron, form.rows)
        centre = times(rows.matrix, spread(loc, (*loc.shape[:-1], self.polyhedron.size)))
        is_cone = not np.any(missed(equalities_of(self.polyhedron), loc)) and all(
            (np.isinf(bound) | np.isclose(bound, centre, ROUNDING, 0)).all()
            for bound in (rows.lower, rows.upper)
        )
        is_signs = self._num_boxed() == len(rows)
        if not (is_cone and (is_signs or self.scale.shape[-1] == 1)):
            raise NoPriorDraws(TILTED)


def missed(equalities: LinearConstraint, loc: Numeric) -> Numeric:
    """For each coefficient, whether it is in a block of equations that `loc` does not satisfy."""
    reduction, b = reduction_of(system_of(equalities)), side_of(equalities)
    if not equalities.rank:
        return np.zeros(equalities.size, bool)
    loc = spread(loc, (*np.shape(loc)[:-1], equalities.size))
    gap = times(reduction.rows, loc) - times(reduction.solver, b)
    size = times(abs(reduction.rows), abs(loc)) + times(abs(reduction.solver), abs(b))
    is_off = abs(gap) > 4 * np.finfo("f4").eps * size
    row_block, column_block = linked(reduction.rows)
    blocks = sp.eye_array(column_block.max() + 1, format="csr")
    return times(blocks[row_block].T, is_off.astype(float))[..., column_block] > 0


def flat_parameter(polyhedron: Polyhedron, value: Numeric) -> Numeric:
    """`value` with its event axes as one, of length K, or 1 if it is the same for all."""
    batch_shape = np.shape(value)[: max(np.ndim(value) - polyhedron.event_dim, 0)]
    xp = array_module(value)
    with ahead_of_time(value):
        if math.prod(np.shape(value)[len(batch_shape) :]) == 1:
            return xp.reshape(value, (*batch_shape, 1))
        return xp.broadcast_to(value, batch_shape + polyhedron.shape).reshape(*batch_shape, -1)


def shaped(constraint: LinearConstraint, flat: Numeric) -> Numeric:
    """The inverse of `flat_parameter`."""
    shape = (1,) * constraint.event_dim if flat.shape[-1] == 1 else constraint.shape
    with ahead_of_time(flat):
        return flat.reshape(flat.shape[:-1] + shape)


def _truncated_normal(
    key: Array, loc: Numeric, scale: Array, lower: np.ndarray, upper: np.ndarray, shape: Shape
) -> Array:
    """By the inverse of the distribution function, in the tail in which that keeps its digits."""
    low, high = (lower - loc) / scale, (upper - loc) / scale
    side = jnp.where(low > -high, -1, 1)
    start, stop = ndtr(side * low), ndtr(side * high)
    near, far = jnp.maximum(start, stop), jnp.minimum(start, stop)
    eps = jnp.finfo(scale.dtype).eps
    share = jax.random.uniform(key, shape, scale.dtype, eps / 2, 1 - eps / 2)
    x = loc + scale * side * ndtri(far + share * (near - far))
    return jnp.where(jnp.isfinite(x), jnp.clip(x, lower, upper), jnp.nan)
