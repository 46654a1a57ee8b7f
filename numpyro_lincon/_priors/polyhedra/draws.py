"""Exact draws from a prior that is conditioned on a polyhedron, or a clear refusal.

A proposal meets by symmetry as many rows as it can, and rejection sees to the rest.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import is_concrete
from ..._base.types import Numeric, Shape
from ..constraints import system_of
from .polyhedron import Polyhedron, form_of, is_moving, sides_of
from .rows import times

Proposal = Callable[[Array, Shape], Array]

TRIALS, LEAST_ACCEPTED = 4000, 4
"""Rejection is used if about one proposal in a thousand is in the set."""

TILTED = (
    "they change the prior of its scales, which are drawn first. Only signs, and a cone under one "
    "scale, leave that as it is. If `scale` is fixed, pass a number or a NumPy array."
)


class NoPriorDraws(NotImplementedError):
    """A prior has no exact sampler. NumPyro's strategies for a start then fall back on another."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"This prior with inequalities cannot be drawn from directly, since {reason} Fitting "
            "is not affected. For draws from the prior, run lc.fit on the model without its data."
        )


def may_be_latent(value: Numeric, is_jax: bool, key: Array) -> bool:
    """Whether a parameter may have been sampled. Under a traced key it would be traced too."""
    return is_jax and (is_concrete(key) or not is_concrete(value))


def check_set_is_fixed(polyhedron: Polyhedron, key: Array) -> None:
    if may_be_latent(polyhedron, is_moving(polyhedron), key):
        raise NoPriorDraws(
            "a bound or b is a JAX array. If that is latent, the inequalities change its prior "
            "too. If it is fixed, pass a number or a NumPy array."
        )


def sortable_paths(polyhedron: Polyhedron, *parameters: Numeric) -> list[tuple[np.ndarray, int]]:
    """The stacks of paths that are plain orders, along which the free prior is exchangeable."""
    form, sides = form_of(polyhedron), sides_of(polyhedron)
    paths, A = form.layout.paths, system_of(form.equalities).matrix().tocsc()
    per_coefficient = [np.broadcast_to(x, (*np.shape(x)[:-1], polyhedron.size)) for x in parameters]
    found = []
    for members, sense in paths.stacks:
        steps, before, after = paths.row[members[:, 1:]], members[:, :-1], members[:, 1:]
        limits = np.sort(abs(np.stack([np.asarray(x)[steps] for x in sides[:2]], -1)), -1)
        is_alike = all((x[..., before] == x[..., after]).all() for x in per_coefficient)
        is_alike = is_alike and not (A[:, before.ravel()] != A[:, after.ravel()]).nnz
        if sense and is_alike and (limits == [0, np.inf]).all():
            found.append((members, sense))
    return found


def sorted_along(x: Array, stacks: list[tuple[np.ndarray, int]]) -> Array:
    for members, sense in stacks:
        x = x.at[..., members].set(sense * jnp.sort(sense * x[..., members], -1))
    return x


def check_acceptance(polyhedron: Polyhedron, propose: Proposal, batch_shape: Shape) -> None:
    """Try a proposal that depends on nothing traced, and refuse if it seldom lands in the set."""
    count = max(1, min(TRIALS, 4_000_000 // polyhedron.size))

    def accepted(key: Array) -> Array:
        return _is_inside(polyhedron, propose(key, (count, *batch_shape))).sum(0).min()

    with jax.core.eval_context():
        found = int(jax.jit(accepted)(jax.random.key(0)))
    if found < min(LEAST_ACCEPTED, count):
        raise NoPriorDraws(f"only {found} of {count:,} draws without them satisfy them.")


def by_rejection(key: Array, polyhedron: Polyhedron, propose: Proposal, shape: Shape) -> Array:
    """For each draw, the first proposal that is in the set or is not finite."""

    def is_settled(x: Array) -> Array:
        return (_is_inside(polyhedron, x) | ~jnp.isfinite(x).all(-1))[..., None]

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        return key, jnp.where(is_settled(state[1]), state[1], propose(own, shape))

    key, own = jax.random.split(key)
    return lax.while_loop(lambda x: ~is_settled(x[1]).all(), retry, (key, propose(own, shape)))[1]


def _is_inside(polyhedron: Polyhedron, x: Array) -> Array:
    """There is no allowance for rounding, which would let small weights be in any order."""
    values, sides = times(form_of(polyhedron).rows.matrix, x), sides_of(polyhedron)
    return ((values >= sides.lower) & (values <= sides.upper)).all(-1)
