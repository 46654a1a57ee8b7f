"""A random walk, restricted to a polyhedron."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ..._base.arrays import append_zeros
from ..._base.types import Numeric, Shape
from ..constraints import linear, system_of
from ..distributions import RandomWalk
from ..fields import Walk
from ..linalg import reduction_of
from .draws import NoPriorDraws, by_rejection, check_acceptance, check_set_is_fixed, may_be_latent
from .law import PolyhedralLaw
from .polyhedron import Polyhedron, form_of, is_moving, known_rows, sides_of
from .rows import times
from .tidy import EmptySet


class RestrictedWalk(PolyhedralLaw):
    """The density of a walk's innovations, on a set. A level or a slope that is left is flat."""

    pytree_data_fields = ("scale",)
    pytree_aux_fields = ("walk", "from_jax")

    def __init__(self, polyhedron: Polyhedron, walk: Walk, scale: Numeric) -> None:
        self.walk, self.scale, self.from_jax = walk, scale, isinstance(scale, Array)
        knee = 1.0 if self.from_jax else scale
        super().__init__(_without_trend(polyhedron, walk), knee, np.shape(scale))

    def log_density(self, x: Array) -> Array:
        scale = jnp.asarray(self.scale, x.dtype)
        squares = ((self.walk.innovations(x) / scale[..., None]) ** 2).sum(-1)
        return -0.5 * squares - self._power() * jnp.log(scale)

    def _power(self) -> Numeric:
        """The scale's power in the normalizer. Equations that no trend meets do not count."""
        reduction = reduction_of(system_of(form_of(self.polyhedron).equalities))
        seen = _trend_seen_by(self.polyhedron, self.walk)
        b = times(reduction.solver, sides_of(self.polyhedron).b)
        gap = b - (b @ seen) @ seen.T
        is_met = abs(gap).sum(-1) <= 1e-5 * abs(b).sum(-1)
        return self.walk.dimension - is_met * (len(seen) - seen.shape[1])

    def draw(self, key: Array, shape: Shape) -> Array:
        polyhedron, walk = self.polyhedron, self.walk
        check_set_is_fixed(polyhedron, key)
        trend = linear(walk.trend())
        is_own = polyhedron.dimension == walk.dimension and not np.any(sides_of(polyhedron).b)
        if not is_own or (trend & form_of(polyhedron).equalities).rank != trend.rank:
            raise NoPriorDraws("its equations are not the walk's own zero sum and zero slope.")
        rows, typical = known_rows(polyhedron, form_of(polyhedron).rows), self.scale
        is_cone = np.isin([rows.lower, rows.upper], [0, np.inf, -np.inf]).all()
        if may_be_latent(self.scale, self.from_jax, key):
            if not is_cone:
                raise NoPriorDraws(
                    "bounds other than 0 change the prior of its scale, which is drawn first. If "
                    "`scale` is fixed, pass a number."
                )
            typical = 1.0
        # The steps of a first-order walk are independent, so each can be given its sign.
        edges, first, second = rows.differences()
        signs = np.zeros(walk.size - 1)
        if walk.order == 1 and not walk.cyclic:
            sense = 1.0 * (rows.upper[edges] <= 0) - (rows.lower[edges] >= 0)
            signs[first[second == first + 1]] = sense[second == first + 1]

        def propose(scale: Numeric, key: Array, shape: Shape) -> Array:
            x = RandomWalk(walk, scale).expand(shape).sample(key)
            if not signs.any():
                return x
            steps = jnp.where(signs == 0, jnp.diff(x), signs * abs(jnp.diff(x)))
            x = jnp.cumsum(jnp.roll(append_zeros(steps, 1), 1, -1), -1)
            return x - x.mean(-1, keepdims=True)

        check_acceptance(polyhedron, partial(propose, typical), self.batch_shape)
        return by_rejection(key, polyhedron, partial(propose, self.scale), shape)


def _trend_seen_by(polyhedron: Polyhedron, walk: Walk, count: int = 2) -> np.ndarray:
    """Orthonormal columns that span what the first `count` trends do to the reduced equations."""
    A, trend = reduction_of(system_of(form_of(polyhedron).equalities)).rows, walk.trend()[:count].T
    seen = np.where(abs(A @ trend) > 1e-7 * (abs(A) @ abs(trend)), A @ trend, 0)
    return scipy.linalg.orth(seen, 1e-9) if len(seen) else np.zeros((0, 0))


def _without_trend(polyhedron: Polyhedron, walk: Walk) -> Polyhedron:
    """Add the walk's zero sum and zero slope, each unless the set fixes it or leaves it no room."""
    for count, row in enumerate(walk.trend(), 1):
        ranks = [_trend_seen_by(polyhedron, walk, n).shape[1] for n in (count - 1, count)]
        if ranks[1] > ranks[0]:
            continue
        try:
            narrower = polyhedron & linear(row)
        except EmptySet:
            narrower = polyhedron
        if narrower.dimension == polyhedron.dimension - 1:
            polyhedron = narrower
        elif is_moving(polyhedron):
            raise ValueError(
                f"{polyhedron!r} leaves no room for the walk's zero sum or zero slope, and that "
                "cannot be seen once its bounds are traced. Pass them as numbers or NumPy arrays."
            )
    return polyhedron
