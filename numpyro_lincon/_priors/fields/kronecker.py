"""A table of areas and times whose constraint and covariance are products of one for each."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
import scipy.sparse as sp
from jax import Array
from jax.tree_util import register_dataclass, register_static
from jax.typing import DTypeLike

from ..._base.arrays import join, matvec, vecmat
from ..._base.types import Numeric, SparseMatrix
from ..linalg import STATIC, Likelihood, SparseSystem, SquareRoot, System
from .fitted_field import fit_field
from .spectrum import MOST_ENTRIES, Spectrum


def _swap(x: Array) -> Array:
    return x.swapaxes(-1, -2)


def _flatten(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


@register_static
@dataclass(frozen=True)
class KroneckerSystem(System):
    """The rows of `space` hold at each time, and those of `time` in each area, with b = 0."""

    space: System
    time: System

    @property
    def size(self) -> int:
        return self.space.size * self.time.size

    @property
    def num_rows(self) -> int:
        return self.space.num_rows * self.time.size + self.space.size * self.time.num_rows

    @property
    def rank(self) -> int:
        return self.size - self.space.dimension * self.time.dimension

    @property
    def prefers_equal_scales(self) -> bool:
        return True

    @cached_property
    def _general(self) -> SparseSystem:
        return SparseSystem(self.matrix())

    @property
    def compensation(self) -> Numeric:
        return self._general.compensation

    def matrix(self) -> SparseMatrix:
        by_time = sp.kron(self.space.matrix(), sp.eye_array(self.time.size))
        by_area = sp.kron(sp.eye_array(self.space.size), self.time.matrix())
        return sp.vstack([by_time, by_area], format="csr")

    def as_cells(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], self.space.size, self.time.size)

    def apply(self, x: Array) -> Array:
        x = self.as_cells(x)
        return join([_flatten(_swap(self.space.apply(_swap(x)))), _flatten(self.time.apply(x))])

    def rounding(self, x: Array) -> Array:
        # Each factor's map carries the rounding of the largest entry into the other's sums.
        size = self.as_cells(jnp.abs(x) + jnp.abs(x).max(-1, keepdims=True))
        by_time = _swap(self.space.rounding(_swap(size)))
        return join([_flatten(by_time), _flatten(self.time.rounding(size))])

    def solve(self, b: Numeric, dtype: DTypeLike) -> Array:
        return self._general.solve(b, dtype)

    def unit_sqrt(self, dtype: DTypeLike) -> SquareRoot:
        return KroneckerSqrt(self.space.unit_sqrt(dtype), self.time.unit_sqrt(dtype), self)

    def unequal_sqrt(self, scale: Array) -> SquareRoot:
        return self._general.unequal_sqrt(scale)


@register_dataclass
@dataclass(frozen=True)
class KroneckerSqrt(SquareRoot):
    """z holds one field's coordinates for each coordinate of `time`, which then mixes the fields.

    `space` may differ between those fields, along its last batch axis.
    """

    space: SquareRoot
    time: SquareRoot
    system: KroneckerSystem = field(metadata=STATIC)

    def fields(self, x: Array) -> Array:
        """The fields that `time` mixes into `x`."""
        return _swap(self.time.whiten(self.system.as_cells(x)))

    def lift(self, z: Array) -> Array:
        z = z.reshape(*z.shape[:-1], self.system.time.dimension, self.system.space.dimension)
        return _flatten(self.time.lift(_swap(self.space.lift(z))))

    def whiten(self, x: Array) -> Array:
        return _flatten(self.space.whiten(self.fields(x)))

    def squared_norm(self, x: Array) -> Array:
        return self.space.squared_norm(self.fields(x)).sum(-1)

    def project(self, loc: Array, offset: Array) -> Array:
        x = self.system.as_cells(loc - offset)
        x = _swap(self.time.project(x, jnp.zeros(x.shape[-1], x.dtype)))
        return offset + _flatten(_swap(self.space.project(x, jnp.zeros(x.shape[-1], x.dtype))))

    def enforce(self, x: Array, offset: Array) -> Array:
        return self.project(x, offset)

    def log_det(self) -> Array:
        each = self.space.log_det()
        fields = each.sum(-1) if each.ndim else self.system.time.dimension * each
        return fields + self.system.space.dimension * self.time.log_det()

    def variance(self) -> Array:
        return _flatten(self.space.variance()[:, None] * self.time.variance())


@register_dataclass
@dataclass(frozen=True)
class ModeSqrt(SquareRoot):
    """Independent amounts of the orthonormal rows `modes`, which span the subspace."""

    modes: Array
    sds: Array

    def lift(self, z: Array) -> Array:
        return vecmat(self.sds * z, self.modes)

    def whiten(self, x: Array) -> Array:
        return matvec(self.modes, x) / self.sds

    def project(self, loc: Array, offset: Array) -> Array:
        return offset + self.lift(self.whiten(loc - offset))

    def enforce(self, x: Array, offset: Array) -> Array:
        return self.project(x, offset)

    def log_det(self) -> Array:
        return jnp.log(self.sds).sum()

    def variance(self) -> Array:
        return vecmat(self.sds**2, self.modes**2)


def fit_kronecker(
    system: KroneckerSystem,
    spectrum: Spectrum,
    time: SquareRoot,
    scale: Array,
    likelihood: Likelihood,
) -> tuple[SquareRoot, Array]:
    """As `fit_field`. Each mode in time is a field of its own scale, and is fitted as one."""
    precision = _swap(system.as_cells(likelihood.precision))
    scale = scale[..., None]
    if isinstance(time, ModeSqrt):
        # A mode spans all the times, and so it meets the mean of an area's precisions.
        precision, scale = precision.mean(-2, keepdims=True), scale * time.sds[:, None]
        time = ModeSqrt(time.modes, jnp.ones_like(time.sds))
    score = _swap(time.whiten(system.as_cells(likelihood.score)))
    count = max(MOST_ENTRIES // system.size, 1)
    spectrum = Spectrum(spectrum.typical, spectrum.modes[:count], spectrum.relative[:count])
    space, centre = fit_field(system.space, spectrum, scale, Likelihood(precision, score))
    return KroneckerSqrt(space, time, system), _flatten(centre)
