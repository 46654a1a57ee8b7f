"""What the distributions on a polyhedron have in common, and the law of their coordinates."""

from __future__ import annotations

import copy

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from ..._base.arrays import ahead_of_time, array_module
from ..._base.types import Numeric, Shape
from ..constraints import flatten
from ..distributions import KeepsChangingSupport
from .polyhedron import Polyhedron, equalities_of
from .transform import MappedPoint, PolyhedronTransform, point_at


class PolyhedralLaw(KeepsChangingSupport):
    """A density on a polyhedron: that of a free prior, which is not renormalized on the set.

    So whatever the prior's parameters depend on is conditioned on the set as well. Every leaf but
    the polyhedron has all the batch axes, so `batch_shape` stays right when `scan` stacks them.

    Attributes:
        knee: that of the map which suits the prior, as in `PolyhedronTransform`.
    """

    pytree_data_fields: tuple[str, ...] = ("polyhedron", "knee")

    def __init__(self, polyhedron: Polyhedron, knee: Numeric, batch_shape: Shape) -> None:
        self.polyhedron, self.knee = polyhedron, spread(knee, batch_shape)
        super().__init__(batch_shape, polyhedron.shape)

    def log_density(self, x: Array) -> Array:
        """The log density of flat coefficients that are in the set."""
        raise NotImplementedError

    def log_density_at(self, point: MappedPoint) -> Array:
        """The same, for a law that can use the digits which `point.x` has lost."""
        return self.log_density(point.x)

    def draw(self, key: Array, shape: Shape) -> Array:
        """Flat draws with the leading axes `shape`. This raises if they would not be exact."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self.knee)

    @property
    def support(self) -> Polyhedron:
        return self.polyhedron

    @property
    def transform(self) -> PolyhedronTransform:
        return PolyhedronTransform(self.polyhedron, self.knee)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.draw(key, (*sample_shape, *self.batch_shape)).reshape(self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x = flatten(equalities_of(self.polyhedron), value, "value")
        shape = np.broadcast_shapes(x.shape[:-1], self.batch_shape)
        return jnp.broadcast_to(self.log_density(x), shape)


class UnconstrainedLaw(Distribution):
    """The law of the coordinates that `law.transform` takes to a draw from `law`."""

    support = constraints.real_vector
    pytree_data_fields = ("law",)
    _last: tuple[Array, MappedPoint] | None = None

    def __init__(self, law: PolyhedralLaw) -> None:
        self.law = law
        super().__init__(law.batch_shape, (law.polyhedron.dimension,))

    @property
    def batch_shape(self) -> Shape:
        return self.law.batch_shape

    def point(self, z: Array) -> MappedPoint:
        """The point at `z`. It is kept, since the model and the density ask for the same one."""
        if self._last is None or self._last[0] is not z:
            self._last = z, point_at(self.law.transform, jnp.asarray(z))
        return self._last[1]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws = self.law.draw(key, (*sample_shape, *self.batch_shape))
        return self.law.transform.coordinates(draws)

    def log_prob(self, value: Array) -> Array:
        is_kept = self._last is not None and self._last[0] is value
        point = self.point(value) if is_kept else point_at(self.law.transform, jnp.asarray(value))
        return self.law.log_density_at(point) + point.log_det


def spread(value: Numeric, shape: Shape) -> Numeric:
    """`value` broadcast to `shape`. What is known now stays known."""
    with ahead_of_time(value):
        return array_module(value).broadcast_to(value, shape)


@promote_batch_shape.register(PolyhedralLaw)
@promote_batch_shape.register(UnconstrainedLaw)
def _promote(law: Distribution) -> Distribution:
    return copy.copy(law)
