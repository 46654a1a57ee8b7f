"""Constraints from a matrix, or from a description of the sums that are fixed."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import DENSE_LIMIT, is_concrete, is_zero
from ..._base.input import (
    Axis,
    as_count,
    as_real,
    by_label,
    encode_labels,
    is_unlabelled,
    listing,
    pandas_axes,
)
from ..._base.types import Labels, Numeric, Shape, SparseMatrix
from ..linalg import AxisSystem, SparseSystem, System, TracedSystem, sums_matrix
from .constraint import LinearConstraint, labelled
from .sums import Sums


def linear(A: Numeric, b: Numeric = 0.0) -> LinearConstraint:
    """The constraint A x = b.

    Args:
        A: a matrix with one column per coefficient, or a vector for one row: a list, a NumPy,
            JAX or pandas array, or SciPy sparse. Redundant rows are fine if they agree. A traced
            `A` is taken to have full row rank, and gives NaN if it does not.
        b: a scalar, or one value per row on the last axis, after any batch axes. May be latent.

    Example:
        >>> lc.linear([[1, 1, 1], [2, 2, 2], [0, 0, -1]], [0, 0, 1])
        LinearConstraint(shape=(3,), rank=2)
    """
    axes = pandas_axes(A)
    columns = column_labels(axes[-1]) if axes else None
    rows = axes[0] if len(axes) == 2 and not is_unlabelled(axes[0]) else None
    A, b = as_matrix(np.asarray(A) if axes else A), by_label("b", b, rows)
    system = SparseSystem(A) if sp.issparse(A) else TracedSystem.of(A)
    b = as_real("b", b)
    if np.shape(b)[-1:] not in ((), (1,), (system.num_rows,)):
        raise ValueError(
            f"`b` has shape {np.shape(b)}, but `A` has {system.num_rows} row(s). Give a scalar or "
            "one value per row; a batch of them has shape (batch, rows)."
        )
    b = _broadcast(b, (*np.shape(b)[:-1], system.num_rows))
    return labelled(LinearConstraint(system, (system.size,), b), columns)


def column_labels(columns: Any, name: str = "A") -> list[Axis] | None:
    """The columns of a pandas A name the coefficients, in their own order."""
    if is_unlabelled(columns):
        return None
    if not columns.is_monotonic_increasing:
        warnings.warn(
            f"`{name}` has labels that are out of order ({listing(list(columns))}). The "
            "coefficients follow that order, whereas lc.Factor sorts its levels. Sort the "
            "labels with .sort_index, or pass .to_numpy() if the order is meant.",
            stacklevel=3,
        )
    return [Axis(str(columns.name or ""), tuple(columns))]


def sum_to_zero(
    shape: int | Sequence[int],
    *,
    axis: int | Sequence[int] | None = None,
    weights: Numeric = None,
    groups: Labels = None,
) -> LinearConstraint:
    """Coefficients whose sums are zero.

    Args:
        shape: K, or the shape of an array of coefficients.
        axis: the axes to sum along, each on its own. The default is all of them.
        weights: the coefficients' weights in the sums; they broadcast to `shape`. A
            coefficient with weight 0 is left free.
        groups: one label per coefficient. Each group then sums to zero, along `axis` if that
            is given. A group of one is pinned at 0.

    Example:
        >>> lc.sum_to_zero((3, 4)).rank, lc.sum_to_zero(4, groups=["a", "a", "b", "b"]).rank
        (6, 2)
    """
    return _sums(None, shape, axis, weights, groups)


def sum_to(
    total: Numeric,
    shape: int | Sequence[int],
    *,
    axis: int | Sequence[int] | None = None,
    weights: Numeric = None,
    groups: Labels = None,
) -> LinearConstraint:
    """Coefficients whose sums equal `total`. The other arguments are those of `sum_to_zero`.

    `total` may be latent. With `groups` its last axis may run over the groups, in the order of
    `Factor(groups).levels`; with one summed axis its last axes may match the axes that remain.
    Any other axes are batch axes.

    Example:
        >>> lc.sum_to([1, 2], 4, groups=[0, 0, 1, 1]).residual(jnp.ones(4)).tolist()
        [1.0, 0.0]
    """
    if total is None:
        raise TypeError("`total` is None. Pass a number, or use lc.sum_to_zero.")
    return _sums(total, shape, axis, weights, groups)


def _sums(
    total: Numeric, shape: Any, axis: Any, weights: Numeric, groups: Labels
) -> LinearConstraint:
    shape = tuple(as_count("shape", n) for n in as_list(shape))
    if not shape:
        raise ValueError("`shape` is (), which has no axis to sum along. Pass K or a tuple.")
    axes = as_axes(axis, shape)
    codes, levels = (None, None) if groups is None else _as_groups(groups, shape)
    weights = by_label("weights", weights, *[None] * len(shape))
    if total is not None:
        total = as_real("total", by_label("total", total, levels if axis is None else None))
    summed = (math.prod(shape),) if codes is not None and axis is None else shape
    axes = axes if summed == shape else (0,)
    if len(axes) > 1 and not np.ndim(total) and is_zero(total):
        total = None
    system: System
    sums = None
    if weights is None and codes is None and (len(axes) == 1 or total is None):
        system = AxisSystem(shape, axes)
    else:
        pattern = sums_matrix(np.ones(summed), axes, codes)
        system = _weighted(pattern, weights, shape, len(axes))
        parents = codes if len(shape) == 1 else None
        if weights is not None or parents is not None:
            sums = Sums(None if weights is None else pattern, parents)
    if total is None:
        return LinearConstraint(system, shape, None, sums)
    if len(axes) > 1:
        per_sum: Shape = ()
    elif codes is None:
        per_sum = shape[: axes[0]] + shape[axes[0] + 1 :]
    else:
        per_sum = (system.num_rows,)
    return LinearConstraint(system, shape, _as_totals(total, per_sum, system.num_rows), sums)


def _broadcast(value: Numeric, shape: Shape) -> Numeric:
    return (np if is_concrete(value) else jnp).broadcast_to(value, shape)


def as_matrix(A: Numeric, name: str = "A") -> SparseMatrix | Array:
    """A known matrix as SciPy sparse, and a traced one as it is."""
    if sp.issparse(A):
        A = sp.coo_array(A)
        as_real(name, A.data)
    else:
        A = as_real(name, A)
    if np.ndim(A) not in (1, 2) or A.shape[-1] == 0:
        raise ValueError(
            f"`{name}` has shape {np.shape(A)}, but must be (K,) or (rows, K) with K >= 1. "
            "Give one column per coefficient; map over several matrices with jax.vmap."
        )
    A = A.reshape((1, -1)) if A.ndim == 1 else A
    if sp.issparse(A) or not is_concrete(A):
        return A
    return sp.csr_array(np.asarray(A, float))


def as_list(one_or_many: Any) -> list[Any]:
    is_many = isinstance(one_or_many, Iterable) and getattr(one_or_many, "ndim", 1) > 0
    return list(one_or_many) if is_many else [one_or_many]


def as_axes(axis: Any, shape: Shape) -> Shape:
    if axis is None:
        return tuple(range(len(shape)))
    given = as_list(axis)
    whole = all(isinstance(a, int | np.integer) and not isinstance(a, bool) for a in given)
    axes = {int(a) % len(shape) for a in given if whole and -len(shape) <= a < len(shape)}
    if not axes or len(axes) < len(given):
        raise ValueError(
            f"`axis` is {axis!r}, but must name distinct axes of the shape {shape}. "
            f"Use integers from {-len(shape)} to {len(shape) - 1}, each axis once."
        )
    return tuple(sorted(axes))


def _as_groups(groups: Labels, shape: Shape) -> tuple[np.ndarray, list[Hashable]]:
    if not is_concrete(groups):
        raise TypeError(
            "`groups` is traced, but it decides the rank, which must be known before tracing. "
            "Pass a list or a NumPy array, or build the constraint outside the model."
        )
    by_label("groups", groups, *[None] * len(shape))  # This raises if they are out of order.
    groups = list(groups) if isinstance(groups, Iterator) else groups
    table = np.asarray(groups, object) if len(shape) > 1 else None
    codes, levels = encode_labels("groups", groups if table is None else table.ravel())
    found = codes.shape if table is None else table.shape
    if found != shape:
        raise ValueError(
            f"`groups` has shape {found}, but the coefficients have shape {shape}. "
            "Give one label per coefficient, not one per observation."
        )
    return codes.astype(np.int64), levels


def _weighted(pattern: SparseMatrix, weights: Numeric, shape: Shape, num_axes: int) -> System:
    """The sums in `pattern`, with each coefficient multiplied by its weight."""
    if weights is None:
        return SparseSystem(pattern)
    weights = as_real("weights", weights)
    try:
        flat = _broadcast(weights, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"`weights` has shape {np.shape(weights)}, but the coefficients have shape {shape}. "
            "Give one weight per coefficient."
        ) from None
    if not is_concrete(flat):
        if num_axes > 1 or math.prod(pattern.shape) > DENSE_LIMIT**2:
            raise TypeError(
                "`weights` is traced, which works only for sums along one axis that fit in a dense "
                "matrix. Pass a NumPy array, or build the constraint outside the model."
            )
        return TracedSystem.of(flat * pattern.toarray().astype(flat.dtype))
    empty = np.flatnonzero(pattern @ (flat != 0) == 0)
    if len(empty):
        raise ValueError(
            f"`weights` are all zero in sum(s) {listing(empty)} (counted from 0), so there is "
            "nothing to constrain. Give each sum a weight other than 0, or leave it out."
        )
    return SparseSystem(pattern.multiply(flat))


def _as_totals(total: Numeric, per_sum: Shape, num_rows: int) -> Numeric:
    batch = np.shape(total)[: max(np.ndim(total) - len(per_sum), 0)]
    try:
        each = _broadcast(total, batch + per_sum).reshape((*batch, math.prod(per_sum)))
    except ValueError:
        raise ValueError(
            f"`total` has shape {np.shape(total)}, but the sums have shape {per_sum}. "
            "Give a scalar or one total per sum, with batch axes first."
        ) from None
    return _broadcast(each, (*batch, num_rows))
