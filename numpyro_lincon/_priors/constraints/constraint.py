"""The set {x : A x = b}, as a NumPyro constraint."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ..._base.arrays import (
    ahead_of_time,
    array_module,
    check_dense,
    float_dtype,
    is_concrete,
    is_zero,
    join,
    with_ndim,
)
from ..._base.input import Axis, by_label, check_trailing, common_batch_shape, listing, positions
from ..._base.numpyro_private import ChangingSupport
from ..._base.types import Numeric, PyTree, Shape
from ..linalg import SparseSystem, System, TracedSystem
from .sums import Sums, stacked_sums


class LinearConstraint(ChangingSupport):
    """The arrays x that satisfy A x = b, where A acts on x flattened in C order.

    Build one with `linear`, `sum_to_zero`, `sum_to` or `&`. Its pytree leaves are b and a
    traced A; a known A is static, because it decides shapes.

    Attributes:
        shape: the shape of x.
        size: K, the number of coefficients.
        rank: J, the number of independent rows.

    Example:
        >>> c = lc.sum_to_zero(3) & lc.linear([0, 0, 1], 2)
        >>> c.shape, c.rank, bool(c(jnp.array([1.0, -3.0, 2.0])))
        ((3,), 2, True)
    """

    _axes: tuple[Axis, ...] | None = None
    _sums: Sums | None = None

    def __init__(
        self, system: System, shape: Shape, b: Numeric = None, sums: Sums | None = None
    ) -> None:
        self._system, self._b, self.shape, self._sums = system, b, shape, sums
        if b is not None and is_concrete(system, b):
            # Solving once now raises if the rows contradict each other.
            particular_solution(self, np.float32)

    @property
    def rank(self) -> int:
        return self._system.rank

    @property
    def event_dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self._system.size

    @property
    def _side(self) -> Numeric:
        """b, with its zeros spelled out."""
        return np.zeros(self._system.num_rows) if self._b is None else self._b

    def residual(self, x: ArrayLike) -> Array:
        """A x - b, with one entry on the last axis for each row as it was written."""
        flat = flatten(self, x)
        return self._system.apply(flat) - jnp.asarray(self._side, flat.dtype)

    def basis(self) -> Array:
        """M, of shape (K, K - J): the Helmert basis for a plain sum, or else the SVD's."""
        with ahead_of_time(self._system):
            return jnp.asarray(self._system.basis())

    def __call__(self, x: ArrayLike) -> Array:
        """Whether each x is feasible, up to rounding error relative to its own size."""
        flat = flatten(self, x)
        return self._system.satisfies(flat, jnp.asarray(self._side, flat.dtype))

    def feasible_like(self, prototype: ArrayLike) -> Array:
        point = unflatten(self, particular_solution(self, float_dtype(prototype)))
        shape = np.broadcast_shapes(jnp.shape(prototype), constraint_batch_shape(self) + self.shape)
        return jnp.broadcast_to(point, shape)

    def __and__(self, other: LinearConstraint) -> LinearConstraint:
        """Both constraints at once. The rows of `self` come first."""
        if not isinstance(other, LinearConstraint):
            return NotImplemented
        shape = max(self.shape, other.shape, key=len)
        if self._system.size != other._system.size or (
            self.shape != other.shape and min(self.event_dim, other.event_dim) > 1
        ):
            raise ValueError(
                f"`&` needs constraints on the same coefficients, but got shapes {self.shape} and "
                f"{other.shape}. Build both for one shape."
            )
        common_batch_shape(left=constraint_batch_shape(self), right=constraint_batch_shape(other))
        sums = stacked_sums([(part._sums, part._system) for part in (self, other)])
        both = LinearConstraint(
            _stack(self._system, other._system), shape, _sides(self, other), sums
        )
        return labelled(both, _common_axes(self, other, shape))

    def eq(self, other: object, static: bool = False) -> Numeric:
        """Whether both have the same rows, as written, and the same b."""
        if self is other:
            return True
        if not isinstance(other, LinearConstraint) or not self._is_parallel(other):
            return False
        return equal_arrays(self._side, other._side, static) & (
            equal_arrays(self._system.matrix(), other._system.matrix(), static)
            if isinstance(self._system, TracedSystem)
            else True
        )

    def _is_parallel(self, other: LinearConstraint) -> bool:
        """Whether the shapes match and, where A is known, the rows do."""
        mine, theirs = self._system, other._system
        traced = [isinstance(system, TracedSystem) for system in (mine, theirs)]
        if (self.shape, mine.num_rows, traced[0]) != (other.shape, theirs.num_rows, traced[1]):
            return False
        return traced[0] or mine == theirs or (mine.matrix() != theirs.matrix()).nnz == 0

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        return (self._system, self._b), (
            ("_system", "_b"),
            {"shape": self.shape, "_axes": self._axes, "_sums": self._sums},
        )

    def __repr__(self) -> str:
        return f"LinearConstraint(shape={self.shape}, rank={self.rank})"


