"""The interaction between a map and time."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import array_module, check_dense
from .._base.input import as_count, as_positive, check_choice
from .._base.types import Numeric, Shape
from .constraints import LinearConstraint, axes_of, compensated
from .correlated import sample_field, sample_with_forecast
from .declaration import declare
from .designs import Graph
from .distributions import SpaceTime, check_graph, conditioned_normal
from .fields import Walk
from .handlers import DEFAULT_SCALE, added_levels, describe_site, note_default_scale
from .linalg import AxisSystem


@declare("graph", takes_times=True, scale="field sd")
def space_time(
    name: str,
    graph: Graph,
    num_times: int,
    *,
    kind: int = 4,
    order: int = 1,
    scale: ArrayLike = DEFAULT_SCALE,
    standardize: bool = True,
) -> Array:
    """One of Knorr-Held's (2000) four interactions, of shape (areas, times).

    Its constraints leave to the model's main effects what they can explain (Goicoa et al. 2018).
    Under `extend` it gains more times.

    Args:
        kind: 1 for independent cells, whose total is zero; 2 for a `random_walk` in each area;
            3 for an `icar` at each time; 4 for a walk whose steps are `icar` fields.
        order: that of the walk, for kinds 2 and 4. At order 2 no area has a linear trend.
        scale: a scalar, which may be latent. Any axes it has are batch axes.
        standardize: make the geometric mean of the marginal variances `scale`^2.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.space_time("delta", lc.Graph.from_edges([(0, 1), (1, 2)], 3), 5).shape
        (3, 5)
    """
    check_choice("kind", kind, (1, 2, 3, 4))
    check_choice("order", order, (1, 2))
    num_areas, added = check_graph(graph).num_nodes, added_levels(name)
    has_walk = kind in (2, 4)
    num_times = as_count("num_times", num_times, least=order + 1 if has_walk else 1)
    describe_site(name, [*(axes_of(graph.constraint()) or [None]), None])
    note_default_scale(name, "scale", scale)
    if kind == 1:
        return _independent_cells(name, (num_areas, num_times), scale, standardize, added)
    if has_walk:
        check_dense(num_times, "A walk over so many times", "Use coarser periods, or kind=3.")
    walk = Walk(num_times, int(order), bool(standardize)) if has_walk else None
    space = _without_edges(num_areas) if kind == 2 else graph
    field = SpaceTime(space, num_times, walk, scale, standardize)
    if not added:
        return sample_field(name, field)
    noise_shape = added, num_areas - space.constraint().rank
    return sample_with_forecast(name, field, noise_shape, field.forecast)


@lru_cache(maxsize=4)
def _without_edges(size: int) -> Graph:
    return Graph.from_edges([], size)


def _independent_cells(
    name: str, shape: Shape, scale: Numeric, standardize: bool, added: int
) -> Array:
    size = math.prod(shape)
    total = LinearConstraint(AxisSystem((size,), (0,)), shape)
    scale = as_positive("scale", scale)
    sd = array_module(scale).expand_dims(scale, (-2, -1)) if np.ndim(scale) else scale
    sd = compensated(total, sd) if standardize else sd
    cells = conditioned_normal(total, 0.0, sd)
    if not added:
        return sample_field(name, cells)

    def forecast(old: Array, noise: Array) -> Array:
        """The old cells' mean was removed, and the last of the normals stands for it."""
        fresh = noise[..., :-1].reshape(*noise.shape[:-1], shape[0], added)
        return sd * (fresh - noise[..., -1:, None] / math.sqrt(size))

    return sample_with_forecast(name, cells, (shape[0] * added + 1,), forecast)
