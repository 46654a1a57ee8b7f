"""The diagonal of a Hessian for each site, from its products with a few vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.types import Values
from ..._priors.constraints import LinearConstraint, flatten, system_of
from .stacking import Stacking

EXACT_LIMIT = 256
"""A site with more coefficients than this gets random probes instead of its whole Hessian."""

NUM_PROBES = 64
"""With 1,000 dense columns on 150 rows, this many probes leave an error of a third."""

NEARLY_PINNED, NOISY_SHARE = 1e-3, 0.1
"""A coefficient that keeps less of its length under projection is treated as keeping this much. The
second limit is for probes, which estimate that share with an error of about its size."""

DIFFERENCE_STEP = 1e-3
"""A step this long stands out from float32's rounding, and from the error of an ODE solver."""

Projector: TypeAlias = Callable[[Array], Array]


def projector(constraint: LinearConstraint | None) -> Projector:
    """The orthogonal projection of a value onto the null space of A, if there is one."""

    def project(x: Array) -> Array:
        if constraint is None:
            return x
        vector, system = flatten(constraint, x), system_of(constraint)
        if system.is_plain_sum:
            return x - vector.mean(-1, keepdims=True).reshape(
                *vector.shape[:-1], *[1] * constraint.event_dim
            )
        return system.unit_sqrt(x.dtype).project(vector, jnp.zeros_like(vector)).reshape(x.shape)

    return project


def derivatives(
    function: Callable[[Values], Array], point: Values
) -> tuple[Values, Callable[[Values], Values]]:
    """The gradient at `point`, and the product of the Hessian there with a vector.

    JAX has no second derivative of an ODE's solution, or of some special functions. Differences
    of gradients then stand in. They are rough, but the Hessian only chooses coordinates.
    """
    gradient = jax.grad(function)
    try:
        slopes, hessian = jax.linearize(gradient, point)
        # A `custom_vjp` fails only once its forward derivative is used.
        jax.eval_shape(jax.vmap(hessian), jax.tree.map(lambda x: x[None], point))
    except (NotImplementedError, TypeError, ValueError):
        slopes = gradient(point)

        def hessian(vector: Values) -> Values:
            longest = jnp.stack([abs(x).max(initial=1) for x in vector.values()]).max()
            step = DIFFERENCE_STEP / longest
            moved = gradient(jax.tree.map(lambda x, v: x + step * v, point, vector))
            return jax.tree.map(lambda new, old: (new - old) / step, moved, slopes)

    return slopes, hessian


def diagonals(
    hessian: Callable[[Values], Values],
    point: Values,
    projectors: Mapping[str, Projector],
    directions: Sequence[Mapping[str, np.ndarray]] = (),
    at_once: int = 1,
) -> tuple[Values, Values]:
    """The diagonal for each site in `projectors`, and the images of `directions`, in rows.

    A probe is a random sign on the entries of one colour. In a small site each entry has a colour
    of its own, and in a large one the estimate is still exact for a diagonal Hessian, such as a
    factor's. All products come from one loop, which takes up to `at_once` of them in each turn, so
    the Hessian is compiled once.
    """
    stacking, rng = Stacking({n: x.shape for n, x in point.items()}), np.random.default_rng(0)
    dtype, entries = jnp.result_type(float), stacking.split(np.arange(stacking.size))
    given = np.zeros((len(directions) + 1, stacking.size), dtype)
    for row, direction in zip(given, directions, strict=False):
        for name, x in direction.items():
            row[entries[name]] = x
    if not projectors:
        rows = jax.vmap(stacking.split)(given[:-1])
        return {}, jax.vmap(hessian)(rows) if len(directions) <= at_once else lax.map(hessian, rows)

    colour, first, last = np.full((3, stacking.size), -1, np.int32)
    count = 0
    for name in projectors:
        own = entries[name].ravel()
        width = len(own) if len(own) <= EXACT_LIMIT else NUM_PROBES
        colour[own] = count + rng.permutation(len(own)) % max(width, 1)
        first[own], last[own], count = count, count + width, count + width
    sign = rng.choice([-1, 1], stacking.size).astype(dtype)

    def project(x: Array) -> Array:
        parts = stacking.split(x)
        return stacking.join(parts | {n: each(parts[n]) for n, each in projectors.items()})

    def product(i: Array) -> tuple[Array, Array, Array]:
        """Each colour takes two steps, the second within the null space. `directions` come last."""
        shade, is_projected = i // 2, i % 2
        row = jnp.where(shade < count, len(directions), jnp.minimum(i - 2 * count, len(directions)))
        probe = jnp.where(colour == shade, sign, 0)
        inside = project(probe)
        vector = jnp.where(is_projected, inside, probe) + jnp.asarray(given)[row]
        image = stacking.join(hessian(stacking.split(vector)))
        seen = jnp.where(is_projected, project(image), image)
        stray = jnp.where((first <= shade) & (shade < last) & (colour != shade), seen, 0)
        found = jnp.stack([probe * seen, stray**2, probe * inside])
        return jnp.where(jnp.arange(2)[:, None, None] == is_projected, found, 0), row, image

    def add(state: tuple[Array, Array], steps: Array) -> tuple[tuple[Array, Array], None]:
        found, rows, new = jax.vmap(product)(steps)
        return (state[0] + found.sum(0), state[1].at[rows].set(new)), None

    total = 2 * count + len(directions)
    turns = max(1, math.ceil(total / at_once))
    # Any steps past the total multiply a zero vector, into the spare last row of the images.
    steps = jnp.arange(turns * math.ceil(total / turns)).reshape(turns, math.ceil(total / turns))
    start = jnp.zeros((2, 3, stacking.size)), jnp.zeros(given.shape)
    totals, images = lax.scan(add, start, steps)[0]
    (raw, raw_stray, kept), (projected, projected_stray, _) = totals
    # Curvature along the constraint's rows is irrelevant, and inflates the raw diagonal. Projecting
    # removes it, but lends the weak coefficients some of the strong ones'.
    is_exact = np.bincount(colour + 1)[colour + 1] == 1
    projected /= jnp.maximum(kept, np.where(is_exact, NEARLY_PINNED, NOISY_SHARE))
    steadier = jnp.where(raw_stray <= projected_stray, raw, projected)
    # A probed h near zero, beside a true slope, would centre its coefficient far away, where NUTS
    # diverges. So it is raised to its standard error, which the other colours' strays measure.
    error = jnp.sqrt(jnp.minimum(raw_stray, projected_stray) / (NUM_PROBES - 1))
    exact = jnp.maximum(jnp.minimum(raw, projected), 0)
    parts = stacking.split(jnp.where(is_exact, exact, jnp.maximum(steadier, error)))
    return {name: parts[name] for name in projectors}, jax.vmap(stacking.split)(images[:-1])
