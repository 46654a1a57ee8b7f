"""Operations along the last axis that serve both a traced model and NumPy draws.

Inside this package a term's coefficients are flat on the last axis. Before it come the categories,
if the response has any, and before those any draws.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.sparse as sp

from ..._base.arrays import array_module, segment_sum, take
from ..._base.input import Axis
from ..._base.types import Numeric, Shape, SparseMatrix
from ..._priors.handlers import sample_helper

LARGEST_DENSE = 10_000
"""A sparse matrix with no more entries than this compiles faster as a dense one."""


def times(x: Numeric, matrix: Numeric) -> Numeric:
    """x @ matrix, at full precision on every device."""
    if array_module(x) is np and array_module(matrix) is np:
        return x @ matrix
    return jnp.matmul(x, matrix, precision="highest")


def mapped(matrix: SparseMatrix, x: Numeric) -> Numeric:
    """The matrix applied to each vector along the last axis."""
    if math.prod(matrix.shape) <= LARGEST_DENSE:
        return times(x, matrix.toarray().T)
    entries = sp.coo_array(matrix)
    return segment_sum(take(x, entries.col) * entries.data, entries.row, matrix.shape[0])


def pick(x: Numeric, index: np.ndarray) -> Numeric:
    """The entries at `index` along the last axis."""
    return np.take(x, index, -1) if array_module(x) is array_module(index) is np else take(x, index)


def joined(pieces: list[Numeric]) -> Numeric:
    """The pieces, end to end along the last axis."""
    xp: Any = jnp if any(array_module(piece) is jnp for piece in pieces) else np
    return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, -1)


def cut(x: Numeric, sizes: list[int]) -> list[Numeric]:
    """Pieces of these sizes along the last axis."""
    return [x] if len(sizes) == 1 else array_module(x).split(x, np.cumsum(sizes)[:-1], -1)


def flattened(value: Numeric, shape: Shape, categories: Axis | None) -> Numeric:
    """Flatten a site, whose axes are `shape` and then any categories."""
    xp = array_module(value)
    if categories:
        value = xp.moveaxis(value, -1, -1 - len(shape))
    return xp.reshape(value, (*np.shape(value)[: np.ndim(value) - len(shape)], math.prod(shape)))


def as_site(flat: Numeric, shape: Shape, categories: Axis | None) -> Numeric:
    """The inverse of `flattened`."""
    value = flat.reshape(flat.shape[:-1] + shape)
    return array_module(value).moveaxis(value, -1 - len(shape), -1) if categories else value


def categories_shape(categories: Axis | None) -> Shape:
    return (len(categories.levels),) if categories else ()


def site_axes(axes: list[Axis], categories: Axis | None) -> list[Axis]:
    return [*axes, categories] if categories else axes


def free_shape(size: int, categories: Axis | None) -> Shape:
    """The shape of the normals behind `size` coefficients that sum to zero over any categories."""
    return (len(categories.levels) - 1, size) if categories else (size,)


def sample_normals(name: str, size: int, categories: Axis | None, loc: Numeric = 0.0) -> Numeric:
    """Sample a helper site of standard normals about `loc`, of `free_shape`."""
    shape = free_shape(size, categories)
    law = dist.Normal(loc, 1.0, validate_args=False)
    return sample_helper(name, law.expand(shape).to_event(len(shape)), role="coordinates")


def by_category(free: Numeric, categories: Axis | None) -> Numeric:
    """Standard normals of `free_shape`, as normals that sum to zero over the categories."""
    return times(scipy.linalg.helmert(len(categories.levels)).T, free) if categories else free
