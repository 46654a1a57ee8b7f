"""Coordinates in which a constrained site's posterior, given its scales, is near standard normal.

If the log likelihood is about -x^T H x/2 + r^T x, then x given its scales is about a constrained
normal. Sampling through that normal's map, with the true prior density and the map's Jacobian,
is exact for any H and r; zero gives plain non-centring.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass
from numpyro.distributions import Distribution, constraints

from .._arrays import diagonal, einsum, matvec
from .._constraints import system_of
from .._distributions import ConstrainedNormal, SubspaceTransform, flat
from .._linalg import Gaussian, SquareRoot, System, solve_lower, sqrt_matrix
from .._types import Numeric, Shape


@register_dataclass
@dataclass(frozen=True)
class Information:
    """What the data say about one site, on flat coefficients with the site's batch axes first.

    Attributes:
        precision: the diagonal of H.
        score: r.
        coupling: H with its diagonal removed, where correlations matter.
        upstream: for sites sampled earlier, a reference value and the derivative of -r.
    """

    precision: Array
    score: Array
    coupling: Array | None = None
    upstream: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def score_given(self, values: dict[str, Array]) -> Array:
        score = self.score
        for name, (reference, slope) in self.upstream.items():
            if name in values and jnp.shape(values[name]) == reference.shape:
                score = score - matvec(slope, jnp.ravel(values[name] - reference))
        return score


@register_dataclass
@dataclass(frozen=True)
class Chart:
    """u -> `sqrt_cov`.lift(L^-T (u + `centre`)), as a deviation from the prior's conditional mean.

    L is `factor`, or the identity when H is diagonal. Working with the deviation keeps its
    digits when a scale is far smaller than the mean.
    """

    prior: Gaussian
    sqrt_cov: SquareRoot
    centre: Array
    factor: Array | None

    @jax.jit
    def deviation(self, u: Array) -> Array:
        z = u + self.centre
        return self.sqrt_cov.lift(
            z if self.factor is None else solve_lower(self.factor, z, trans=1)
        )

    @jax.jit
    def coordinates(self, deviation: Array) -> Array:
        z = self.sqrt_cov.whiten(deviation)
        return (
            z if self.factor is None else einsum("...i,...ij->...j", z, self.factor)
        ) - self.centre

    @jax.jit
    def log_det_ratio(self) -> Array:
        """The log Jacobian from u to the prior's own standard normal coordinates."""
        ratio = self.sqrt_cov.log_det() - self.prior.sqrt_cov.log_det()
        return ratio if self.factor is None else ratio - jnp.log(diagonal(self.factor)).sum(-1)

    def forward(self, u: Array) -> Array:
        return self.prior.shift(self.deviation(u))

    def inverse(self, x: Array) -> Array:
        return self.coordinates(self.prior.deviation(x))


def make_chart(
    fn: ConstrainedNormal, precision: Array, score: Array, coupling: Numeric = None
) -> Chart:
    dtype = fn._dtype()
    scale = flat(fn.constraint, fn.scale, dtype, keep_scalar=True)
    information = jax.tree.map(lambda x: jnp.asarray(x, dtype), (precision, score, coupling))
    return _make_chart(system_of(fn.constraint), fn._gaussian(), scale, *information)


@jax.jit
def _make_chart(
    system: System, prior: Gaussian, scale: Array, precision: Array, score: Array, coupling: Numeric
) -> Chart:
    if scale.shape[-1] == 1 and system.prefers_equal_scales and coupling is None:
        precision = precision.mean(-1, keepdims=True)
    if prior.mean is not None:
        score = score - precision * prior.mean
        score = score if coupling is None else score - matvec(coupling, prior.mean)
    capped = jnp.minimum(scale, 1e10)  # any positive scale gives an exact chart
    narrowed = capped * lax.rsqrt(1 + precision * capped**2)
    sqrt_cov = system.sqrt_cov(narrowed)
    centre = sqrt_cov.whiten(narrowed**2 * score)
    if coupling is None:
        return Chart(prior, sqrt_cov, centre, None)
    columns = sqrt_matrix(sqrt_cov, system.dimension, scale.dtype)
    overlap = einsum("...ki,kl,...lj->...ij", columns, coupling, columns)
    factor = jnp.linalg.cholesky(jnp.eye(system.dimension, dtype=scale.dtype) + overlap)
    return Chart(prior, sqrt_cov, solve_lower(factor, centre), factor)


class ChartTransform(SubspaceTransform):
    """A chart, as the transform from its coordinates to the coefficients."""

    _fields = ("constraint", "chart")

    def __init__(self, fn: ConstrainedNormal, chart: Chart) -> None:
        self.constraint, self.chart = fn.constraint, chart

    def _gaussian(self, *values: Numeric) -> Any:
        return self.chart

    @property
    def _batch_shape(self) -> Shape:
        return self.chart.centre.shape[:-1]


class ChartPrior(Distribution):
    """The distribution of a chart's coordinates under the site's prior."""

    support = constraints.real_vector
    pytree_data_fields = ("chart", "scale")

    def __init__(self, fn: ConstrainedNormal, chart: Chart) -> None:
        self.chart = chart
        self.scale = flat(fn.constraint, fn.scale, chart.centre.dtype, keep_scalar=True)
        super().__init__(chart.centre.shape[:-1], chart.centre.shape[-1:])

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        z = jax.random.normal(key, self.shape(sample_shape), self.chart.centre.dtype)
        return self.chart.coordinates(self.chart.prior.sqrt_cov.lift(z))

    def log_prob(self, value: Array) -> Array:
        whitened = self.chart.deviation(value) / self.scale
        constant = 0.5 * self.event_shape[0] * math.log(2 * math.pi)
        return self.chart.log_det_ratio() - 0.5 * (whitened**2).sum(-1) - constant

    @property
    def mean(self) -> Array:
        return -self.chart.centre
