"""Keep squashed values on their ties C g = d.

The coordinates z give a t with C t = 0, and then g = squash(t + C^T nu) for the one nu that gives
C g = d. That nu minimizes a convex function, whose gradient is C g - d. With W the slopes of the
squash, the log Jacobian is log det W - log det(C W C^T).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..._base.arrays import diagonal, join, matvec, vecmat
from ..._base.types import Numeric
from .squash import Squash

MOST_STEPS = 200
"""If Newton's method has not arrived by then the result is NaN, as it is for an empty set."""


class NullBasis(NamedTuple):
    """An orthonormal basis of the null space of each C, applied in O(J n) and never stored.

    The rows of C are turned so that its first J columns P are symmetric and not negative definite.
    With F the other columns, the basis is [0, I] - F^T [I, (I + P)^-1 F].
    """

    tail: np.ndarray
    mirror: np.ndarray

    @staticmethod
    def of(C: np.ndarray, dtype: np.dtype) -> NullBasis:
        count = C.shape[-2]
        left, _, right = np.linalg.svd(C[..., :count])
        turned = np.swapaxes(left @ right, -1, -2) @ C
        head = turned[..., :count] + np.eye(count)
        mirror = np.linalg.solve(head, np.concatenate([head, turned[..., count:]], -1))
        return NullBasis(tail=turned[..., count:].astype(dtype), mirror=mirror.astype(dtype))

    def lift(self, z: Array) -> Array:
        padded = join([jnp.zeros(self.tail.shape[-2], z.dtype), z])
        return padded - _spread(_gather(self.tail, z), self.mirror)

    def coordinates(self, t: Array) -> Array:
        return t[..., self.tail.shape[-2] :] - _spread(_gather(self.mirror, t), self.tail)


def _gather(C: Numeric, x: Array) -> Array:
    """C x. One row takes a plain sum, which XLA can fuse."""
    return (C[..., 0, :] * x).sum(-1, keepdims=True) if C.shape[-2] == 1 else matvec(C, x)


def _spread(y: Array, C: Numeric) -> Array:
    return y * C[..., 0, :] if C.shape[-2] == 1 else vecmat(y, C)


class Tie(NamedTuple):
    """Stacked ties of one shape, with the squash of their values."""

    C: np.ndarray
    d: Numeric
    squash: Squash

    def settle(self, t: Array) -> tuple[Array, Array, Array]:
        """The values on the ties, the logs of their slopes, and log det(C W C^T) of each tie."""
        fixed = lax.stop_gradient(self)
        found, has_arrived = fixed._search(lax.stop_gradient(t))
        # One more step, taken from the solution, carries the derivatives.
        t = found + (t - lax.stop_gradient(t))
        values, log_slopes = self.squash(t)
        t += fixed._step(self._miss(values), lax.stop_gradient(log_slopes))
        values, log_slopes = self.squash(t + jnp.where(has_arrived, 0, jnp.nan))
        return values, log_slopes, 2 * jnp.log(abs(diagonal(self._root(log_slopes)))).sum(-1)

    def _miss(self, values: Array) -> Array:
        return _gather(self.C, values) - self.d

    def _root(self, log_slopes: Array) -> Array:
        """A triangular R with R^T R = C W C^T. Forming that would lose the small slopes."""
        weighted = self.C * jnp.exp(log_slopes / 2)[..., None, :]
        if self.C.shape[-2] == 1:
            return jnp.sqrt((weighted**2).sum(-1, keepdims=True))
        return jnp.linalg.qr(weighted.mT, mode="r")

    def _multipliers(self, miss: Array, log_slopes: Array) -> Array:
        root = self._root(log_slopes)
        if self.C.shape[-2] == 1:
            return -miss / root[..., 0] ** 2
        return -solve_triangular(root, solve_triangular(root, miss[..., None], trans=1))[..., 0]

    def _step(self, miss: Array, log_slopes: Array) -> Array:
        return _spread(self._multipliers(miss, log_slopes), self.C)

    def _search(self, t: Array) -> tuple[Array, Array]:
        """Damped Newton, until a step is small enough for one more to reach rounding error."""
        eps, tiny = float(jnp.finfo(t.dtype).eps), float(jnp.finfo(t.dtype).tiny)

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, has_arrived, count = state
            values, log_slopes = self.squash(t)
            # Far in the tails all slopes vanish, and this floor leaves a direction to go in.
            floor = jnp.maximum(_largest(log_slopes) + 2 * np.log(eps), np.log(tiny) / 2)
            nu = self._multipliers(self._miss(values), jnp.maximum(log_slopes, floor))
            step = _spread(nu, self.C)
            is_small = (abs(step) <= eps**0.25 + 4 * eps * abs(t)).all(-1, keepdims=True)
            reach = jnp.minimum(1, 2 * (2 + _largest(abs(t))) / (_largest(abs(step)) + tiny))
            share = self._damped(t, reach * nu, has_arrived | is_small) * reach
            return jnp.where(has_arrived, t, t + share * step), has_arrived | is_small, count + 1

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            t, has_arrived, count = state
            return (~has_arrived & jnp.isfinite(t)).any() & (count < MOST_STEPS)

        start = t, jnp.zeros((*t.shape[:-1], 1), bool), jnp.zeros((), int)
        return lax.while_loop(goes_on, advance, start)[:2]

    def _damped(self, t: Array, nu: Array, is_done: Array) -> Array:
        """The share of a step that is sure to go downhill.

        The function is convex, so its slopes at the middle and at the end bound its change. Those
        keep their digits in float32, as differences of the function itself would not.
        """
        step = _spread(nu, self.C)
        # A step of under half a knee changes the curvature too little to need the test.
        least = jnp.where(is_done, 1, 0.5 / _largest(abs(step)))

        def slope(share: Array) -> Array:
            return (self._miss(self.squash(t + share * step)[0]) * nu).sum(-1, keepdims=True)

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            share, is_open = state
            is_uphill = is_open & (jax.vmap(slope)(jnp.stack([share, share / 2])).sum(0) > 0)
            share = jnp.where(is_uphill, share / 2, share)
            return share, is_uphill & (share > least)

        return lax.while_loop(lambda x: x[1].any(), halve, (jnp.ones_like(least), least < 1))[0]


def _largest(x: Array) -> Array:
    return x.max(-1, keepdims=True)
