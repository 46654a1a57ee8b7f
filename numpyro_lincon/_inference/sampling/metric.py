"""A map under which the posterior is near standard normal, from draws and their gradients.

For a normal posterior, the gradients' covariance is the inverse of the draws'. Matching the two,
as nutpie does, finds narrow directions from far fewer draws than the covariance alone needs. The
estimates take NumPy arrays, which need no compiling, or JAX arrays, which stay on the device.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import array_module, einsum, matvec, vecmat
from ..._base.types import Numeric
from .skew import Skew, estimate_skew, no_skew

RANK = 32
"""Terms trade off in a few directions each, and each direction costs 8 flops per coordinate."""

NOTICEABLE = 1.4
"""A direction is corrected only if its scale is off by this factor, since less may be noise."""

REGULARIZER = 1e-5
"""Added to both covariances, so that a direction that no draw explored keeps its scale."""


class Metric(NamedTuple):
    """A linear map from whitened coordinates w to positions, and a `skew` of each entry of w.

    w is stretched by `stretch` along the orthonormal `directions`, multiplied by `scale`, and added
    to `centre`.
    """

    centre: Numeric
    scale: Numeric
    directions: Numeric
    stretch: Numeric
    skew: Skew

    def _stretched(self, w: Numeric, factor: Numeric) -> Numeric:
        if isinstance(w, np.ndarray):
            # In float64, the digits that depend on the number of NumPy's threads are rounded away.
            directions = self.directions[self.stretch != 1].astype(float)
            change = (factor[self.stretch != 1] - 1) * (w @ directions.T) @ directions
            return (w + change).astype(w.dtype)
        # XLA would carry out a transposition in every step, and so double the cost of one.
        return w + vecmat((factor - 1) * matvec(self.directions, w), self.directions)

    def displacement(self, w: Numeric) -> Numeric:
        return self.scale * self._stretched(w, self.stretch)

    def whiten(self, position: Numeric) -> Numeric:
        return self._stretched((position - self.centre) / self.scale, 1 / self.stretch)

    def whiten_gradient(self, gradient: Numeric) -> Numeric:
        return self._stretched(self.scale * gradient, self.stretch)

    def centred_on(self, position: Numeric) -> Metric:
        """Without a bend any centre serves, and the chain's own position keeps the most digits."""
        is_bent = (self.skew.tilt != 0).any()
        return self._replace(centre=array_module(position).where(is_bent, self.centre, position))

    def position(self, y: Numeric) -> Numeric:
        """The position that the sampler's own coordinates stand for."""
        return self.centre + self.displacement(self.skew.knee + self.skew.bend(self.skew.unit * y))

    def whitened(self, position: Numeric) -> Numeric:
        """The inverse of `position`."""
        return self.skew.unbend(self.whiten(position)) / self.skew.unit

    def log_jacobian(self, y: Numeric) -> Numeric:
        """That of `position`, up to a constant."""
        return array_module(y).log(self.skew.slope(self.skew.unit * y)).sum(-1)

    def gradient(self, y: Numeric, gradient: Numeric) -> Numeric:
        """The potential's gradient in the position, from that of the sampler's own potential."""
        whitened = self.skew.push_gradient(self.skew.unit * y, gradient)
        return self._stretched(whitened, 1 / self.stretch) / self.scale


def diagonal_metrics(scales: Numeric) -> Metric:
    """One metric for each chain, from scales of shape (chains, size)."""
    xp, (chains, size) = array_module(scales), scales.shape
    stretch = xp.ones((chains, min(RANK, size)), scales.dtype)
    directions = xp.zeros((*stretch.shape, size), scales.dtype)
    return Metric(xp.zeros_like(scales), scales, directions, stretch, no_skew(scales))


class Spread(NamedTuple):
    """Draws and gradients of shape (chains, draws, size), of which the first `length` are real."""

    positions: Numeric
    gradients: Numeric
    length: Numeric

    def centred(self, start: Numeric = 0, stop: Numeric = None) -> tuple[Numeric, Numeric]:
        """Rows whose products with themselves are the two covariances, within the chains."""
        xp, stop = array_module(self.positions), self.length if stop is None else stop
        index = xp.arange(self.positions.shape[1])[:, None]
        used, length = (index >= start) & (index < stop), xp.maximum(stop - start, 1)

        def centre(x: Numeric) -> Numeric:
            x = xp.where(used, x - x[:, :1], 0)
            x = xp.where(used, x - x.sum(1, keepdims=True) / length, 0)
            return (x / (len(x) * length) ** 0.5).astype(x.dtype).reshape(-1, x.shape[-1])

        return centre(self.positions), centre(self.gradients)


