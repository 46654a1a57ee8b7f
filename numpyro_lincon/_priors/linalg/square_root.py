"""Square roots of a diagonal covariance conditioned on Ax = b, and how they combine."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from ..._base.arrays import join, take
from ..._base.types import Numeric, Shape

STATIC = {"static": True}


class SquareRoot(ABC):
    """The map z -> diag(s) N z, where N is an orthonormal null basis of A diag(s).

    Vectors lie along the last axis and all leading axes broadcast. An `offset` is any
    solution of Ax = b, which is all that a square root needs to know of b.
    """

    @abstractmethod
    def lift(self, z: Array) -> Array:
        """The solution of Ax = 0 whose coordinates are `z`."""

    @abstractmethod
    def whiten(self, x: Array) -> Array:
        """The inverse of `lift`."""

    @abstractmethod
    def project(self, loc: Array, offset: Array) -> Array:
        """The conditional mean, before `enforce`."""

    @abstractmethod
    def enforce(self, x: Array, offset: Array) -> Array:
        """Remove rounding error from Ax - b, by solving again for J of the coefficients."""

    @abstractmethod
    def log_det(self) -> Array:
        """The log of the factor by which `lift` multiplies volume."""

    @abstractmethod
    def variance(self) -> Array:
        """The variance of `lift` of a standard normal."""

    def scaled_lift(self, z: Array, scale: Array) -> Array:
        return scale * self.lift(z)

    def squared_norm(self, x: Array) -> Array:
        """The squared length of `whiten(x)`."""
        return (self.whiten(x) ** 2).sum(-1)


@dataclass(frozen=True)
class DerivedSqrt(SquareRoot):
    """A square root on the subspace of `source`, which answers whatever a subclass leaves to it."""

    source: SquareRoot

    def project(self, loc: Array, offset: Array) -> Array:
        return self.source.project(loc, offset)

    def enforce(self, x: Array, offset: Array) -> Array:
        return self.source.enforce(x, offset)

    def log_det(self) -> Array:
        return self.source.log_det()

    def variance(self) -> Array:
        return self.source.variance()

    def on_null_space(self, x: Array) -> Array:
        return self.enforce(x, jnp.zeros(x.shape[-1], x.dtype))


@register_dataclass
@dataclass(frozen=True)
class ScaledSqrt(DerivedSqrt):
    """`source`, stretched by one scale of shape (..., 1)."""

    scale: Array
    dimension: int = field(metadata=STATIC)

    def lift(self, z: Array) -> Array:
        return self.source.scaled_lift(z, self.scale)

    def whiten(self, x: Array) -> Array:
        return self.source.whiten(x / self.scale)

    def squared_norm(self, x: Array) -> Array:
        return self.source.squared_norm(x / self.scale)

    def log_det(self) -> Array:
        return self.source.log_det() + self.dimension * jnp.log(self.scale[..., 0])

    def variance(self) -> Array:
        return self.scale**2 * self.source.variance()


@register_dataclass
@dataclass(frozen=True)
class FreeSqrt(SquareRoot):
    """Coefficients that no row touches."""

    scale: Array

    def lift(self, z: Array) -> Array:
        return self.scale * z

    def whiten(self, x: Array) -> Array:
        return x / self.scale

    def project(self, loc: Array, offset: Array) -> Array:
        return loc

    def enforce(self, x: Array, offset: Array) -> Array:
        return x

    def log_det(self) -> Array:
        return jnp.log(self.scale).sum(-1)

    def variance(self) -> Array:
        return self.scale**2


@register_dataclass
@dataclass(frozen=True)
class Pick:
    """Distinct entries of the last axis, arranged as `shape`; a run costs no gather."""

    index: Numeric
    start: int = field(metadata=STATIC)
    shape: tuple[int, ...] = field(metadata=STATIC)

    @staticmethod
    def of(index: np.ndarray) -> Pick:
        flat = index.ravel()
        start = int(flat[0]) if flat.size else 0
        is_run = np.array_equal(flat, start + np.arange(flat.size))
        return Pick(None if is_run else flat.astype(np.int32), start, index.shape)

    def __call__(self, x: Array) -> Array:
        if self.index is None:
            picked = x[..., self.start : self.start + int(np.prod(self.shape))]
        else:
            picked = take(x, self.index, unique=True)
        return picked.reshape(x.shape[:-1] + self.shape)

    def flatten(self, x: Array) -> Array:
        return x.reshape((*x.shape[: x.ndim - len(self.shape)], int(np.prod(self.shape))))


@register_dataclass
@dataclass(frozen=True)
class BlockSqrt(SquareRoot):
    """Square roots of independent sets of coefficients, side by side.

    A part's pick has two axes when it stacks several blocks of one size.
    """

    parts: tuple[SquareRoot, ...]
    coefficients: tuple[Pick, ...]
    coordinates: tuple[Pick, ...]
    coefficient_order: Pick
    coordinate_order: Pick

    def _assemble(self, piece: Callable[[SquareRoot, Pick, Pick], Array]) -> Array:
        triples = zip(self.parts, self.coefficients, self.coordinates, strict=True)
        return self.coefficient_order(join([k.flatten(piece(p, k, n)) for p, k, n in triples]))

    def lift(self, z: Array) -> Array:
        return self._assemble(lambda part, _, n: part.lift(n(z)))

    def whiten(self, x: Array) -> Array:
        triples = zip(self.parts, self.coefficients, self.coordinates, strict=True)
        return self.coordinate_order(join([n.flatten(p.whiten(k(x))) for p, k, n in triples]))

    def project(self, loc: Array, offset: Array) -> Array:
        return self._assemble(lambda part, k, _: part.project(k(loc), k(offset)))

    def enforce(self, x: Array, offset: Array) -> Array:
        return self._assemble(lambda part, k, _: part.enforce(k(x), k(offset)))

    def log_det(self) -> Array:
        pairs = zip(self.parts, self.coefficients, strict=True)
        terms = [p.log_det().sum(tuple(range(1 - len(k.shape), 0))) for p, k in pairs]
        return sum(terms[1:], terms[0])

    def variance(self) -> Array:
        return self._assemble(lambda part, _, __: part.variance())


def side_by_side(parts: tuple[SquareRoot, ...], sizes: Shape, dimensions: Shape) -> BlockSqrt:
    """One square root after another, given the numbers of their coefficients and coordinates."""

    def runs(lengths: Shape) -> tuple[Pick, ...]:
        return tuple(Pick(None, sum(lengths[:i]), (n,)) for i, n in enumerate(lengths))

    orders = (Pick(None, 0, (sum(lengths),)) for lengths in (sizes, dimensions))
    return BlockSqrt(parts, runs(sizes), runs(dimensions), *orders)


@register_dataclass
@dataclass(frozen=True)
class Gaussian:
    """A square root placed at its conditional mean. The mean is None when it is zero."""

    sqrt_cov: SquareRoot
    mean: Array | None
    offset: Array | None

    @staticmethod
    @jax.jit
    def conditioned(sqrt_cov: SquareRoot, loc: Array, offset: Array) -> Gaussian:
        return Gaussian(sqrt_cov, sqrt_cov.enforce(sqrt_cov.project(loc, offset), offset), offset)

    def shift(self, deviation: Array) -> Array:
        """The point at `deviation` from the mean."""
        if self.mean is None or self.offset is None:
            return deviation
        return self.sqrt_cov.enforce(self.mean + deviation, self.offset)

    def deviation(self, x: Array) -> Array:
        return x if self.mean is None else x - self.mean

    @jax.jit
    def forward(self, z: Array) -> Array:
        return self.shift(self.sqrt_cov.lift(z))

    @jax.jit
    def inverse(self, x: Array) -> Array:
        return self.sqrt_cov.whiten(self.deviation(x))

    @jax.jit
    def log_det(self) -> Array:
        return self.sqrt_cov.log_det()

    @jax.jit
    def variance(self) -> Array:
        return self.sqrt_cov.variance()

    @partial(jax.jit, static_argnames="dimension")
    def log_prob(self, x: Array, dimension: int) -> Array:
        constant = 0.5 * dimension * math.log(2 * math.pi)
        return -0.5 * self.sqrt_cov.squared_norm(self.deviation(x)) - self.log_det() - constant
