"""A random walk with its polynomial trend removed, in O(K log K)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from .._arrays import join
from .square_root import STATIC, DerivedSqrt


def trend(size: int, order: int) -> np.ndarray:
    """Orthogonal rows that span what the differences of this order cannot see."""
    return np.stack([np.ones(size), 2 * np.arange(size) - (size - 1.0)])[:order]


def _sine_transform(x: Array) -> Array:
    """The orthogonal DST-I, which is its own inverse."""
    zero = jnp.zeros(1, x.dtype)
    spectrum = jnp.fft.rfft(join([zero, x, zero, -x[..., ::-1]]))
    return -spectrum.imag[..., 1:-1] / math.sqrt(2 * x.shape[-1] + 2)


@register_dataclass
@dataclass(frozen=True)
class WalkSqrt(DerivedSqrt):
    """The differences are a sine transform of z.

    Each coordinate then moves about one frequency, so the posterior stays nearly diagonal
    whether the data are weak or strong. Plain increments would be tied together by the data.
    """

    size: int = field(metadata=STATIC)
    order: int = field(metadata=STATIC)
    standardize: bool = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)

    @property
    def _raw_variance(self) -> np.ndarray:
        """diag(P S S^T P), where S sums the increments up and P removes the trend."""
        basis = trend(self.size, self.order)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        back, impulse = basis, np.eye(1, self.size - self.order)[0]
        for _ in range(self.order):
            back, impulse = np.cumsum(back[:, :0:-1], 1)[:, ::-1], np.cumsum(impulse)
        forth = back
        for _ in range(self.order):
            forth = np.pad(np.cumsum(forth, 1), [(0, 0), (1, 0)])
        own = np.pad(np.cumsum(impulse**2), (self.order, 0))
        return own - 2 * (basis * forth).sum(0) + (basis * (back @ back.T @ basis)).sum(0)

    @property
    def _step(self) -> float:
        """The sd of a difference."""
        return math.exp(-0.5 * np.log(self._raw_variance).mean()) if self.standardize else 1.0

    def lift(self, z: Array) -> Array:
        x = self._step * _sine_transform(z)
        for _ in range(self.order):
            x = join([jnp.zeros(1, x.dtype), jnp.cumsum(x, -1)])
            x = x - x.mean(-1, keepdims=True)
        # `enforce` would put all the rounding error into one point, and so kink the walk there.
        zero = jnp.zeros(self.size, x.dtype)
        return self.project(self.project(x, zero), zero)

    def whiten(self, x: Array) -> Array:
        return _sine_transform(jnp.diff(x, self.order)) / self._step

    def log_det(self) -> Array:
        k = float(self.size)
        # This is det(D D^T), where the matrix D takes the differences.
        determinant = k if self.order == 1 else k**2 * (k**2 - 1) / 12
        total = (k - self.order) * math.log(self._step) - 0.5 * math.log(determinant)
        return jnp.asarray(total, self.dtype)

    def variance(self) -> Array:
        return jnp.asarray(self._step**2 * self._raw_variance, self.dtype)
