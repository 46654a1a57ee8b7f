"""Coordinates in which a constrained site's posterior, given its scales, is near standard normal.

If the log likelihood is about -x^T H x/2 + r^T x, then x given its scales is about a constrained
normal. Sampling through that normal's map, with the true prior density and the map's Jacobian,
is exact for any H and r; zero gives plain non-centring.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from ..._base.arrays import diagonal, einsum, matvec, vecmat
from ..._base.types import Numeric
from .cholesky import sqrt_matrix
from .correlated import solve_lower
from .kriging import KrigingSqrt, squared_spare, unequal_kriging_sqrt
from .square_root import Gaussian, SquareRoot
from .system import System

LARGEST_SCALE = 1e10
"""Wider scales are cut to this, so that their squares stay finite in float32. Any positive scale
gives exact coordinates."""


class Likelihood(NamedTuple):
    """About -x^T H x/2 + r^T x on flat vectors, where H = diag(`precision`) + `coupling`."""

    precision: Array
    score: Array
    coupling: Array | None = None


class Placement(NamedTuple):
    """Where fitted coordinates put a site.

    Attributes:
        deviation: from the prior's mean. It keeps its digits when a scale is far below the mean.
        squared_norm: of the deviation, whitened by the prior.
        log_spare: the log density of the directions of u that move nothing, which are standard
            normal.
    """

    deviation: Array
    squared_norm: Array
    log_spare: Numeric = 0.0


@dataclass(frozen=True)
class FittedMap(ABC):
    """An affine map from u to a site, which takes -`centre` to the mean of the prior."""

    prior: Gaussian
    centre: Array

    @property
    def dimension(self) -> int:
        """How many directions of u move the site."""
        return self.centre.shape[-1]

    @abstractmethod
    def place(self, u: Array) -> Placement: ...

    @abstractmethod
    def coordinates(self, deviation: Array) -> Array:
        """The u of a deviation, with nothing in any spare direction."""

    @abstractmethod
    def log_det(self) -> Array:
        """The log Jacobian from u to the deviation."""

    def spare(self, u: Array) -> Array:
        """The part of u that moves nothing."""
        return jnp.zeros_like(u)

    def deviation(self, u: Array) -> Array:
        return self.place(u).deviation

    def value(self, deviation: Array) -> Array:
        return self.prior.shift(deviation)

    def inverse(self, x: Array) -> Array:
        return self.coordinates(self.prior.deviation(x))


@register_dataclass
@dataclass(frozen=True)
class SqrtMap(FittedMap):
    """u -> `sqrt_cov`.lift(L^-T (u + `centre`)), where L is `cholesky` or else the identity.

    `scale` holds the prior's sds if its coefficients are independent before the constraint.
    """

    scale: Array | None
    sqrt_cov: SquareRoot
    cholesky: Array | None

    @jax.jit
    def place(self, u: Array) -> Placement:
        z = u + self.centre
        if self.cholesky is not None:
            z = solve_lower(self.cholesky, z, trans=1)
        deviation = self.sqrt_cov.lift(z)
        if self.scale is None:
            return Placement(deviation, self.prior.sqrt_cov.squared_norm(deviation))
        return Placement(deviation, ((deviation / self.scale) ** 2).sum(-1))

    @jax.jit
    def coordinates(self, deviation: Array) -> Array:
        z = self.sqrt_cov.whiten(deviation)
        return (z if self.cholesky is None else vecmat(z, self.cholesky)) - self.centre

    @jax.jit
    def log_det(self) -> Array:
        total = self.sqrt_cov.log_det()
        return total if self.cholesky is None else total - jnp.log(diagonal(self.cholesky)).sum(-1)


@register_dataclass
@dataclass(frozen=True)
class KrigingMap(FittedMap):
    """u -> `sqrt_cov`.lift(u + `centre`), where u has K entries and J spare directions."""

    scale: Array
    sqrt_cov: KrigingSqrt

    @property
    def dimension(self) -> int:
        return self.sqrt_cov.system.dimension

    @jax.jit
    def place(self, u: Array) -> Placement:
        deviation = self.sqrt_cov.lift(u + self.centre)
        constant = self.sqrt_cov.system.rank * math.log(2 * math.pi)
        log_spare = -0.5 * (squared_spare(self.sqrt_cov, u) + constant)
        return Placement(deviation, ((deviation / self.scale) ** 2).sum(-1), log_spare)

    @jax.jit
    def coordinates(self, deviation: Array) -> Array:
        return self.sqrt_cov.whiten(deviation - self.sqrt_cov.lift(self.centre))

    def log_det(self) -> Array:
        return self.sqrt_cov.log_det()

    @jax.jit
    def spare(self, u: Array) -> Array:
        return u - self.sqrt_cov.whiten(self.sqrt_cov.lift(u))


def narrow(scale: Array, precision: Array) -> Array:
    """The sd of a normal's posterior, under a likelihood of this precision."""
    capped = jnp.minimum(scale, LARGEST_SCALE)
    return capped * lax.rsqrt(1 + precision * capped**2)


@partial(jax.jit, static_argnames="kriging")
def fit_map(
    system: System,
    prior: Gaussian,
    scale: Array,
    width: Array,
    likelihood: Likelihood,
    kriging: bool,
) -> FittedMap:
    """`width` is the prior's `scale` after any tempering. Kriging takes no coupling."""
    precision, score, coupling = likelihood
    if width.shape[-1] == 1 and system.prefers_equal_scales and coupling is None and not kriging:
        precision = precision.mean(-1, keepdims=True)
    if prior.mean is not None:
        score = score - precision * prior.mean
        score = score if coupling is None else score - matvec(coupling, prior.mean)
    narrowed = narrow(width, precision)
    if kriging:
        return KrigingMap(prior, narrowed * score, scale, unequal_kriging_sqrt(system, narrowed))
    sqrt_cov = system.sqrt_cov(narrowed)
    centre = sqrt_cov.whiten(narrowed**2 * score)
    if coupling is None:
        return SqrtMap(prior, centre, scale, sqrt_cov, None)
    columns = sqrt_matrix(sqrt_cov, system.dimension, scale.dtype)
    overlap = einsum("...ki,kl,...lj->...ij", columns, coupling, columns)
    cholesky = jnp.linalg.cholesky(jnp.eye(system.dimension, dtype=scale.dtype) + overlap)
    return SqrtMap(prior, solve_lower(cholesky, centre), scale, sqrt_cov, cholesky)
