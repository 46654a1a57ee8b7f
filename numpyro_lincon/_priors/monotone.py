"""A prior for the effects of ordered levels that never fall, or never rise."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import join
from .._base.types import Values
from .constraints import LinearConstraint
from .declaration import declare
from .handlers import DEFAULT_SCALE, describe_site
from .polyhedra import RestrictedNormal, bounded, ordered, running_sum, sample_in_parts
from .shrinkage import horseshoe


@declare("constraint", global_scale="typical size")
def monotone(
    name: str,
    constraint: LinearConstraint,
    *,
    decreasing: bool = False,
    global_scale: ArrayLike = DEFAULT_SCALE,
) -> Array:
    """Effects in order that sum to zero, with a half-horseshoe on the steps `{name}_steps`.

    A normal that is conditioned on an order pushes its values apart. This makes flat stretches
    likely instead.

    Args:
        constraint: one plain zero sum over two or more levels, with their labels.
        global_scale: that of the steps' horseshoe.
    """
    sense, size = -1 if decreasing else 1, constraint.size

    def draw() -> Array:
        describe_site(f"{name}_steps", role="coordinates")
        steps = horseshoe(f"{name}_steps", bounded(size - 1, lower=0), global_scale=global_scale)
        levels = running_sum(join([jnp.zeros(1, steps.dtype), sense * steps]), sense)
        return levels - levels.mean(-1, keepdims=True)

    def parts_of(x: Array) -> Values:
        return {f"{name}_steps": jnp.maximum(sense * jnp.diff(x), 0)}

    # The effects have no density in closed form. Under `condition` or `do` any proper one serves.
    in_order = constraint & ordered(size, decreasing=decreasing)
    law = RestrictedNormal(in_order, 0.0, global_scale, compensate=False, knee=global_scale)
    return sample_in_parts(name, law, draw, parts_of)
