"""Choose the coordinates for the fits of a batch, whose time goes to running and not compiling."""

from __future__ import annotations

import math

from ..._base.tracing import needed_steps, slots_in, sources_of, with_inner_steps
from ..._inference.coordinates import Target, TracedModel
from ..._inference.for_numpyro import require_dense_site

DENSE_WORK = 2 * 300**3
"""`adapt="dense"` allows a block of 300 dimensions, which holds a site of 256 and some others."""

SMALL_SITE = 8
"""A site of up to this many values adds little to the cost of the dense block."""


def check_dense_request(traced: TracedModel) -> None:
    """Raise if no constrained site can join the dense block."""
    shapes = {}
    for name in traced.methods:
        fn = traced.parts.priors[name].fn  # type: ignore[union-attr]
        shapes[name] = (*traced.shapes[name][: -fn.event_dim], fn.constraint.size)
    require_dense_site(shapes)


def usual_target(traced: TracedModel) -> Target:
    """The target of `lc.fit`, but with no block about one large site that the data see singly.

    The site's own map then follows the posterior as well, at a fraction of the cost.
    """
    target, graph = Target(traced), traced.graph
    large = [name for name in target.roles.block if math.prod(traced.shapes[name]) > SMALL_SITE]
    if len(large) != 1:
        return target
    for call in needed_steps(slots_in(target.roles.likelihood)):
        is_reached = sources_of(call.inputs) & graph.inputs[large[0]].sources
        if is_reached and any(known.sums_entries for _, known in with_inner_steps(call.step)):
            return target
    return Target(traced, block_work=0)
