"""Measure the likelihood of a model's Gaussian latents, for the joint guide."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.arrays import diagonal, einsum, gram, matvec, vecmat
from ..._base.types import Message, Model, PyTree
from ..coordinates import Information, InformationBySite, ModelView, Split, Stacking, feasible_value
from .curvature import Centre, measure
from .joint import Quadratic, linearize
from .pilot import PILOT_STEPS, find_centre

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


class _WithoutPriors(Messenger):
    def __init__(self, fn: Model, names: Collection[str]) -> None:
        super().__init__(fn)
        self._names = names

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["name"] in self._names:
            msg["fn"] = msg["fn"].mask(False)


def _is_dense(split: Split) -> bool:
    size = split.coordinates.size
    return max(size, split.values.size) <= DENSE_JOINT_LIMIT or size < 2 * KRYLOV_WIDTH


def quadratic_shapes(view: ModelView, split: Split) -> Quadratic:
    """The shape of each array that `measure_quadratic` returns."""

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    size, shapes = split.values.size, split.values.shapes
    plain = {name: shape for name, shape in shapes.items() if name not in split.fitted}
    latents = {name: like(*shape) for name, shape in (plain | split.scales.shapes).items()}
    flat = {name: like(*view.flat_shapes.get(name, shape)) for name, shape in shapes.items()}
    common = latents, {name: Information(x, x) for name, x in flat.items()}, like(size), like(size)
    if _is_dense(split):
        return Quadratic(*common, like(size, size), None, None, None)
    rows, basis = like(COUPLED, size), like(COUPLED, split.coordinates.size)
    return Quadratic(*common, rows, like(size), rows, basis)


def _pilot_length(view: ModelView) -> int:
    sizes = [0]

    def count() -> None:
        sites = handlers.trace(handlers.substitute(view.model, substitute_fn=feasible_value))
        sizes.extend(
            jnp.size(s["value"]) for s in sites.get_trace().values() if s.get("is_observed")
        )

    jax.eval_shape(count)
    return int(np.clip(PILOT_WORK / max(sum(sizes), 1), LEAST_PILOT_STEPS, PILOT_STEPS))


def run_pilot(rng_key: Array, view: ModelView, split: Split) -> tuple[Centre, Array]:
    """A point to start from, and whether the density was ever finite."""
    centre, has_started = find_centre(rng_key, view, _pilot_length(view))
    shrinking = split.helpers & split.shared.shapes.keys()
    raised = {name: jnp.maximum(centre.latents[name], LEAST_LOG_SCALE) for name in shrinking}
    return centre._replace(latents=centre.latents | raised), has_started


def measure_quadratic(view: ModelView, split: Split, centre: Centre) -> Quadratic:
    """Any quadratic gives a valid guide, so a curvature that is not finite counts as none."""
    quadratic = _measure(jax.random.key(0), view, split, centre)
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), quadratic)


def _measure(rng_key: Array, view: ModelView, split: Split, centre: Centre) -> Quadratic:
    likelihood = copy.copy(view)
    likelihood.model = _WithoutPriors(view.model, split.normal)
    latents = {name: centre.latents[name] for name in quadratic_shapes(view, split).latents}
    values = split.values.join({**centre.latents, **centre.sites})

    if not split.values.shapes:
        return Quadratic(latents, {}, values, values, jnp.zeros((0, 0)), None, None, None)

    def energy(x: Array) -> Array:
        moved = split.values.split(x)
        free, sites = ({n: moved.get(n, value) for n, value in part.items()} for part in centre)
        return likelihood.potential_given(free, sites)[0]

    slope, hessian = jax.linearize(jax.grad(energy), values)
    if _is_dense(split):
        whole = lax.map(hessian, jnp.eye(len(values)))
        root = jnp.sqrt(jnp.maximum(diagonal(whole), 0))
        inverse = jnp.where(root > 0, 1 / root, 0)
        strength, vectors = jnp.linalg.eigh(inverse[:, None] * whole * inverse)
        # In the symmetric root, each row belongs mostly to one value.
        factor = einsum("ij,j,kj->ik", vectors, jnp.sqrt(jnp.maximum(strength, 0)), vectors) * root
        information = _by_site(view, split, root**2, root**2 * values - slope)
        return Quadratic(latents, information, values, slope, factor, None, None, None)

    found = measure(likelihood, centre, list(split.values.shapes), [])
    information = {name: measurement.diagonal for name, measurement in found.items()}
    local = linearize(view.model, split, latents, information, latents)
    pull = jax.vjp(local.push, jnp.zeros_like(local.start))[1]

    def multiply(step: Array) -> tuple[Array, Array, Array]:
        whitened, deviation = local.push(step)
        curved = hessian(deviation)
        return pull((whitened, curved))[0], deviation, curved

    axes = jax.nn.one_hot(split.small_coordinates, split.coordinates.size)
    basis, deviations, curved = _coupled_directions(rng_key, multiply, axes)
    # This is the block BFGS update of the diagonal, which is positive and exact along the basis.
    root = jnp.sqrt(split.values.join({name: x.precision for name, x in information.items()}))
    factor = _inverse_root(einsum("ik,jk->ij", deviations, curved), curved)
    covered = _inverse_root(gram(root * deviations), root * deviations)
    return Quadratic(latents, information, values, slope, factor, root, covered, basis)


def _by_site(view: ModelView, split: Split, precision: Array, score: Array) -> InformationBySite:
    flat = Stacking({n: view.flat_shapes.get(n, s) for n, s in split.values.shapes.items()})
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