def estimate_separately(spread: Spread, previous: Metric) -> Metric:
    """A diagonal metric for each chain from its own draws, for chains that may be far apart."""
    xp, shape = array_module(spread.positions), spread.positions.shape
    positions, gradients = (rows.reshape(shape) for rows in spread.centred())
    with np.errstate(all="ignore"):
        scale = ((positions**2).sum(1) / (gradients**2).sum(1)) ** 0.25
    scale = xp.where(xp.isfinite(scale) & (scale > 0), scale, previous.scale)
    return diagonal_metrics(scale)


def estimate_diagonal(spread: Spread, previous: Metric) -> Metric:
    """One diagonal for all chains. The geometric mean keeps a stray chain from deciding it."""
    xp, scales = array_module(spread.positions), estimate_separately(spread, previous).scale
    return diagonal_metrics(0 * scales + xp.exp(xp.log(scales).mean(0)))


def estimate_low_rank(spread: Spread, previous: Metric) -> Metric:
    xp, diagonal = array_module(spread.positions), estimate_diagonal(spread, previous)
    scale, rank = diagonal.scale[0], diagonal.stretch.shape[1]
    scaled = Spread(spread.positions / scale, spread.gradients * scale, spread.length)
    chains, length, size = spread.positions.shape
    if size <= max(2 * RANK, chains * length):
        basis, rows = xp.eye(size, dtype=scale.dtype), scaled.centred()
    else:
        # With more dimensions than draws, some directions look extreme by chance. So the first
        # half of the draws proposes directions, and the second half measures them.
        half = spread.length // 2
        basis = _unbalanced_directions(*scaled.centred(stop=half))
        rows = scaled.centred(start=half)
    positions, gradients = (_product(x, basis) for x in rows)
    vectors, stretch = _balance(positions, gradients)
    order = xp.argsort(-abs(xp.log(stretch)))[:rank]
    directions, stretch = _product(basis, vectors[:, order]).T, stretch[order]
    kept = (abs(xp.log(stretch)) > math.log(NOTICEABLE)) & xp.isfinite(directions).all()
    directions, stretch = xp.where(kept[:, None], directions, 0), xp.where(kept, stretch, 1)
    return with_skew(spread, Metric(0 * scale, scale, directions, stretch, no_skew(scale)))


def with_skew(spread: Spread, linear: Metric) -> Metric:
    """One linear metric with the bends that the draws call for, repeated for each chain."""
    xp, (chains, length, size) = array_module(spread.positions), spread.positions.shape
    is_real = xp.tile(xp.arange(length) < spread.length, chains)[:, None]
    positions, gradients = (xp.where(is_real, x.reshape(-1, size), 0) for x in spread[:2])
    weights = is_real.astype(positions.dtype)
    linear = linear._replace(centre=positions.sum(0) / weights.sum())
    whitened = linear.whiten(positions), linear.whiten_gradient(gradients)
    found = linear._replace(skew=estimate_skew(*whitened, weights))
    return jax.tree.map(lambda x: xp.broadcast_to(x, (chains, *x.shape)), found)


def _product(left: Numeric, right: Numeric) -> Numeric:
    return left @ right if array_module(left) is np else einsum("ij,jk->ik", left, right)


def _unbalanced_directions(positions: Numeric, gradients: Numeric) -> Numeric:
    """The principal components of the draws less their gradients, as orthonormal columns.

    In a direction that is standard normal the two cancel, and add no noise.
    """
    xp, rows = array_module(positions), positions - gradients
    rows = xp.pad(rows, [(0, max(2 * RANK - len(rows), 0)), (0, 0)])
    leading = xp.linalg.eigh(_product(rows, rows.T))[1][:, -2 * RANK :]
    return xp.linalg.qr(_product(rows.T, leading))[0]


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
