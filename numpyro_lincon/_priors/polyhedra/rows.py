"""The inequalities lower <= G x <= upper, in a form that does not depend on how each was scaled."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import array_module
from ..._base.types import Numeric, SparseMatrix
from ..linalg import sparse_times

ROUNDING = 1e-9
"""Two numbers on the host count as equal if they differ by less than this share of their size."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Inequalities:
    """Inequalities on the host, compared and hashed by content.

    Attributes:
        matrix: G. No two rows are parallel, and each has a positive first entry and a largest of 1.
        lower: the bounds below, which may be infinite. NaN stands for one that is a JAX array.
        upper: the same above.
    """

    matrix: SparseMatrix
    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def _digest(self) -> str:
        G = self.matrix
        arrays = G.shape, G.indptr, G.indices, G.data, self.lower, self.upper
        return hashlib.sha256(b"".join(np.asarray(x, float).tobytes() for x in arrays)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Inequalities) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def pick(self, index: np.ndarray) -> Inequalities:
        """Some of the rows."""
        return Inequalities(
            matrix=self.matrix[index], lower=self.lower[index], upper=self.upper[index]
        )

    def singles(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that bound one coefficient, and that coefficient."""
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        return rows, self.matrix.indices[self.matrix.indptr[rows]]

    def differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that bound x[i] - x[j], with i and j."""
        G = self.matrix
        rows = np.flatnonzero(np.diff(G.indptr) == 2)
        rows = rows[G.data[G.indptr[rows]] == -G.data[G.indptr[rows] + 1]]
        return rows, G.indices[G.indptr[rows]], G.indices[G.indptr[rows] + 1]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds that are stated on each coefficient alone."""
        lower, upper = (np.full(self.matrix.shape[1], end) for end in (-np.inf, np.inf))
        rows, columns = self.singles()
        lower[columns], upper[columns] = self.lower[rows], self.upper[rows]
        return lower, upper

    def in_words(self, row: int, is_lower: bool, names: Sequence[str]) -> str:
        """One side of a row, such as "x[0] - x[1] >= 0"."""
        span = slice(*self.matrix.indptr[row : row + 2])
        terms = [
            f"{'+' if weight > 0 else '-'} {f'{abs(weight):g} ' * int(abs(weight) != 1)}{names[k]}"
            for weight, k in zip(self.matrix.data[span], self.matrix.indices[span], strict=True)
        ]
        left = " ".join(terms if len(terms) <= 5 else [*terms[:3], "...", terms[-1]])[2:]
        bound = (self.lower if is_lower else self.upper)[row] + 0.0
        return f"{left} {'>=' if is_lower else '<='} {bound:g}"


def normalized(
    G: SparseMatrix, lower: Numeric, upper: Numeric
) -> tuple[Inequalities, Numeric, Numeric]:
    """Rescale the rows, and merge parallel ones. This also returns the bounds, which may be traced.

    No row of `G` may be all zeros.
    """
    G = sp.csr_array(G, dtype=float, copy=True)
    G.sum_duplicates()
    G.eliminate_zeros()
    starts, counts = G.indptr[:-1], np.diff(G.indptr)
    unit = np.maximum.reduceat(abs(G.data), starts) * np.sign(G.data[starts])
    G.data /= np.repeat(unit, counts)
    seen: dict[bytes, int] = {}
    entries = np.stack([G.indices, G.data.round(13)], 1)
    keys = (entries[start : start + n].tobytes() for start, n in zip(starts, counts, strict=True))
    merged = np.array([seen.setdefault(key, len(seen)) for key in keys], int)
    first = np.unique(merged, return_index=True)[1]
    xp = np if array_module(lower) is np and array_module(upper) is np else jnp
    lower, upper = (
        xp.where(unit > 0, lower, upper) / unit,
        xp.where(unit > 0, upper, lower) / unit,
    )
    lower, upper = _greatest(lower, merged, len(first)), -_greatest(-upper, merged, len(first))
    known = (lower, upper) if xp is np else np.full((2, len(first)), np.nan)
    return Inequalities(matrix=G[first], lower=known[0], upper=known[1]), lower, upper


def _greatest(values: Numeric, group: np.ndarray, count: int) -> Numeric:
    if count == len(group):
        return values
    if isinstance(values, Array):
        return jnp.full(count, -jnp.inf, values.dtype).at[group].max(values)
    greatest = np.full(count, -np.inf)
    np.maximum.at(greatest, group, values)
    return greatest


def times(matrix: SparseMatrix, x: Numeric) -> Numeric:
    """A known matrix times each vector of `x`, on the host unless `x` is a JAX array."""
    return sparse_times(matrix, x) if isinstance(x, Array) else (matrix @ x.T).T
