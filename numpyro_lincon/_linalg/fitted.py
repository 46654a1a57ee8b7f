"""Coordinates in which a constrained site's posterior, given its scales, is near standard normal.

If the log likelihood is about -x^T H x/2 + r^T x, then x given its scales is about a constrained
normal. Sampling through that normal's map, with the true prior density and the map's Jacobian,
is exact for any H and r; zero gives plain non-centring.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from .._arrays import diagonal, einsum, matvec, vecmat
from .cholesky import sqrt_matrix
from .correlated import solve_lower
from .square_root import Gaussian, SquareRoot
from .system import System

LARGEST_SCALE = 1e10
"""Wider scales are cut to this, so that their squares stay finite in float32. Any positive scale
gives exact coordinates."""


@register_dataclass
@dataclass(frozen=True)
class FittedMap:
    """u -> `sqrt_cov`.lift(L^-T (u + `centre`)), as a deviation from the prior's conditional mean.

    L is `cholesky`, or the identity when H is diagonal. Working with the deviation keeps its
    digits when a scale is far smaller than the mean.
    """

    prior: Gaussian
    sqrt_cov: SquareRoot
    centre: Array
    cholesky: Array | None

    @jax.jit
    def deviation(self, u: Array) -> Array:
        z = u + self.centre
        if self.cholesky is not None:
            z = solve_lower(self.cholesky, z, trans=1)
        return self.sqrt_cov.lift(z)

    @jax.jit
    def coordinates(self, deviation: Array) -> Array:
        z = self.sqrt_cov.whiten(deviation)
        return (z if self.cholesky is None else vecmat(z, self.cholesky)) - self.centre

    @jax.jit
    def log_det(self) -> Array:
        """The log Jacobian from u to the coefficients."""
        total = self.sqrt_cov.log_det()
        return total if self.cholesky is None else total - jnp.log(diagonal(self.cholesky)).sum(-1)

    def forward(self, u: Array) -> Array:
        return self.prior.shift(self.deviation(u))

    def inverse(self, x: Array) -> Array:
        return self.coordinates(self.prior.deviation(x))


@jax.jit
def fit_map(
    system: System,
    prior: Gaussian,
    scale: Array,
    precision: Array,
    score: Array,
    coupling: Array | None,
) -> FittedMap:
    """The map for H = diag(`precision`) + `coupling` and r = `score`."""
    if scale.shape[-1] == 1 and system.prefers_equal_scales and coupling is None:
        precision = precision.mean(-1, keepdims=True)
    if prior.mean is not None:
        score = score - precision * prior.mean
        score = score if coupling is None else score - matvec(coupling, prior.mean)
    capped = jnp.minimum(scale, LARGEST_SCALE)
    narrowed = capped * lax.rsqrt(1 + precision * capped**2)
    sqrt_cov = system.sqrt_cov(narrowed)
    centre = sqrt_cov.whiten(narrowed**2 * score)
    if coupling is None:
        return FittedMap(prior, sqrt_cov, centre, None)
    columns = sqrt_matrix(sqrt_cov, system.dimension, scale.dtype)
    overlap = einsum("...ki,kl,...lj->...ij", columns, coupling, columns)
    cholesky = jnp.linalg.cholesky(jnp.eye(system.dimension, dtype=scale.dtype) + overlap)
    return FittedMap(prior, sqrt_cov, solve_lower(cholesky, centre), cholesky)
