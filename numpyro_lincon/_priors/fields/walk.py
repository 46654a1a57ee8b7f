"""A random walk with its polynomial trend removed, in O(K log K)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from ..._base.arrays import array_module, join
from ..._base.types import Numeric
from ..linalg import STATIC, DerivedSqrt


@dataclass(frozen=True)
class Walk:
    """A walk at unit scale, on the host. Its innovations are independent standard normals.

    At order 1 an increment has the variance of its gap. At order 2 a change of slope has that of
    the mean of the two gaps beside it (Lindgren and Rue 2008). A cyclic walk has even gaps.

    Attributes:
        packed_gaps: the float64 gaps between the points, with mean 1, as bytes, which hash.
    """

    size: int
    order: int
    standardize: bool
    cyclic: bool = False
    packed_gaps: bytes | None = None

    @property
    def gaps(self) -> np.ndarray:
        is_even = self.packed_gaps is None
        return np.ones(self.size - 1) if is_even else np.frombuffer(self.packed_gaps or b"")

    @property
    def dimension(self) -> int:
        return self.size - (1 if self.cyclic else self.order)

    def trend(self) -> np.ndarray:
        """Orthogonal rows that span what the innovations cannot move."""
        times = np.append(0, np.cumsum(self.gaps))
        rows = np.stack([np.ones(self.size), 2 * (times - times.mean())])
        return rows[: self.size - self.dimension]

    def _stages(self, gaps: np.ndarray) -> list[np.ndarray]:
        """What multiplies the terms of each cumulative sum, from innovations to values."""
        return [np.sqrt(gaps)] if self.order == 1 else [np.sqrt((gaps[1:] + gaps[:-1]) / 2), gaps]

    def integrate(self, innovations: Numeric) -> Numeric:
        """The open walk that has these innovations, before its slope is removed."""
        xp, x = array_module(innovations), self.step * innovations
        for weight in self._stages(self.gaps):
            x = xp.cumsum(weight.astype(x.dtype) * x, -1)
            x = xp.concatenate([xp.zeros_like(x[..., :1]), x], -1)
            x = x - x.mean(-1, keepdims=True)
        return x

    def innovations(self, x: Array) -> Array:
        if self.cyclic:
            for _ in range(self.order):
                x = x - jnp.roll(x, 1, -1)
        else:
            for weight in reversed(self._stages(self.gaps)):
                x = jnp.diff(x) / weight.astype(x.dtype)
        return x / self.step

    def continued(self, x: Array, innovations: Array, new_gaps: np.ndarray) -> Array:
        """The values after `x`, one for each of the further gaps and innovations."""
        slope = jnp.diff(x[..., -2:]) / float(self.gaps[-1])
        new, ends = self.step * innovations, [slope, x[..., -1:]][-self.order :]
        for weight, end in zip(self._stages(np.append(self.gaps, new_gaps)), ends, strict=True):
            new = end + jnp.cumsum(weight[-len(new_gaps) :].astype(x.dtype) * new, -1)
        return new

    @property
    def wave_sds(self) -> np.ndarray:
        """The sds of a cyclic walk's Fourier terms but the constant, before standardizing."""
        return (2 * np.sin(np.pi * np.arange(1, self.size) / self.size)) ** -self.order

    @cached_property
    def _raw_variance(self) -> np.ndarray:
        """diag(P S S^T P), where S sums the innovations up and P removes the trend."""
        if self.cyclic:
            return np.full(self.size, (self.wave_sds**2).sum() / self.size)
        gaps, stages, basis = self.gaps, self._stages(self.gaps), self.trend()
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        back = basis
        for weight in reversed(stages):
            back = weight * np.cumsum(back[:, :0:-1], 1)[:, ::-1]
        forth = back
        for weight in stages:
            forth = np.pad(np.cumsum(weight * forth, 1), [(0, 0), (1, 0)])
        own = np.append(0, np.cumsum(stages[0] ** 2))
        if self.order == 2:
            # So far that is each slope's variance. This is its covariance with the value before.
            shared = np.append(0, np.cumsum(gaps * own)[:-1])
            own = np.append(0, np.cumsum(gaps * (2 * shared + gaps * own)))
        return own - 2 * (basis * forth).sum(0) + (basis * (back @ back.T @ basis)).sum(0)

    @cached_property
    def step(self) -> float:
        """The sd of a difference, at gaps of 1."""
        return math.exp(-0.5 * np.log(self._raw_variance).mean()) if self.standardize else 1.0

    @property
    def variance(self) -> np.ndarray:
        return self.step**2 * self._raw_variance

    @property
    def log_det(self) -> float:
        """The log volume of the map from standard normals. Beside the trend it is triangular."""
        if self.cyclic:
            total = np.log(self.wave_sds).sum()
        else:
            total = sum(np.log(weight).sum() for weight in self._stages(self.gaps))
            lengths = np.linalg.norm(self.trend(), axis=1) / [1, 2][: self.order]
            total -= np.log(lengths).sum()
        return float(total + self.dimension * math.log(self.step))


