"""The matrix A of a constraint, as the layers above see it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._base.arrays import ahead_of_time, check_dense
from ..._base.types import Numeric, Shape, SparseMatrix
from .basis import helmert_basis, svd_basis
from .reduction import fits_densely
from .square_root import ScaledSqrt, SquareRoot
from .table import Table


def slack(terms: Numeric) -> Numeric:
    """How the rounding error of a sum shrinks, relative to the sum of its terms' sizes.

    Independent errors cancel like the square root of their number. They are not quite independent,
    so no more than a factor of ten is counted on.
    """
    return np.maximum(np.maximum(terms, 1) ** -0.5, 0.1)


def tolerance(coarse: bool) -> float:
    """The relative error allowed in A x = b, at float32 precision or at float64."""
    return 2e-5 if coarse else 1e-9


class System(ABC):
    """A matrix of `num_rows` x `size`. Each kind is a pytree, static unless A is traced."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def num_rows(self) -> int: ...

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @property
    def dimension(self) -> int:
        return self.size - self.rank

    @property
    def batch_shape(self) -> Shape:
        return ()

    @property
    def is_plain_sum(self) -> bool:
        """Whether A is known to amount to one row of ones."""
        return False

    @property
    def prefers_equal_scales(self) -> bool:
        """Whether unequal scales would cost far more than equal ones."""
        return False

    @property
    def table(self) -> Table | None:
        """The two-way table whose sums the rows are, if they are known to be that."""
        return None

    @property
    def is_reducible(self) -> bool:
        """Whether the dense blocks, which give coordinates of length K - J, are within reach."""
        if self.table is None:
            return True
        count = len(self.table.has_pivot)
        return fits_densely([(self.num_rows // count, self.size // count)] * count)

    def prefers_kriging(self, equal_scales: bool) -> bool:
        """Whether kriging is the cheaper way to the same distribution."""
        return self.table is not None and self.table.is_large

    @property
    def is_coarse(self) -> bool:
        """Whether A's structure was read off entries that have only float32 precision."""
        return False

    @property
    @abstractmethod
    def compensation(self) -> Numeric:
        """The square root of K/(K - J) in each coefficient's block, or one such number."""

    @abstractmethod
    def matrix(self) -> SparseMatrix:
        """A itself: SciPy sparse, or a JAX array when traced."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def rounding(self, x: Array) -> Array:
        """The size that the rounding error of each entry of A x is proportional to."""

    @abstractmethod
    def solve(self, b: Numeric, dtype: DTypeLike) -> Array:
        """Some solution of A x = b."""

    @abstractmethod
    def unequal_sqrt(self, scale: Array) -> SquareRoot:
        """The square root at one scale per coefficient."""

    @jax.jit
    def satisfies(self, x: Array, b: Array, relative: float | None = None) -> Array:
        """Whether A x = b for each vector in `x`, up to rounding or to a `relative` error."""
        miss = jnp.abs(self.apply(x) - b)
        if relative is None:
            relative = tolerance(self.is_coarse or x.dtype != jnp.float64)
        allowed = relative * self.rounding(x)
        return (miss <= allowed).all(-1) & jnp.isfinite(x).all(-1)

    def unit_sqrt(self, dtype: DTypeLike) -> SquareRoot:
        with ahead_of_time(self):
            return _unequal_sqrt(self, jnp.ones(self.size, dtype))

    def sqrt_cov(self, scale: Array) -> SquareRoot:
        """The square root at `scale`, whose last axis has length K, or 1 for equal scales."""
        if scale.shape[-1] == 1:
            return ScaledSqrt(self.unit_sqrt(scale.dtype), scale, self.dimension)
        return _unequal_sqrt(self, scale)

    def basis(self) -> Numeric:
        """The paper's M: orthonormal columns that span the null space."""
        check_dense(
            self.size,
            "The basis of this constraint",
            'SubspaceHouseholderTransform (method="householder") needs no basis.',
        )
        return helmert_basis(self.size) if self.is_plain_sum else self._svd_basis()

    def _svd_basis(self) -> Numeric:
        return _cached_svd_basis(self)


@jax.jit
def _unequal_sqrt(system: System, scale: Array) -> SquareRoot:
    return system.unequal_sqrt(scale)


@lru_cache(maxsize=4)
def _cached_svd_basis(system: System) -> np.ndarray:
    """A model is traced several times in a fit, and each trace may ask for the basis."""
    return svd_basis(system.matrix().toarray(), system.rank)
