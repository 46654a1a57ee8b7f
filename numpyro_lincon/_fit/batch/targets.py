"""Choose the coordinates for the fits of a batch, whose time goes to running and not compiling."""

from __future__ import annotations

import math

from ..._base.tracing import all_steps, inner_programs, needed_steps, slots_in
from ..._inference.coordinates import Blueprint, Target
from ..._inference.for_numpyro import dense_sites

DENSE_WORK = 2 * 300**3
"""`adapt="dense"` allows a block of 300 dimensions, which holds a site of 256 and some others."""

SMALL_SITE = 8
"""A site of up to this many values adds little to the cost of the dense block."""

MIXING = ("dot_general", "conv_general_dilated", "triangular_solve", "cumsum", "scan", "while")
"""Operations through which the data may see only combinations of a site's entries."""


def dense_target(blueprint: Blueprint) -> Target:
    """The posterior with every site that can join it in the dense block."""
    shapes = {}
    for name in blueprint.methods:
        fn = blueprint.parts.priors[name].fn  # type: ignore[union-attr]
        shapes[name] = (*blueprint.shapes[name][: -fn.event_dim], fn.constraint.size)
    dense_sites(shapes)
    return Target(blueprint, DENSE_WORK)


def usual_target(blueprint: Blueprint) -> Target:
    """That of `lc.fit`, unless its block holds one larger site, whose entries the data see singly.

    The site's own map then follows the posterior as well, at a fraction of the cost.
    """
    target, graph = Target(blueprint), blueprint.graph
    large = [name for name in target.roles.block if math.prod(blueprint.shapes[name]) > SMALL_SITE]
    if len(large) != 1:
        return target
    for step in needed_steps(graph.steps, slots_in(target.roles.likelihood)):
        if large[0] in graph.sources_of(step.invars):
            inner = (x for program in inner_programs(step) for x in all_steps(program))
            if any(x.primitive.name in MIXING for x in (step, *inner)):
                return target
    return Target(blueprint, block_work=0)
