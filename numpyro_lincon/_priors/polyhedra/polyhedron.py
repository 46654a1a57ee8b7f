"""The set {x : A x = b, lower <= G x <= upper}, as a NumPyro constraint."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.transforms import biject_to

from ..._base.arrays import array_module, float_dtype, is_concrete
from ..._base.input import Axis
from ..._base.numpyro_private import ChangingSupport
from ..._base.types import Numeric, PyTree, Shape, SparseMatrix
from ..constraints import (
    LinearConstraint,
    axes_of,
    constraint_batch_shape,
    equal_arrays,
    flatten,
    is_near,
    side_of,
    system_of,
    with_side,
)
from ..linalg import TracedSystem, tolerance
from .layout import RowLayout, lay_out
from .rows import Inequalities, normalized, times
from .tidy import tidy


class Sides(NamedTuple):
    """The numbers that may change while the set keeps its shape."""

    lower: Numeric
    upper: Numeric
    b: Numeric


@dataclass(frozen=True, kw_only=True)
class SetStructure:
    """All that is known of a set before tracing.

    Attributes:
        written: the rows as the user gave them, which decide whether a point is in the set.
        rows: those that the map needs.
        equalities: the equations, with the rows that can only hold with equality.
        radius: as in `Tidied`.
        identity: what tells the equations of two sets apart.
    """

    written: Inequalities
    rows: Inequalities
    equalities: LinearConstraint = field(compare=False)
    radius: np.ndarray = field(compare=False)
    identity: tuple[Any, ...]

    @property
    def layout(self) -> RowLayout:
        return lay_out(self.rows, system_of(self.equalities))


class Polyhedron(ChangingSupport):
    """The arrays x that satisfy A x = b and lower <= G x <= upper, with x flattened in C order.

    Build one with `bounded`, `ordered`, `inequality`, `simplex` or `&`. The bounds and b are pytree
    leaves if any is a JAX array. Otherwise all is static.

    Attributes:
        shape: the shape of x.
        size: K, the number of coefficients.
        dimension: that of the set, which is K less the number of independent equations.

    Example:
        >>> c = lc.sum_to_zero(3) & lc.ordered(3)
        >>> c.dimension, bool(c(jnp.array([-2.0, 0.5, 1.5]))), bool(c(jnp.array([1.0, -1.0, 0.0])))
        (2, True, False)
    """

    def __init__(
        self, equalities: LinearConstraint, G: SparseMatrix, lower: Numeric, upper: Numeric
    ) -> None:
        _check_equalities(equalities)
        written, lower, upper = normalized(G, lower, upper)
        sides = Sides(lower=lower, upper=upper, b=side_of(equalities))
        rows, radius = written, np.full(len(written), np.inf)
        is_moving = any(isinstance(x, Array) for x in sides)
        if is_concrete(sides):
            known = Sides(*(np.asarray(x, float) for x in sides))
            stated = Inequalities(matrix=written.matrix, lower=known.lower, upper=known.upper)
            fixed = with_side(equalities, known.b) if is_moving else equalities
            found = tidy(stated, fixed, coefficient_names("x", equalities))
            # A JAX array may be one draw of a latent, and must get the map that a tracer would.
            is_moving = is_moving and found.equalities.rank == equalities.rank
            if not is_moving:
                written, (rows, equalities, radius) = stated, found
        equalities = with_side(equalities, None) if is_moving else equalities
        b = np.asarray(side_of(equalities), float).tobytes()
        self._moving = sides if is_moving else None
        self._form = SetStructure(
            written=written,
            rows=rows,
            equalities=equalities,
            radius=radius,
            identity=(system_of(equalities), equalities.shape, axes_of(equalities), b),
        )
        self._form.layout  # noqa: B018  (It raises if the set is too large.)

    @property
    def shape(self) -> Shape:
        return self._form.equalities.shape

    @property
    def size(self) -> int:
        return self._form.equalities.size

    @property
    def dimension(self) -> int:
        return self.size - self._form.equalities.rank

    @property
    def event_dim(self) -> int:
        return len(self.shape)

    @property
    def lower_bound(self) -> Numeric:
        """As for `ChangingSupport`."""
        return -np.inf if self._moving is None else np.array(-np.inf)

    def __call__(self, x: ArrayLike) -> Array:
        """Whether each x is in the set, up to rounding error relative to its own size."""
        x = jnp.asarray(x)
        return _meets_rows(self, x, tolerance(x.dtype != jnp.float64)) & equalities_of(self)(x)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        point = biject_to(self)(jnp.zeros(self.dimension, float_dtype(prototype)))
        return jnp.broadcast_to(point, np.broadcast_shapes(jnp.shape(prototype), point.shape))

    def _written(self) -> tuple[SparseMatrix, Numeric, Numeric]:
        bounds = self._moving or self._form.written
        return self._form.written.matrix, bounds.lower, bounds.upper

    def __and__(self, other: Polyhedron | LinearConstraint) -> Polyhedron:
        """Both constraints at once."""
        if isinstance(other, LinearConstraint):
            return Polyhedron(_both(equalities_of(self), other), *self._written())
        if not isinstance(other, Polyhedron):
            return NotImplemented
        equalities = _both(equalities_of(self), equalities_of(other))
        matrices, *bounds = zip(self._written(), other._written(), strict=True)
        xp = jnp if any(array_module(x) is jnp for x in jax.tree.leaves(bounds)) else np
        return Polyhedron(equalities, sp.vstack(matrices), *map(xp.concatenate, bounds))

    def __rand__(self, other: LinearConstraint) -> Polyhedron:
        if not isinstance(other, LinearConstraint):
            return NotImplemented
        return Polyhedron(_both(other, equalities_of(self)), *self._written())

    def eq(self, other: object, static: bool = False) -> Numeric:
        """Whether both have the same rows, but for their scaling, and the same bounds and b."""
        if not isinstance(other, Polyhedron):
            return False
        (G, lower, upper), (other_G, other_lower, other_upper) = self._written(), other._written()
        if G.shape != other_G.shape or (other_G != G).nnz:
            return False
        return (
            equalities_of(self).eq(equalities_of(other), static)
            & equal_arrays(lower, other_lower, static)
            & equal_arrays(upper, other_upper, static)
        )

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (self._moving,), (("_moving",), {"_form": self._form})

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the set as it was written, and nothing that was worked out from it."""
        return Polyhedron, (equalities_of(self), *self._written())

    def __repr__(self) -> str:
        rows = self._form.rows
        count = len(rows) if self._moving else np.isfinite([rows.lower, rows.upper]).sum()
        return f"Polyhedron(shape={self.shape}, dimension={self.dimension}, inequalities={count})"


