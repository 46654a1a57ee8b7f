"""Choose the routes on which a model with many rows can be fitted without them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from ..._base.threads import tracing
from ..._base.tracing import MANY_ROWS, Slot
from ..._base.types import PyTree
from ..coordinates import Target, TracedModel, assign_roles
from .normal import NormalRows, normal_rows
from .rows import RowLikelihood, find_predictor
from .stand_in import LikelihoodStandIn, stand_in_for
from .swept import CannotSweep, SweptTarget, can_sweep

LARGER_BLOCK = 48
"""A block of this many dimensions can hold many slopes, or a factor in which a term is nested."""


def quick_targets(
    traced: TracedModel, target_of: Callable[[TracedModel], Target], may_sweep: bool
) -> Iterator[Target]:
    """The targets that the trace allows, from the quickest. A model with few rows has none."""
    graph, parts = traced.graph, traced.parts
    long = [
        name
        for name in traced.sampled
        if name not in traced.order and graph.sources(parts.potentials[name])
        if graph.largest_size(parts.potentials[name]) > MANY_ROWS
    ]
    if not long or traced.discrete or graph.flow.effects:
        return
    read = {name: normal_rows(parts.responses[name]) for name in long if name in parts.responses}
    normal = {name: rows for name, rows in read.items() if rows}
    has_one_response = len(long) == len(normal) == 1
    if may_sweep and has_one_response and (swept := _swept(traced, long[0], normal[long[0]])):
        yield swept
    if summed := _with_sums(traced, normal, [name for name in long if name not in normal]):
        yield target_of(summed)


def _swept(traced: TracedModel, response: str, rows: NormalRows) -> SweptTarget | None:
    """The target of sweeps, with the usual block, which is quicker, or else with a larger one."""
    for roles in (assign_roles(traced), assign_roles(traced, small_term=LARGER_BLOCK)):
        if can_sweep(traced, roles, response):
            with suppress(CannotSweep):
                return SweptTarget(traced, roles, response, rows)
    return None


def _with_sums(
    traced: TracedModel, normal: dict[str, NormalRows], others: list[str]
) -> TracedModel | None:
    """The trace with `normal` responses summed exactly, and with one stand-in for the `others`."""
    parts: PyTree = traced.parts
    remainder = None
    potentials, responses = dict(parts.potentials), dict(parts.responses)
    num_rows = sum(rows.design.size for rows in normal.values())
    for name, rows in normal.items():
        with tracing():
            found = rows.few_rows(traced.graph)
        if found is None:
            return None
        responses[name], potentials[name], potentials[f"{name} surplus"] = found
    if others:
        stand_in = _stand_in(traced, [potentials.pop(name) for name in others])
        if stand_in is None:
            return None
        responses = {name: law for name, law in responses.items() if name not in others}
        with tracing():
            potential, remainder = stand_in.potentials()
        potentials |= dict.fromkeys(others, 0.0) | {others[0]: potential}
        num_rows += len(stand_in.centre)
    summed = copy.copy(traced)
    summed.parts = parts._replace(potentials=potentials, responses=responses, remainder=remainder)
    summed.num_observations = num_rows
    return summed


def _stand_in(traced: TracedModel, potentials: list[Slot]) -> LikelihoodStandIn | None:
    """One stand-in for the sum of these potentials."""
    total = traced.graph.derive(lambda *each: sum(each), *potentials)
    found = find_predictor(traced, total)
    likelihood = found and RowLikelihood(traced, total, *found)
    if not likelihood or not likelihood.design.is_tall:
        return None
    with ThreadPoolExecutor(2) as pool:
        likelihood.compile(pool)
    return stand_in_for(likelihood)
