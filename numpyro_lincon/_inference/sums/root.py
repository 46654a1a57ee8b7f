"""A square root R of a design's products, whose few rows stand for all the design's.

The levels of one factor share no row, so their block of the products is diagonal. Each such block
is eliminated in turn, which keeps nested factors and varying slopes sparse. The rest is dense. A
sum of squares of R theta keeps digits that a product with the whole matrix would lose.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import matvec, take

FEW_LEVELS = 64
"""A factor with no more levels than this joins the dense rest, which compiles faster."""

LARGEST_REST = 2000
"""The root of a dense matrix of this order takes a few seconds."""

SPANNED = 1e-12
"""A column that keeps less than this share of its square is spanned by the others."""

LOOKUP_COST = 16
"""In a gradient, an entry that is looked up costs about as much as this many of a dense matrix."""


class Band(NamedTuple):
    """The rows of R for one factor: `diagonal` on its own levels, and `later` on all after them."""

    diagonal: np.ndarray
    later: sp.csr_array

    def split(self, sizes: Sequence[int]) -> tuple[int, int]:
        """How many of the `later` columns are best looked up, and the most of those in a row."""
        ends = np.cumsum([0, *sizes])
        widths = [int(np.diff(self.later[:, :end].indptr).max()) for end in ends]
        best = int(np.argmin(LOOKUP_COST * np.array(widths) - ends))
        return int(ends[best]), widths[best]


class SumsRoot(NamedTuple):
    """R as its bands and a dense `rest`, with the pseudo-inverse of that.

    Attributes:
        sizes: the numbers of levels of the factors, in a band or not.
    """

    bands: list[Band]
    rest: np.ndarray
    inverse: np.ndarray
    sizes: Sequence[int]

    @property
    def diagonal(self) -> np.ndarray:
        return np.concatenate([*(band.diagonal for band in self.bands), self.rest.diagonal()])

    @property
    def cost(self) -> int:
        """The work of one product, in entries of a dense matrix."""
        total = self.rest.size
        for i, band in enumerate(self.bands):
            count, width = band.split(self.sizes[i + 1 :])
            total += len(band.diagonal) * (1 + LOOKUP_COST * width + band.later.shape[1] - count)
        return total

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        """The t for which t R is `right`."""
        parts = []
        for band in self.bands:
            own, right = np.split(right, [len(band.diagonal)])
            parts.append(own * inverse_or_zero(band.diagonal))
            right = right - parts[-1] @ band.later
        return np.concatenate([*parts, right @ self.inverse])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A theta for which R theta is `right`, as far as R reaches."""
        stop = len(right) - len(self.rest)
        theta = self.inverse @ right[stop:]
        for band in reversed(self.bands):
            own = right[stop - len(band.diagonal) : stop] - band.later @ theta
            theta, stop = np.append(own * inverse_or_zero(band.diagonal), theta), stop - len(own)
        return theta

    def times(self, theta: np.ndarray) -> np.ndarray:
        """R theta."""
        rows = []
        for band in self.bands:
            own, theta = np.split(theta, [len(band.diagonal)])
            rows.append(own * band.diagonal + band.later @ theta)
        return np.concatenate([*rows, self.rest @ theta])

    def traced_times(self, theta: Array) -> Array:
        """R theta, in JAX."""
        rows, dtype = [], theta.dtype
        for i, band in enumerate(self.bands):
            own, theta = jnp.split(theta, [len(band.diagonal)])
            count, width = band.split(self.sizes[i + 1 :])
            total = own * band.diagonal.astype(dtype)
            if width:
                places, values = _padded(band.later[:, :count], width)
                total += (take(theta, places) * values.astype(dtype)).sum(0)
            if count < len(theta):
                total += matvec(band.later[:, count:].toarray().astype(dtype), theta[count:])
            rows.append(total)
        return jnp.concatenate([*rows, matvec(self.rest.astype(dtype), theta)])


def root_of(products: sp.csr_array, sizes: Sequence[int]) -> SumsRoot | None:
    """Factor the products of a design whose factors have these sizes, unless that is too costly.

    Where they curve the wrong way, as a likelihood's may, the size of the curvature is taken.
    """
    squares, bands = abs(products.diagonal()), []
    for size in sizes:
        own = products[:size, :size]
        if size <= FEW_LEVELS or own.count_nonzero() > np.count_nonzero(own.diagonal()):
            break
        pivots = abs(own.diagonal())
        diagonal = np.sqrt(np.where(pivots > SPANNED * squares[:size], pivots, 0))
        later = sp.csr_array(sp.diags_array(inverse_or_zero(diagonal)) @ products[:size, size:])
        explained = _gram(later)
        if explained is None:
            return None
        bands.append(Band(diagonal=diagonal, later=later))
        products, squares = sp.csr_array(products[size:, size:] - explained), squares[size:]
    if len(squares) > LARGEST_REST:
        return None
    rest, inverse = dense_root(products.toarray(), squares)
    return SumsRoot(bands=bands, rest=rest, inverse=inverse, sizes=sizes)


def dense_root(matrix: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of what is left of the products of columns with these `squares`, and its inverse.

    The symmetric root is the nearest to a diagonal, so each of its rows stays that of one column.
    """
    units, inverse_units = np.sqrt(squares), inverse_or_zero(np.sqrt(squares))
    strengths, vectors = np.linalg.eigh(inverse_units[:, None] * matrix * inverse_units)
    roots = np.sqrt(np.where(abs(strengths) > SPANNED, abs(strengths), 0))
    inverse = inverse_units[:, None] * (vectors * inverse_or_zero(roots)) @ vectors.T
    return (vectors * roots) @ vectors.T * units, inverse


def _gram(matrix: sp.csr_array) -> sp.csr_array | None:
    """The products of the columns, or None if they would fill a matrix that is too large."""
    rows, columns = matrix.shape
    pairs = (np.diff(matrix.indptr).astype(float) ** 2).sum()
    if columns > LARGEST_REST and pairs > max(100 * rows, LARGEST_REST**2):
        return None
    if 100 * pairs < rows * columns**2:
        return sp.csr_array(matrix.T @ matrix)
    pieces = (matrix[i : i + 2**12].toarray() for i in range(0, rows, 2**12))
    return sp.csr_array(sum(piece.T @ piece for piece in pieces))


def inverse_or_zero(x: np.ndarray) -> np.ndarray:
    return np.divide(1, x, np.zeros(len(x)), where=x > 0)


def _padded(matrix: sp.csr_array, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of each row's entries, with the rows on the last axis."""
    is_filled = np.arange(width) < np.diff(matrix.indptr)[:, None]
    places, values = np.zeros(is_filled.shape, np.int32), np.zeros(is_filled.shape)
    places[is_filled], values[is_filled] = matrix.indices, matrix.data
    return places.T.copy(), values.T.copy()
