"""The curvature and slope of everything downstream of each constrained site."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.arrays import einsum, matvec
from ..._base.tracing import Evaluation
from ..._base.types import Shape, Values
from ..coordinates import EXACT_LIMIT, Information, derivatives, diagonals, projector
from .target import PilotTarget

UPSTREAM_LIMIT = 64
"""How many earlier values a site's dense coordinates may follow; small sites go first."""

RIDGE = 1e-3
"""The share of its diagonal added to a dense H. It keeps its Cholesky factor well conditioned,
and like any other choice of H it leaves the model's density exact."""


class Measurement(NamedTuple):
    """`collinearity` is the largest eigenvalue of H, once that is scaled to a unit diagonal."""

    diagonal: Information
    dense: Information | None = None
    collinearity: Array | None = None


def measure(
    target: PilotTarget,
    point: Values,
    names: list[str],
    dense: Collection[str] = (),
    without: Collection[str] = (),
) -> dict[str, Measurement]:
    """Measure each site's diagonal information and, if it is in `dense`, its dense one too.

    A name may also be that of an unbounded latent. The priors of those in `without` are left out.
    """
    traced, run = target.traced, Evaluation(target.traced.graph, point)
    slopes, hessian = derivatives(partial(target.potential_given, without=without), point)
    laws = {name: traced.parts.priors[name].fn for name in traced.methods}  # type: ignore[union-attr]
    projectors = {n: projector(run(laws[n].constraint) if n in laws else None) for n in names}
    leading = [name for name in traced.order if name in laws or name in target.kinds.unbounded]
    found = {}
    for name, precision in diagonals(hessian, point, projectors)[0].items():
        flat_shape = target.flat_shapes.get(name, point[name].shape)
        site = _SiteRows(name, point, hessian, projectors[name], slopes[name], flat_shape)
        found[name] = Measurement(site.information(precision.ravel()))
        if name in dense:
            earlier = leading[: leading.index(name)]
            information, collinearity = site.dense(_smallest(earlier, point))
            found[name] = found[name]._replace(dense=information, collinearity=collinearity)
    return found


def require_dense_site(flat_shapes: dict[str, Shape]) -> None:
    """Raise if every site is too large for dense coordinates, or batched."""
    if flat_shapes and not any(len(x) == 1 and x[0] <= EXACT_LIMIT for x in flat_shapes.values()):
        raise ValueError(
            f'"dense" needs an unbatched site of at most {EXACT_LIMIT} coefficients, but the '
            f"shapes are {flat_shapes}. Leave the curvature at its default."
        )


def _smallest(names: list[str], point: Values) -> list[str]:
    chosen, total = [], 0
    for name in sorted(names, key=lambda name: point[name].size):
        total += point[name].size
        if total <= UPSTREAM_LIMIT:
            chosen.append(name)
    return chosen


@dataclass(frozen=True)
class _SiteRows:
    """One site's rows of the Hessian of the negative log density, acting on flat vectors."""

    name: str
    point: Values
    hessian: Callable[[Values], Values]
    projector: Callable[[Array], Array]
    slope: Array
    flat_shape: Shape

    def _times(self, v: Array) -> Values:
        direction = jax.tree.map(jnp.zeros_like, self.point)
        direction[self.name] = v.reshape(self.slope.shape)
        return jax.tree.map(jnp.ravel, self.hessian(direction))

    def _project(self, v: Array) -> Array:
        return self.projector(v.reshape(self.slope.shape)).ravel()

    def information(self, precision: Array) -> Information:
        score = precision * self.point[self.name].ravel() - self._project(self.slope)
        return Information(precision.reshape(self.flat_shape), score.reshape(self.flat_shape))

    def dense(self, upstream: list[str]) -> tuple[Information, Array]:
        """The information of the whole Hessian, and its collinearity."""
        identity = jnp.eye(self.slope.size, dtype=self.slope.dtype)
        products, projector = jax.lax.map(self._times, identity), jax.vmap(self._project)(identity)
        projected = einsum("ij,jk,kl->il", projector, products[self.name], projector)
        values, vectors = jnp.linalg.eigh(projected)
        definite = einsum("ij,j,kj->ik", vectors, jnp.maximum(values, 0), vectors)
        own = jnp.diagonal(definite)
        coupling, base = definite - jnp.diag(own), self.information((1 + RIDGE) * own)
        dense = Information(
            base.precision,
            base.score + matvec(coupling, self.point[self.name].ravel()),
            coupling,
            {n: (self.point[n], einsum("ij,jk->ik", projector, products[n])) for n in upstream},
        )
        weight = jnp.where(own > 1e-6 * own.max(), jax.lax.rsqrt(own), 0)
        collinearity = jnp.linalg.eigh(weight[:, None] * definite * weight)[0][-1]
        return dense, collinearity