def system_of(constraint: LinearConstraint) -> System:
    """The matrix A, with all that was worked out about it."""
    return constraint._system


def side_of(constraint: LinearConstraint) -> Numeric:
    """b, with one entry on its last axis for each row as it was written."""
    return constraint._side


def with_side(constraint: LinearConstraint, b: Numeric) -> LinearConstraint:
    """A copy with another b, which is not checked. None stands for zeros."""
    constraint = copy.copy(constraint)
    constraint._b = b
    return constraint


def labelled(constraint: LinearConstraint, axes: Iterable[Axis] | None) -> LinearConstraint:
    """A copy that knows the levels along each of its axes."""
    constraint = copy.copy(constraint)
    constraint._axes = None if axes is None else tuple(axes)
    return constraint


def axes_of(constraint: LinearConstraint) -> tuple[Axis, ...] | None:
    return constraint._axes


def sums_of(constraint: LinearConstraint) -> Sums | None:
    return constraint._sums


def is_grouped(constraint: LinearConstraint) -> bool:
    """Whether it was built as a vector with one sum in each of some groups."""
    return constraint._sums is not None and constraint._sums.parents is not None


def parents_of(constraint: LinearConstraint) -> np.ndarray | None:
    """For a vector whose coefficients are each in one sum, the code of that sum."""
    sums, system = constraint._sums, constraint._system
    if sums is not None and sums.parents is not None:
        return sums.parents
    is_one_sum = system.is_plain_sum or (sums is not None and system.num_rows == 1)
    return np.zeros(system.size, int) if is_one_sum and constraint.event_dim == 1 else None


def without_rows(constraint: LinearConstraint) -> LinearConstraint:
    """All arrays of the constraint's shape, with its labels."""
    return labelled(LinearConstraint(_no_rows(constraint.size), constraint.shape), constraint._axes)


def on_each_column(constraint: LinearConstraint, count: int) -> LinearConstraint:
    """The constraint on arrays with a last axis of length `count`, at each place along it."""
    system, b = constraint._system, constraint._b
    if isinstance(system, TracedSystem):
        wide: System = TracedSystem(
            jnp.kron(system.entries, np.eye(count, dtype=system.entries.dtype))
        )
    else:
        wide = SparseSystem(sp.kron(system.matrix(), sp.eye_array(count)), system.is_coarse)
    sides = None if b is None else array_module(b).repeat(b, count, -1)
    return LinearConstraint(wide, (*constraint.shape, count), sides)


@lru_cache(maxsize=16)
def _no_rows(size: int) -> System:
    return SparseSystem(sp.csr_array((0, size)))


def in_level_order(constraint: LinearConstraint, name: str, value: Numeric) -> Numeric:
    """A pandas object with one entry per coefficient, as an array in the coefficients' order."""
    levels = [axis.levels for axis in constraint._axes or ()]
    return by_label(name, value, *(levels or itertools.repeat(None, constraint.event_dim)))


def is_near(constraint: LinearConstraint, x: ArrayLike, relative: float) -> Array:
    """`constraint(x)`, at a tolerance that does not depend on the dtype."""
    flat = flatten(constraint, x)
    return constraint._system.satisfies(flat, jnp.asarray(constraint._side, flat.dtype), relative)


def is_homogeneous(constraint: LinearConstraint) -> bool:
    """Whether b is known now to be zero."""
    return is_zero(constraint._b)


def constraint_batch_shape(constraint: LinearConstraint) -> Shape:
    return np.broadcast_shapes(constraint._system.batch_shape, np.shape(constraint._b)[:-1])


