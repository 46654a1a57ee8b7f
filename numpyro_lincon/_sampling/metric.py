"""A linear map under which the posterior is near standard normal, from draws and their gradients.

For a normal posterior, the gradients' covariance is the inverse of the draws'. Matching the two,
as nutpie does, finds narrow directions from far fewer draws than the covariance alone needs. The
estimates take NumPy arrays, which need no compiling, or JAX arrays, which stay on the device.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._arrays import array_module, einsum
from .._types import Numeric

RANK = 32
"""Terms trade off in a few directions each, and each direction costs 8 flops per coordinate."""

NOTICEABLE = 1.5
"""A direction is corrected only if its scale is off by this factor, since less may be noise."""

REGULARIZER = 1e-5
"""Added to both covariances, so that a direction that no draw explored keeps its scale."""


class Metric(NamedTuple):
    """y -> `scale` * (y stretched by `stretch` along each of the orthonormal `directions`)."""

    scale: Array
    directions: Array
    stretch: Array

    def _stretched(self, y: Array, factor: Array) -> Array:
        # Products and sums, unlike matrix products, fuse with the rest of a step.
        along = (self.directions * y).sum(1)
        return y + (((factor - 1) * along)[:, None] * self.directions).sum(0)

    def displacement(self, y: Array) -> Array:
        return self.scale * self._stretched(y, self.stretch)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretched(self.scale * gradient, self.stretch)

    def unwhiten_gradient(self, gradient: Array) -> Array:
        return self._stretched(gradient, 1 / self.stretch) / self.scale


def diagonal_metric(scale: Numeric) -> Metric:
    xp, rank = array_module(scale), min(RANK, len(scale))
    return Metric(scale, xp.zeros((rank, len(scale)), scale.dtype), xp.ones(rank, scale.dtype))


class Spread(NamedTuple):
    """Draws and gradients of shape (chains, draws, size), of which the first `count` are real."""

    positions: Numeric
    gradients: Numeric
    count: Numeric

    def centred(self, start: Numeric = 0, stop: Numeric = None) -> tuple[Numeric, Numeric]:
        """Rows whose products with themselves are the two covariances, within the chains."""
        xp, stop = array_module(self.positions), self.count if stop is None else stop
        index = xp.arange(self.positions.shape[1])[:, None]
        used, length = (index >= start) & (index < stop), xp.maximum(stop - start, 1)

        def centre(x: Numeric) -> Numeric:
            x = xp.where(used, x - x[:, :1], 0)
            x = xp.where(used, x - x.sum(1, keepdims=True) / length, 0)
            return (x / (len(x) * length) ** 0.5).astype(x.dtype).reshape(-1, x.shape[-1])

        return centre(self.positions), centre(self.gradients)


def estimate_diagonal(spread: Spread, previous: Metric) -> Metric:
    xp = array_module(spread.positions)
    positions, gradients = spread.centred()
    with np.errstate(all="ignore"):
        scale = ((positions**2).sum(0) / (gradients**2).sum(0)) ** 0.25
    return diagonal_metric(xp.where(xp.isfinite(scale) & (scale > 0), scale, previous.scale))


def estimate_low_rank(spread: Spread, previous: Metric) -> Metric:
    xp, diagonal = array_module(spread.positions), estimate_diagonal(spread, previous)
    scaled = Spread(
        spread.positions / diagonal.scale, spread.gradients * diagonal.scale, spread.count
    )
    chains, length, size = spread.positions.shape
    if size <= max(2 * RANK, chains * length // 2):
        basis, (positions, gradients) = xp.eye(size, dtype=diagonal.scale.dtype), scaled.centred()
    else:
        # With few draws for the dimensions, some directions look extreme by chance. So the first
        # half of the draws proposes directions, and the second half measures them.
        half = spread.count // 2
        proposed = [_leading_directions(rows) for rows in scaled.centred(stop=half)]
        basis = xp.linalg.qr(xp.concatenate(proposed).T)[0]
        positions, gradients = (_product(rows, basis) for rows in scaled.centred(start=half))
    vectors, stretch = _balance(positions, gradients)
    order = xp.argsort(-abs(xp.log(stretch)))[: len(diagonal.stretch)]
    directions, stretch = _product(basis, vectors[:, order]).T, stretch[order]
    kept = (abs(xp.log(stretch)) > math.log(NOTICEABLE)) & xp.isfinite(directions).all()
    unused = len(diagonal.stretch) - len(stretch)
    return Metric(
        diagonal.scale,
        xp.pad(xp.where(kept[:, None], directions, 0), [(0, unused), (0, 0)]),
        xp.pad(xp.where(kept, stretch, 1), (0, unused), constant_values=1),
    )


def _product(left: Numeric, right: Numeric) -> Numeric:
    return left @ right if array_module(left) is np else einsum("ij,jk->ik", left, right)


def _leading_directions(rows: Numeric) -> Numeric:
    """The principal components, unnormalized, from the smaller of the two Gram matrices."""
    vectors = array_module(rows).linalg.eigh(_product(rows, rows.T))[1]
    return _product(vectors[:, ::-1][:, :RANK].T, rows)


def _balance(positions: Numeric, gradients: Numeric) -> tuple[Numeric, Numeric]:
    """The eigenvectors and root eigenvalues of the S for which S cov(gradients) S = cov(positions).

    It works on square roots of the covariances, whose condition float32 can still hold.
    """
    xp = array_module(positions)
    floor = REGULARIZER**0.5 * xp.eye(positions.shape[1], dtype=positions.dtype)
    of_positions, of_gradients = (
        xp.linalg.qr(xp.concatenate([rows, floor]), mode="r") for rows in (positions, gradients)
    )
    _, values, right = xp.linalg.svd(_product(of_gradients, of_positions.T))
    vectors, stretch, _ = xp.linalg.svd(_product(of_positions.T, right.T / values**0.5))
    return vectors, stretch