def is_within(polyhedron: Polyhedron, x: ArrayLike, relative: float) -> Array:
    """`polyhedron(x)`, at a tolerance that does not depend on the dtype."""
    return _meets_rows(polyhedron, x, relative) & is_near(equalities_of(polyhedron), x, relative)


def _meets_rows(polyhedron: Polyhedron, x: ArrayLike, relative: float) -> Array:
    flat, (G, lower, upper) = flatten(equalities_of(polyhedron), x), polyhedron._written()
    # A small coefficient may be the difference of large ones, and has their rounding error.
    allowed = relative * (times(abs(G), abs(flat)) + abs(flat).max(-1, keepdims=True) / 20)
    values = times(G, flat)
    return ((values >= lower - allowed) & (values <= upper + allowed)).all(-1)


def form_of(polyhedron: Polyhedron) -> SetStructure:
    return polyhedron._form


def is_moving(polyhedron: Polyhedron) -> bool:
    """Whether a bound or b is a JAX array, and so may be latent."""
    return polyhedron._moving is not None


def sides_of(polyhedron: Polyhedron) -> Sides:
    """The bounds of the rows that the map needs, and b."""
    form = polyhedron._form
    b = np.asarray(side_of(form.equalities), float)
    return polyhedron._moving or Sides(lower=form.rows.lower, upper=form.rows.upper, b=b)


def known_rows(polyhedron: Polyhedron, rows: Inequalities) -> Inequalities:
    """The written or needed `rows` of a set that is not traced, with their bounds on the host."""
    if polyhedron._moving is None:
        return rows
    lower, upper = (np.asarray(x, float) for x in polyhedron._moving[:2])
    return Inequalities(matrix=rows.matrix, lower=lower, upper=upper)


def equalities_of(constraint: Polyhedron | LinearConstraint) -> LinearConstraint:
    """The constraint without its inequalities, with its shape and its labels."""
    if not isinstance(constraint, Polyhedron):
        return constraint
    equalities, moving = constraint._form.equalities, constraint._moving
    if moving is None or (not isinstance(moving.b, Array) and not np.any(moving.b)):
        return equalities
    return with_side(equalities, moving.b)


def coefficient_names(name: str, constraint: LinearConstraint) -> list[str]:
    """What each coefficient of a site is called, in C order."""
    axes = axes_of(constraint) or [Axis("", tuple(range(n))) for n in constraint.shape]
    cells = itertools.product(*(axis.levels for axis in axes))
    return [f"{name}[{', '.join(map(str, cell))}]" for cell in cells]


def _both(first: LinearConstraint, second: LinearConstraint) -> LinearConstraint:
    """`first & second`. If one has no rows, the other keeps what is known of its own."""
    both = first & second
    for kept, other in ((first, second), (second, first)):
        has_all = kept.shape == both.shape and axes_of(kept) == axes_of(both)
        if has_all and not system_of(other).num_rows:
            return kept
    return both


def _check_equalities(equalities: LinearConstraint) -> None:
    if isinstance(system_of(equalities), TracedSystem):
        raise TypeError(
            "`A` is traced, but beside inequalities it decides the shape of the set, which must be "
            "known before tracing. Pass a NumPy array. The bounds and b may be traced."
        )
    if batch_shape := constraint_batch_shape(equalities):
        raise ValueError(
            f"`b` has the batch shape {batch_shape}, but a Polyhedron is one set. Give one value "
            "for each row, and map over several with jax.vmap."
        )