def with_batch_ndim(constraint: LinearConstraint, ndim: int) -> LinearConstraint:
    """A copy whose b and traced A have `ndim` batch axes, to which `vmap` can add more."""
    aligned = copy.copy(constraint)
    aligned._b = jax.tree.map(lambda b: with_ndim(b, ndim + 1), constraint._b)
    aligned._system = jax.tree.map(lambda matrix: with_ndim(matrix, ndim + 2), constraint._system)
    return aligned


def flatten(constraint: LinearConstraint, x: ArrayLike, name: str = "x") -> Array:
    """`x` as floats, with the constraint's axes as one of length K."""
    x = jnp.asarray(x)
    check_trailing(f"`{name}`", x.shape, constraint.shape)
    return x.astype(float_dtype(x)).reshape((*x.shape[: -constraint.event_dim], constraint.size))


def unflatten(constraint: LinearConstraint, x: Array) -> Array:
    return x.reshape(x.shape[:-1] + constraint.shape)


def particular_solution(constraint: LinearConstraint, dtype: DTypeLike) -> Array:
    """Some x that satisfies A x = b, flat."""
    with ahead_of_time(constraint):
        if is_homogeneous(constraint):
            return jnp.zeros(constraint.size, dtype)
        return constraint._system.solve(constraint._b, dtype)


def compensated(constraint: LinearConstraint, scale: Numeric) -> Array:
    """`scale` times the square root of K/(K - J), block by block."""
    factor = constraint._system.compensation
    with ahead_of_time(scale, factor):
        if not isinstance(factor, float):
            factor = unflatten(constraint, jnp.asarray(factor, float_dtype(scale)))
        return jnp.asarray(scale) * factor


def check_constraint(constraint: object, name: str = "constraint") -> None:
    if isinstance(constraint, ChangingSupport) and not isinstance(constraint, LinearConstraint):
        raise TypeError(
            f"`{name}` must be a LinearConstraint, but {constraint!r:.80} has inequalities. Pass "
            "it to a shrinkage prior such as lc.ridge, to lc.random_walk or to lc.dirichlet."
        )
    if not isinstance(constraint, LinearConstraint):
        raise TypeError(
            f"`{name}` must be a LinearConstraint, but got {constraint!r:.80}. Build one with "
            "lc.sum_to_zero(K), lc.linear(A, b) or factor.constraint()."
        )


def equal_arrays(first: Numeric, second: Numeric, static: bool) -> Numeric:
    """Equal in shape and value. With `static`, traced values are equal only to themselves."""
    if first is second:
        return True
    if np.shape(first) != np.shape(second):
        return False
    if is_concrete(first, second):
        return bool(np.array_equal(first, second))
    return False if static else jnp.array_equal(first, second)


def _common_axes(
    first: LinearConstraint, second: LinearConstraint, shape: Shape
) -> tuple[Axis, ...] | None:
    known = [c._axes for c in (first, second) if c._axes and c.shape == shape]
    for left, right in zip(*known, strict=True) if len(known) == 2 else ():
        if left.levels != right.levels and positions(left.levels, right.levels) is not None:
            raise ValueError(
                f"`&` got the same labels in two orders: {listing(left.levels)} and "
                f"{listing(right.levels)}. Put the columns of A in the order of the levels."
            )
    return known[0] if known else None


def _stack(first: System, second: System) -> System:
    blocks = [first.matrix(), second.matrix()]
    if all(map(sp.issparse, blocks)):
        return SparseSystem(sp.vstack(blocks), first.is_coarse or second.is_coarse)
    entries = (first.num_rows + second.num_rows) * first.size
    check_dense(math.isqrt(entries), "`&` with a traced A", "Build both from NumPy arrays.")
    dtype = float_dtype(*(block for block in blocks if not sp.issparse(block)))
    dense = [jnp.asarray(b.toarray() if sp.issparse(b) else b, dtype) for b in blocks]
    return TracedSystem.of(join([block.mT for block in dense]).mT)


def _sides(*parts: LinearConstraint) -> Numeric:
    if all(part._b is None for part in parts):
        return None
    sides = [part._side for part in parts]
    if not is_concrete(sides):
        dtype = float_dtype(*(side for side in sides if not is_concrete(side)))
        return join([jnp.asarray(side, dtype) for side in sides])
    batch = np.broadcast_shapes(*(side.shape[:-1] for side in sides))
    return np.concatenate([np.broadcast_to(s, batch + s.shape[-1:]) for s in sides], -1)
