"""Measure the likelihood of a model's Gaussian latents, for the joint guide."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import diagonal, einsum, gram, matvec, vecmat
from ..._base.types import PyTree, Values
from ..coordinates import Information, InformationBySite, Stacking, derivatives
from .curvature import measure
from .joint import Quadratic, linearize
from .pilot import PILOT_STEPS, find_centre
from .split import Split
from .target import PilotTarget

DENSE_JOINT_LIMIT = 300
"""Up to this many Gaussian latents are all coupled, at a few milliseconds a step."""

COUPLED = 24
"""A larger model couples this many directions, and so costs time in proportion to its size."""

KRYLOV_WIDTH, KRYLOV_DEPTH = 16, 12
"""The search for those directions multiplies this many vectors by the Hessian, this often."""

RESOLUTION = 1e-6
"""Float32 cannot tell a smaller eigenvalue, relative to a unit diagonal, from zero."""

LEAST_LOG_SCALE = -1.0
"""A pilot may shrink a term away, and a guide comes down to a global scale far faster than it
climbs. So a prior's own shared scales start no lower than this."""

PILOT_WORK, LEAST_PILOT_STEPS = 1e8, 1000
"""On large data the pilot visits about this many observations, in at least this many gradients."""


def _is_dense(split: Split) -> bool:
    size = split.coordinates.size
    return max(size, split.values.size) <= DENSE_JOINT_LIMIT or size < 2 * KRYLOV_WIDTH


def quadratic_shapes(target: PilotTarget, split: Split) -> Quadratic:
    """The shape of each array that `measure_quadratic` returns."""

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    size, shapes = split.values.size, split.values.shapes
    plain = {name: shape for name, shape in shapes.items() if name not in split.fitted}
    latents = {name: like(*shape) for name, shape in (plain | split.scales.shapes).items()}
    flat = {name: like(*target.flat_shapes.get(name, shape)) for name, shape in shapes.items()}
    common = latents, {name: Information(x, x) for name, x in flat.items()}, like(size), like(size)
    if _is_dense(split):
        return Quadratic(*common, like(size, size), None, None, None)
    rows, basis = like(COUPLED, size), like(COUPLED, split.coordinates.size)
    return Quadratic(*common, rows, like(size), rows, basis)


def run_pilot(rng_key: Array, target: PilotTarget, split: Split) -> tuple[Values, Array]:
    """Find a point to start from, and whether the density was ever finite."""
    affordable = PILOT_WORK / max(target.traced.num_observations, 1)
    length = int(np.clip(affordable, LEAST_PILOT_STEPS, PILOT_STEPS))
    centre, has_started = find_centre(rng_key, target, length)
    shrinking = split.helpers & split.shared.shapes.keys()
    raised = {name: jnp.maximum(centre[name], LEAST_LOG_SCALE) for name in shrinking}
    return centre | raised, has_started


