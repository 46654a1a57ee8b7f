"""Prove from a traced program how its outputs depend on its inputs.

Every proof errs on one side: an operation that is not listed here counts as nonlinear.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..types import PyTree
from .graph import Slot, TracedFunction, slots_in
from .programs import inner_programs, is_literal, needed_steps, variables


class Kind(IntEnum):
    """How a value depends on some chosen inputs. The kinds are ordered from simple to general."""

    CONSTANT = 0
    FREE = 1  # It depends on other inputs alone.
    FIXED = 2  # It is affine, and depends on no other input.
    FIXED_SLOPES = 3  # It is affine, and only its offset depends on other inputs.
    AFFINE = 4
    NONLINEAR = 5


_SAME_ENTRIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_LINEAR = _SAME_ENTRIES | {"concatenate", "cumsum", "neg", "reduce_sum", "rev", "slice", "split"}
_LINEAR |= {"stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "add_any", "pad", "sub"}
_PRODUCTS = {"dot_general", "mul"}

_LINEAR_OPERANDS = {
    "div": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    **dict.fromkeys(_LINEAR | _SUMS, slice(None)),
}
"""The operands in which a step is linear. Its other operands decide the slopes."""


def _kind_after(step: Any, kinds: list[Kind]) -> Kind:
    name, worst = step.primitive.name, max(kinds, default=Kind.CONSTANT)
    if worst <= Kind.FREE:
        return worst
    linear = [kinds.index(worst)] if name in _PRODUCTS else []
    linear += range(len(kinds))[_LINEAR_OPERANDS.get(name, slice(0))]
    slopes = max((k for i, k in enumerate(kinds) if i not in linear), default=Kind.CONSTANT)
    if slopes > Kind.FREE or any(
        x.aval.dtype not in (np.float32, np.float64) for x in step.outvars
    ):
        return Kind.NONLINEAR
    if slopes == Kind.FREE:
        return max(worst, Kind.AFFINE)
    return max(worst, Kind.FIXED_SLOPES) if Kind.FREE in kinds else worst


def _propagate(steps: list[Any], kinds: dict[Any, Kind], bypassed: dict[Any, Any]) -> None:
    def kind(x: Any) -> Kind:
        return Kind.CONSTANT if is_literal(x) else kinds.get(x, Kind.CONSTANT)

    for step in steps:
        operands = [kind(x) for x in step.invars]
        if step.primitive.name == "jit" and max(operands, default=0) > Kind.FREE:
            (called,) = inner_programs(step)
            inner: Any = getattr(called, "jaxpr", called)
            kinds.update(zip(inner.invars, operands, strict=True))
            _propagate(inner.eqns, kinds, {})
            kinds.update(zip(step.outvars, [kind(x) for x in inner.outvars], strict=True))
        elif step.outvars and step.outvars[0] in bypassed:
            kinds[step.outvars[0]] = kind(bypassed[step.outvars[0]])
        else:
            kinds.update(dict.fromkeys(step.outvars, _kind_after(step, operands)))


class Dependence:
    """How each value in a graph depends on the `chosen` inputs. See `Evaluation` for the rest."""

    def __init__(
        self, graph: TracedFunction, chosen: Collection[Any], bypassed: dict[Any, Any] | None = None
    ) -> None:
        self._graph, self._chosen = graph, frozenset(chosen)
        self._kinds = {
            x: Kind.FIXED if key in chosen else Kind.FREE for key, x in graph.inputs.items()
        }
        _propagate(graph.steps, self._kinds, bypassed or {})

    def __call__(self, tree: PyTree) -> Kind:
        kinds = (self._kinds.get(x, Kind.CONSTANT) for x in slots_in(tree))
        return max(kinds, default=Kind.CONSTANT)

    def multipliers(self, tree: PyTree) -> set[Any]:
        """The chosen inputs that scale others through a curve, as `a` does in exp(a) * z."""
        graph, found = self._graph, set[Any]()
        for step in needed_steps(graph.steps, slots_in(tree)):
            if step.primitive.name == "mul" and len(variables(step.invars)) == 2:
                straight, curved = sorted(map(Slot, step.invars), key=self)
                if Kind.FREE < self(straight) < self(curved) == Kind.NONLINEAR:
                    found |= graph.sources(curved) - graph.sources(straight)
        return found & self._chosen


class Gain(NamedTuple):
    """An input reaches some outputs only after it is multiplied by all of `factors`.

    With the products in `bypassed` left out, the same outputs follow from the multiplied input.
    """

    factors: list[Slot]
    bypassed: dict[Any, Any]


def find_gains(
    graph: TracedFunction, tree: PyTree, chosen: Collection[Any], by_entry: Collection[Any]
) -> dict[Any, Gain]:
    """The gain of each chosen input on its way to `tree`, as `tau` is that of `z` in tau * z[i].

    A factor depends on other inputs alone. It is one number, or for the inputs in `by_entry` it may
    have one for each entry.
    """
    users = defaultdict[Any, list[Any]](list, {x: [None] for x in slots_in(tree)})
    for step in needed_steps(graph.steps, slots_in(tree)):
        for x in step.invars:
            if not is_literal(x):
                users[x].append(step)

    def follow(key: Any) -> Gain:
        x, gain, is_in_place = graph.inputs[key], Gain([], {}), key in by_entry
        while len(users[x]) == 1 and (step := users[x][0]) and len(step.outvars) == 1:
            name, result = step.primitive.name, step.outvars[0]
            others = [operand for operand in step.invars if operand is not x]
            sources = graph.sources_of(others)
            is_in_place &= name == "mul" and result.aval.shape == x.aval.shape
            if name == "mul" and sources and sources.isdisjoint(chosen):
                factor = others[0] if is_in_place else _one_number(graph, others[0])
                if factor is None:
                    break
                gain.factors.append(Slot(factor))
                gain.bypassed[result] = x
            elif sources or not _is_proportional(step, x):
                break
            x = result
        return gain

    return {key: follow(key) for key in chosen}


def _is_proportional(step: Any, operand: Any) -> bool:
    """Whether a step, whose other operands are constant, scales with this one."""
    name = step.primitive.name
    if name in ("div", "dynamic_slice", "gather"):
        return step.invars[0] is operand
    is_linear = name in _PRODUCTS or (name in _LINEAR and len(step.invars) == 1)
    return is_linear and step.outvars[0].aval.dtype == operand.aval.dtype


def _one_number(graph: TracedFunction, x: Any) -> Any:
    """The variable of one entry that `x` repeats, or None."""
    while math.prod(x.aval.shape) != 1:
        step = graph.producers.get(x)
        if step is None or step.primitive.name not in _SAME_ENTRIES:
            return None
        x = step.invars[0]
    return x


def scalar_factors(graph: TracedFunction, value: Any) -> list[tuple[Slot, float]] | None:
    """Numbers and their powers, whose product times a constant array is `value`, or None."""

    def factors(x: Any, power: float) -> list[tuple[Slot, float]] | None:
        if not graph.sources_of([x]):
            return []
        if math.prod(x.aval.shape) == 1:
            return [(Slot(x), power)]
        step = graph.producers.get(x)
        name = step.primitive.name if step and step.invars[0].aval.dtype == x.aval.dtype else ""
        powers = {"mul": (1, 1), "div": (1, -1), "sqrt": (0.5,), "rsqrt": (-0.5,)}
        powers |= dict.fromkeys(_SAME_ENTRIES, (1,))
        if step is None or name not in powers:
            return None
        parts = [factors(y, power * p) for y, p in zip(step.invars, powers[name], strict=False)]
        return None if None in parts else [pair for part in parts for pair in part or ()]

    return factors(value.variable, 1) if isinstance(value, Slot) else []