@lru_cache(maxsize=8)
def walk_modes(walk: Walk) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of a walk's covariance as rows, and the sd along each."""
    if walk.cyclic:
        angles = 2 * np.pi / walk.size * np.outer(np.arange(1, walk.size), np.arange(walk.size))
        return (np.cos(angles) + np.sin(angles)) / math.sqrt(walk.size), walk.step * walk.wave_sds
    root, trend = walk.integrate(np.eye(walk.dimension)), walk.trend()
    root -= root @ trend.T / (trend**2).sum(1) @ trend
    _, sds, modes = np.linalg.svd(root, full_matrices=False)
    # The first entry of a mode is never zero, and fixes the sign that LAPACK leaves open.
    return modes * np.where(modes[:, :1] < 0, -1, 1), sds


def _sine_transform(x: Array) -> Array:
    """The orthogonal DST-I, which is its own inverse."""
    zero = jnp.zeros(1, x.dtype)
    spectrum = jnp.fft.rfft(join([zero, x, zero, -x[..., ::-1]]))
    return -spectrum.imag[..., 1:-1] / math.sqrt(2 * x.shape[-1] + 2)


def _hartley_transform(x: Array) -> Array:
    """The real form of the Fourier transform, which is orthogonal and its own inverse."""
    spectrum = jnp.fft.fft(x, norm="ortho")
    return spectrum.real - spectrum.imag


@register_dataclass
@dataclass(frozen=True)
class WalkSqrt(DerivedSqrt):
    """The innovations are a sine transform of z, or a cyclic walk is a Fourier series in z.

    Each coordinate then moves about one frequency, so the posterior stays nearly diagonal
    whether the data are weak or strong. Plain increments would be tied together by the data.
    """

    walk: Walk = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)

    @property
    def _wave_sds(self) -> np.ndarray:
        return (self.walk.step * self.walk.wave_sds).astype(self.dtype)

    def lift(self, z: Array) -> Array:
        if self.walk.cyclic:
            x = _hartley_transform(join([jnp.zeros(1, z.dtype), self._wave_sds * z]))
        else:
            x = self.walk.integrate(_sine_transform(z))
        # `enforce` would put all the rounding error into one point, and so kink the walk there.
        zero = jnp.zeros(self.walk.size, x.dtype)
        return self.project(self.project(x, zero), zero)

    def whiten(self, x: Array) -> Array:
        if self.walk.cyclic:
            return _hartley_transform(x)[..., 1:] / self._wave_sds
        return _sine_transform(self.walk.innovations(x))

    def squared_norm(self, x: Array) -> Array:
        return (self.walk.innovations(x) ** 2).sum(-1)

    def log_det(self) -> Array:
        return jnp.asarray(self.walk.log_det, self.dtype)

    def variance(self) -> Array:
        return jnp.asarray(self.walk.variance, self.dtype)