def measure_quadratic(target: PilotTarget, split: Split, centre: Values) -> Quadratic:
    """Measure the likelihood about the pilot's centre."""
    latents = {name: centre[name] for name in quadratic_shapes(target, split).latents}
    values = split.values.join(centre)

    potential = partial(target.potential_given, without=split.normal)
    slopes, product = derivatives(
        lambda moved: potential(centre | moved), split.values.split(values)
    )
    slope = split.values.join(slopes)

    def hessian(vector: Array) -> Array:
        return split.values.join(product(split.values.split(vector)))

    if _is_dense(split):
        whole = lax.map(hessian, jnp.eye(len(values)))
        root = jnp.sqrt(jnp.maximum(diagonal(whole), 0))
        inverse = jnp.where(root > 0, 1 / root, 0)
        strength, vectors = jnp.linalg.eigh(inverse[:, None] * whole * inverse)
        # In the symmetric root, each row belongs mostly to one value.
        factor = einsum("ij,j,kj->ik", vectors, jnp.sqrt(jnp.maximum(strength, 0)), vectors) * root
        information = _by_site(target, split, root**2, root**2 * values - slope)
        return Quadratic(latents, information, values, slope, factor, None, None, None)

    found = measure(target, centre, list(split.values.shapes), without=split.normal)
    information = {name: measurement.diagonal for name, measurement in found.items()}
    local = linearize(target.bound_model, split, latents, information, latents)
    pull = jax.vjp(local.push, jnp.zeros_like(local.start))[1]

    def multiply(step: Array) -> tuple[Array, Array, Array]:
        whitened, deviation = local.push(step)
        curved = hessian(deviation)
        return pull((whitened, curved))[0], deviation, curved

    axes = jax.nn.one_hot(split.small_coordinates, split.coordinates.size)
    basis, deviations, curved = _coupled_directions(jax.random.key(0), multiply, axes)
    # This is the block BFGS update of the diagonal, which is positive and exact along the basis.
    root = jnp.sqrt(split.values.join({name: x.precision for name, x in information.items()}))
    factor = _inverse_root(einsum("ik,jk->ij", deviations, curved), curved)
    covered = _inverse_root(gram(root * deviations), root * deviations)
    return Quadratic(latents, information, values, slope, factor, root, covered, basis)


def _by_site(
    target: PilotTarget, split: Split, precision: Array, score: Array
) -> InformationBySite:
    flat = Stacking({n: target.flat_shapes.get(n, s) for n, s in split.values.shapes.items()})
    return jax.tree.map(Information, flat.split(precision), flat.split(score))


def _inverse_root(matrix: Array, rows: Array) -> Array:
    """`rows` times a root of the pseudo-inverse of `matrix`, whose entries are near 1 at most."""
    strength, vectors = jnp.linalg.eigh(matrix)
    weight = jnp.where(strength > RESOLUTION * strength[-1], lax.rsqrt(strength), 0)
    return einsum("i,ji,jk->ik", weight, vectors, rows)


def _coupled_directions(
    rng_key: Array, multiply: Callable[[Array], tuple[Array, ...]], axes: Array
) -> tuple[Array, ...]:
    """By block Lanczos, an orthonormal basis of the directions to couple, with its images.

    It begins with `axes` and their covariances with the rest, which makes their variances exact.
    The other directions are the eigenvectors whose precision is furthest from 1. `multiply` returns
    the precision times a vector, and then any other linear images of it.
    """
    first = jax.random.normal(rng_key, (KRYLOV_WIDTH, axes.shape[1])).at[: len(axes)].set(axes)

    def extend(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], PyTree]:
        found, block = state
        # The noise gives a new direction to a block that has none left of its own.
        noise = jax.random.normal(jax.random.fold_in(rng_key, i), block.shape)
        block += RESOLUTION * abs(block).max(1, keepdims=True) * noise
        for _ in range(2):  # One pass leaves too much rounding error.
            block = jnp.linalg.qr((block - vecmat(matvec(found, block), found)).T)[0].T
        images = lax.map(multiply, block)
        return (lax.dynamic_update_slice_in_dim(found, block, i * len(block), 0), images[0]), images

    depth = min(KRYLOV_DEPTH, first.shape[1] // len(first))
    empty = jnp.zeros((depth * len(first), first.shape[1]))
    (found, _), images = lax.scan(extend, (empty, first), jnp.arange(depth))
    products, *others = (x.reshape(len(found), -1) for x in images)
    strength, vectors = jnp.linalg.eigh(einsum("ik,jk->ij", found, products))
    strength, own = jnp.maximum(strength, RESOLUTION), matvec(found, axes)
    covariances = matvec(vectors, vecmat(own, vectors) / strength)
    extreme = vectors.T[jnp.argsort(-abs(jnp.log(strength)))]
    chosen = jnp.linalg.qr(jnp.concatenate([own, covariances, extreme])[:COUPLED].T)[0]
    return tuple(einsum("ji,jk->ik", chosen, rows) for rows in (found, *others))
