"""One smooth map from unconstrained coordinates onto any polyhedron."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from ..._base.arrays import array_module, float_dtype, is_concrete, join, matvec
from ..._base.input import check_trailing
from ..._base.types import Numeric, PyTree, Shape
from ..constraints import equal_arrays, flatten
from ..linalg import Pick
from .polyhedron import Polyhedron, form_of, sides_of
from .rows import times
from .squash import Squash
from .ties import NullBasis, Tie


class MappedPoint(NamedTuple):
    """A point of a polyhedron, with what the map found on its way there.

    Attributes:
        x: the flat coefficients.
        log_det: the log Jacobian, against Euclidean volume on the set.
        log_slopes: those of the squash, for each row. Where a slack underflows this is its log.
    """

    x: Array
    log_det: Array
    log_slopes: Array


class PolyhedronTransform(Transform):
    """A smooth bijection from R^dimension onto the inside of a polyhedron.

    It squashes the value of each row into its bounds, keeps tied values on their ties, and then
    solves for the coefficients.

    Args:
        knee: about the largest slack that is put on a log scale. Its axes are batch axes. No knee
            is wider than the set, and the default is that width, or 1 for an unbounded set.
        is_straight: leave out the bends. This is the affine map that it is far from every bound.
    """

    def __init__(
        self, polyhedron: Polyhedron, knee: Numeric = np.inf, is_straight: bool = False
    ) -> None:
        self.polyhedron, self.knee, self.is_straight = polyhedron, knee, is_straight

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def codomain(self) -> Polyhedron:
        return self.polyhedron

    def _squash(self, entries: np.ndarray, dtype: np.dtype) -> Squash:
        """That of some of the values. Those past the rows' have no bounds."""
        form, sides = form_of(self.polyhedron), sides_of(self.polyhedron)

        def own(of_rows: Numeric, free: float) -> Numeric:
            xp = array_module(of_rows)
            after = xp.full((*of_rows.shape[:-1], 1), free, of_rows.dtype)
            return xp.concatenate([of_rows, after], -1)[..., np.minimum(entries, len(form.rows))]

        xp = array_module(self.knee)
        knee = xp.reshape(self.knee, np.shape(self.knee) + (1,) * entries.ndim)
        knee = xp.minimum(knee, own(form.radius, np.inf))
        squash = Squash.onto(own(sides.lower, -np.inf), own(sides.upper, np.inf), knee, dtype)
        return (
            squash._replace(ends=[], log_peak=xp.log(squash.knee)) if self.is_straight else squash
        )

    def _untied(self) -> np.ndarray:
        layout = form_of(self.polyhedron).layout
        tied = np.concatenate([[], *(tie.entries.ravel() for tie in layout.ties)])
        return np.setdiff1d(np.arange(layout.reading.shape[0]), tied)

    def point(self, z: Array) -> MappedPoint:
        """The point whose coordinates are `z`."""
        layout, dtype, untied = form_of(self.polyhedron).layout, float_dtype(z), self._untied()
        batch_shape = self.forward_shape(z.shape)[: -self.polyhedron.event_dim]
        z = jnp.broadcast_to(z.astype(dtype), (*batch_shape, z.shape[-1]))
        parts, start = [self._squash(untied, dtype)(z[..., : len(untied)])], len(untied)
        b = sides_of(self.polyhedron).b
        log_det: Numeric = layout.log_volume
        for block in layout.ties:
            basis = NullBasis.of(block.matrix, dtype)
            shape = len(block.entries), basis.tail.shape[-1]
            t = basis.lift(z[..., start : start + math.prod(shape)].reshape(*batch_shape, *shape))
            squash = self._squash(block.entries, dtype)
            tie = Tie(
                C=block.matrix.astype(dtype), d=block.constants(b).astype(dtype), squash=squash
            )
            values, log_slopes, tie_log_det = tie.settle(t)
            parts.append((_as_vector(values), _as_vector(log_slopes)))
            log_det, start = log_det - tie_log_det.sum(-1), start + math.prod(shape)
        order = np.concatenate([untied, *(block.entries.ravel() for block in layout.ties)])
        in_order = Pick.of(np.argsort(order))
        values, log_slopes = (in_order(join(list(each))) for each in zip(*parts, strict=True))
        solved = [
            matvec(block.matrix.astype(dtype), Pick.of(block.entries)(values))
            + block.constants(b).astype(dtype)
            for block in layout.solved
        ]
        steps = Pick.of(layout.source)(join([values, *map(_as_vector, solved)]))
        x = layout.paths.sums(steps * layout.paths.sign.astype(dtype))
        return MappedPoint(x=x, log_det=log_det + log_slopes.sum(-1), log_slopes=log_slopes)

    def coordinates(self, x: Array) -> Array:
        """The inverse, for flat coefficients that are taken to be in the set."""
        layout = form_of(self.polyhedron).layout
        values = times(layout.reading, x)

        def unsquashed(entries: np.ndarray) -> Array:
            return self._squash(entries, x.dtype).inverse(Pick.of(entries)(values))

        tied = [
            _as_vector(NullBasis.of(block.matrix, x.dtype).coordinates(unsquashed(block.entries)))
            for block in layout.ties
        ]
        return join([unsquashed(self._untied()), *tied])

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        return point_at(self, x).x.reshape(self.forward_shape(x.shape))

    def _inverse(self, y: ArrayLike) -> Array:
        """The coordinates of `y`. One that is outside the set raises, or gives NaN when traced."""
        is_inside = self.polyhedron(y)
        if is_concrete(is_inside) and not np.all(is_inside):
            raise ValueError(
                f"The value is outside {self.polyhedron!r}, so it has no coordinates. Give a value "
                "that satisfies every row."
            )
        z = self.coordinates(flatten(form_of(self.polyhedron).equalities, y))
        return jnp.where(is_inside[..., None], z, jnp.nan)

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: Any = None) -> Array:
        return point_at(self, jnp.asarray(x)).log_det

    def _with_batch(self, batch_shape: Shape) -> Shape:
        sides = (np.shape(x)[:-1] for x in sides_of(self.polyhedron))
        return np.broadcast_shapes(tuple(batch_shape), np.shape(self.knee), *sides)

    def forward_shape(self, shape: Shape) -> Shape:
        check_trailing("z, with an entry for each dimension,", shape, (self.polyhedron.dimension,))
        return self._with_batch(shape[:-1]) + self.polyhedron.shape

    def inverse_shape(self, shape: Shape) -> Shape:
        check_trailing("The value", shape, self.polyhedron.shape)
        return (*self._with_batch(shape[: -self.polyhedron.event_dim]), self.polyhedron.dimension)

    def eq(self, other: object, static: bool = False) -> Numeric:
        if not isinstance(other, PolyhedronTransform) or other.is_straight != self.is_straight:
            return False
        same_knee = equal_arrays(self.knee, other.knee, static)
        return self.polyhedron.eq(other.polyhedron, static) & same_knee

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (self.polyhedron, self.knee), (
            ("polyhedron", "knee"),
            {"is_straight": self.is_straight},
        )

    def __repr__(self) -> str:
        return f"PolyhedronTransform({self.polyhedron!r})"


_compiled_point = jax.jit(PolyhedronTransform.point)


def point_at(transform: PolyhedronTransform, z: Array) -> MappedPoint:
    """Outside a trace, one compiled program spares compiling Newton's loop at every call."""
    return _compiled_point(transform, z) if is_concrete(transform, z) else transform.point(z)


def _as_vector(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


@biject_to.register(Polyhedron)
def _onto_polyhedron(polyhedron: Polyhedron) -> Transform:
    return PolyhedronTransform(polyhedron)
