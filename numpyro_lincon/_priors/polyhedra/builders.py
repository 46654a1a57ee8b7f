"""Polyhedra from bounds, from an order, or from a matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import ahead_of_time, array_module, is_concrete
from ..._base.input import (
    as_count,
    as_real,
    by_label,
    check_choice,
    is_unlabelled,
    listing,
    pandas_axes,
    require,
)
from ..._base.types import Numeric, Shape
from ..constraints import (
    LinearConstraint,
    as_axes,
    as_list,
    as_matrix,
    column_labels,
    labelled,
    sum_to,
)
from ..linalg import SparseSystem
from .polyhedron import Polyhedron
from .tidy import EmptySet


def bounded(shape: int | Sequence[int], lower: Numeric = None, upper: Numeric = None) -> Polyhedron:
    """Coefficients that each lie between two bounds.

    Args:
        shape: K, or the shape of an array of coefficients.
        lower: it broadcasts to `shape`, and may be traced. None or -inf leaves that side free.
        upper: the same above. A coefficient whose two bounds are equal is pinned there.

    Example:
        >>> lc.bounded(3, lower=0, upper=[1, np.inf, 0])
        Polyhedron(shape=(3,), dimension=2, inequalities=3)
    """
    shape = _as_shape(shape)
    bounds = _as_bounds(lower, upper, shape, [None] * len(shape), "coefficient")
    return Polyhedron(_everything(shape), sp.eye_array(math.prod(shape)), *bounds)


def ordered(
    shape: int | Sequence[int], axis: int | Sequence[int] | None = None, decreasing: bool = False
) -> Polyhedron:
    """Coefficients that never fall from one to the next.

    Args:
        shape: K, or the shape of an array of coefficients.
        axis: the axes along which they are in order. The default is all of them.
        decreasing: have them never rise instead.

    Example:
        >>> lc.ordered((2, 3), axis=1)
        Polyhedron(shape=(2, 3), dimension=6, inequalities=4)
    """
    shape = _as_shape(shape)
    check_choice("decreasing", decreasing, (False, True))
    cells, identity = np.arange(math.prod(shape)), sp.eye_array(math.prod(shape), format="csr")
    lines = [np.moveaxis(cells.reshape(shape), along, -1) for along in as_axes(axis, shape)]
    rises = sp.vstack([identity[x[..., 1:].ravel()] - identity[x[..., :-1].ravel()] for x in lines])
    zeros = np.zeros(rises.shape[0])
    return Polyhedron(_everything(shape), -rises if decreasing else rises, zeros, zeros + np.inf)


def inequality(G: Numeric, lower: Numeric = None, upper: Numeric = None) -> Polyhedron:
    """The constraint lower <= G x <= upper.

    Args:
        G: a matrix with one column per coefficient, or a vector for one row: a list, a NumPy or
            pandas array, or SciPy sparse. Redundant rows are fine. It cannot be traced.
        lower: a scalar, or one value per row. It may be traced. None or -inf leaves that side free.
        upper: the same above.

    Example:
        >>> lc.inequality([[1, 1, 0], [2, 2, 0]], lower=0, upper=[1, 4])
        Polyhedron(shape=(3,), dimension=3, inequalities=2)
    """
    if not is_concrete(G):
        raise TypeError(
            "`G` is traced, but it decides the shape of the set, which must be known before "
            "tracing. Pass a NumPy array, or build the constraint outside the model."
        )
    axes = pandas_axes(G)
    columns = column_labels(axes[-1], "G") if axes else None
    rows = axes[0] if len(axes) == 2 and not is_unlabelled(axes[0]) else None
    G = sp.csr_array(as_matrix(np.asarray(G) if axes else G, "G"), dtype=float)
    lower, upper = _as_bounds(lower, upper, G.shape[:1], [rows], "row of `G`")
    is_used = abs(G).sum(1) > 0
    if not is_used.all():
        _check_empty_rows(~is_used, lower, upper)
        G, lower, upper = G[is_used], lower[is_used], upper[is_used]
    return Polyhedron(labelled(_everything(G.shape[1:]), columns), G, lower, upper)


def simplex(size: int) -> Polyhedron:
    """`size` coefficients that are at least 0 and sum to 1.

    Example:
        >>> lc.simplex(4)
        Polyhedron(shape=(4,), dimension=3, inequalities=4)
    """
    size = as_count("size", size)
    return bounded(size, lower=0) & sum_to(1, size)


def _as_shape(shape: Any) -> Shape:
    shape = tuple(as_count("shape", n) for n in as_list(shape))
    if not shape:
        raise ValueError("`shape` is (), which has no axis. Pass K or a tuple.")
    return shape


def _everything(shape: Shape) -> LinearConstraint:
    return LinearConstraint(SparseSystem(sp.csr_array((0, math.prod(shape)))), shape)


def _as_bounds(
    lower: Numeric, upper: Numeric, shape: Shape, levels: list[Any], each: str
) -> tuple[Numeric, Numeric]:
    """Both bounds as flat arrays, which are JAX's only if they were given so."""
    if lower is None and upper is None:
        raise TypeError("`lower` and `upper` are both None, which bounds nothing. Pass one.")
    flat = []
    for name, given, free in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        value = _as_bound(name, by_label(name, free if given is None else given, *levels))
        remedy = f"Pass {free} for a side that is free."
        require(name, value, lambda x, end=-free: ~np.isnan(x) & (x != end), "a bound", remedy)  # type: ignore[misc]
        try:
            with ahead_of_time(value):
                flat.append(array_module(value).broadcast_to(value, shape).reshape(-1))
        except ValueError:
            raise ValueError(
                f"`{name}` has shape {np.shape(value)}, which does not broadcast to {shape}. Give "
                f"a scalar, or one value for each {each}."
            ) from None
    if is_concrete(flat) and len(crossed := np.flatnonzero(np.greater(*flat))):
        low, high = (float(np.asarray(x)[crossed[0]]) for x in flat)
        raise EmptySet(
            f"`lower` is above `upper` at index {listing(crossed)}, where they are first {low:g} "
            f"and {high:g}, so the set is empty. Swap them, or widen one."
        )
    return flat[0], flat[1]


def _as_bound(name: str, value: Numeric) -> Numeric:
    if isinstance(value, Array) or not is_concrete(value):
        with ahead_of_time(value):
            return jnp.asarray(value, float)
    try:
        if np.asarray(value).dtype.kind in "biuf":
            return np.asarray(value, float)
    except ValueError:
        pass
    # This says what is wrong with anything that is no array of numbers.
    return np.asarray(as_real(name, value), float)


def _check_empty_rows(is_empty: np.ndarray, lower: Numeric, upper: Numeric) -> None:
    holds = is_concrete(lower, upper) and (np.asarray(lower) <= 0) & (np.asarray(upper) >= 0)
    if len(failed := np.flatnonzero(is_empty & ~np.asarray(holds))):
        raise EmptySet(
            f"Row(s) {listing(failed)} of `G` are all zeros, and 0 is not known to be within "
            "their bounds. Remove those rows."
        )
