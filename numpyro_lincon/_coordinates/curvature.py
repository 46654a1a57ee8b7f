"""The curvature and slope of everything downstream of each constrained site."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import einsum, is_concrete, matvec
from .._constraints import LinearConstraint, flatten, system_of
from .._handlers import Site
from .._types import Shape, Values
from .coordinates import Information
from .model_view import ModelView

EXACT_LIMIT = 256
"""A site with more coefficients than this gets random probes instead of its whole Hessian."""

NUM_PROBES = 64
"""An error of a factor of ten in h does no harm, and this many probes stay far within that."""

UPSTREAM_LIMIT = 64
"""How many earlier values a site's dense coordinates may follow; small sites go first."""

RIDGE = 1e-3
"""The share of its diagonal added to a dense H. It keeps its Cholesky factor well conditioned,
and like any other choice of H it leaves the model's density exact."""


NEARLY_PINNED = 1e-3
"""A coefficient that keeps less of its length under projection is treated as keeping this much."""


class Centre(NamedTuple):
    """A typical point. The mean of a constrained site is not its value at the latents' mean."""

    latents: Values  # These are unconstrained.
    sites: Values


class Measurement(NamedTuple):
    """`collinearity` is the largest eigenvalue of H, once that is scaled to a unit diagonal."""

    diagonal: Information
    dense: Information | None = None
    collinearity: Array | None = None


def measure(
    rng_key: Array, view: ModelView, centre: Centre, names: list[str], dense: list[str]
) -> dict[str, Measurement]:
    """Each site's diagonal information and, if it is in `dense`, its dense one too.

    A name may also be that of an unbounded latent.
    """
    point = {**centre.latents, **centre.sites}

    sites: dict[str, Site] = {}

    def potential(values: Values) -> Array:
        latents = {name: values[name] for name in centre.latents}
        energy, seen = view.potential_given(latents, {n: values[n] for n in centre.sites})
        sites.update(seen)
        return energy

    slopes, hessian = jax.linearize(jax.grad(potential), point)
    if not is_concrete([site.fn.constraint for site in sites.values()]):
        # A latent A must not be read from inside the differentiation.
        potential(point)
    found = {}
    for name, key in zip(names, jax.random.split(rng_key, len(names)), strict=True):
        site = _Block(
            name,
            point,
            hessian,
            _projector(sites[name].fn.constraint) if name in sites else lambda x: x,
            slopes[name],
            view.flat_shapes.get(name, point[name].shape),
        )
        if point[name].size > EXACT_LIMIT:
            found[name] = Measurement(site.information(site.probed_diagonal(key)))
        else:
            upstream = _smallest(view.earlier[name], point) if name in dense else None
            found[name] = site.exact(upstream)
    return found


def dense_sites(view: ModelView, names: list[str]) -> list[str]:
    """The sites that can have dense coordinates. It is an error if there is none."""
    shapes = {name: view.flat_shapes[name] for name in names}
    dense = [name for name, shape in shapes.items() if len(shape) == 1 and shape[0] <= EXACT_LIMIT]
    if names and not dense:
        raise ValueError(
            f'"dense" needs an unbatched site of at most {EXACT_LIMIT} coefficients, but the '
            f"shapes are {shapes}. Leave the curvature at its default."
        )
    return dense


def _projector(constraint: LinearConstraint) -> Callable[[Array], Array]:
    """The orthogonal projection of a value onto the null space of A."""

    def project(x: Array) -> Array:
        vector = flatten(constraint, x)
        unit = system_of(constraint).unit_sqrt(x.dtype)
        return unit.project(vector, jnp.zeros_like(vector)).reshape(x.shape)

    return project


def _smallest(names: list[str], point: Values) -> list[str]:
    chosen, total = [], 0
    for name in sorted(names, key=lambda name: point[name].size):
        total += point[name].size
        if total <= UPSTREAM_LIMIT:
            chosen.append(name)
    return chosen


@dataclass(frozen=True)
class _Block:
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

    def exact(self, upstream: list[str] | None) -> Measurement:
        """From the whole block. With `upstream`, the dense information too."""
        identity = jnp.eye(self.slope.size, dtype=self.slope.dtype)
        products, projector = jax.lax.map(self._times, identity), jax.vmap(self._project)(identity)
        projected = einsum("ij,jk,kl->il", projector, products[self.name], projector)
        # Curvature along the constraint's rows is irrelevant, and inflates the raw diagonal.
        # Projecting removes it, but lends the weak coefficients some of the strong ones'.
        within = jnp.diagonal(projected) / jnp.maximum(jnp.diagonal(projector), NEARLY_PINNED)
        precision = jnp.maximum(jnp.minimum(jnp.diagonal(products[self.name]), within), 0)
        if upstream is None:
            return Measurement(self.information(precision))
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
        return Measurement(self.information(precision), dense, collinearity)

    def probed_diagonal(self, rng_key: Array) -> Array:
        """Hutchinson's estimate, which is exact for a diagonal Hessian such as a factor's.

        Each coefficient takes the raw or the projected estimate, whichever varies less.
        """

        def add(totals: Array, key: Array) -> tuple[Array, None]:
            v = jax.random.rademacher(key, (self.slope.size,), self.slope.dtype)
            inside = self._project(v)
            raw, projected = jax.lax.map(
                lambda x: self._times(x)[self.name], jnp.stack([v, inside])
            )
            terms = jnp.stack([v * raw, v * self._project(projected), v * inside])
            return totals + jnp.stack([terms, terms**2]) / NUM_PROBES, None

        totals = jnp.zeros((2, 3, self.slope.size), self.slope.dtype)
        mean, square = jax.lax.scan(add, totals, jax.random.split(rng_key, NUM_PROBES))[0]
        spread = square - mean**2
        # The divisor estimates the projector's diagonal, with an error of about 0.1.
        projected = mean[1] / jnp.maximum(mean[2], 0.1)
        return jnp.maximum(jnp.where(spread[0] <= spread[1], mean[0], projected), 0)
