"""Prove from a traced program how its outputs depend on its inputs.

Every proof errs on one side: an operation that is not linear by the table counts as nonlinear.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..types import Numeric, PyTree
from .flow import Call, Node, ancestors, needed_steps, sources_of
from .graph import Slot, TracedFunction, slots_in
from .host import HostRun


class Kind(IntEnum):
    """How a value depends on some chosen inputs. The kinds are ordered from simple to general."""

    CONSTANT = 0
    FREE = 1  # It depends on other inputs alone.
    FIXED = 2  # It is affine, and depends on no other input.
    FIXED_SLOPES = 3  # It is affine, and only its offset depends on other inputs.
    AFFINE = 4
    NONLINEAR = 5


_SAME_ENTRIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}

_POWERS: dict[str, tuple[float, ...]] = {
    "mul": (1, 1),
    "div": (1, -1),
    "sqrt": (0.5,),
    "rsqrt": (-0.5,),
}
_POWERS |= dict.fromkeys(_SAME_ENTRIES, (1,))
"""The operations that multiply powers of their operands."""


def _kind_after(call: Call, kinds: list[Kind]) -> Kind:
    # A step with effects may give another result each time.
    worst = max([Kind.FREE if call.step.effects else Kind.CONSTANT, *kinds])
    if worst <= Kind.FREE:
        return worst
    linear = [kinds.index(worst)] if call.primitive.is_product else []
    linear += call.primitive.linear_operands(len(kinds))
    slopes = max((k for i, k in enumerate(kinds) if i not in linear), default=Kind.CONSTANT)
    if slopes > Kind.FREE or call.outputs[0].aval.dtype not in (np.float32, np.float64):
        return Kind.NONLINEAR
    if slopes == Kind.FREE:
        return max(worst, Kind.AFFINE)
    return max(worst, Kind.FIXED_SLOPES) if Kind.FREE in kinds else worst


class Dependence:
    """How each value in a graph depends on the `chosen` inputs. See `Evaluation` for the rest."""

    def __init__(
        self, graph: TracedFunction, chosen: Collection[Any], bypassed: dict[Any, Any] | None = None
    ) -> None:
        self._graph, self._chosen = graph, frozenset(chosen)
        self._kinds = kinds = defaultdict[Node, Kind](lambda: Kind.CONSTANT)
        kinds |= {x: Kind.FIXED if key in chosen else Kind.FREE for key, x in graph.inputs.items()}
        for call in graph.flow.calls:
            kind = _kind_after(call, [kinds[x] for x in call.inputs])
            for x in call.outputs:
                kinds[x] = kinds[bypassed[x]] if bypassed and x in bypassed else kind

    def __call__(self, tree: PyTree) -> Kind:
        return max((self._kinds[x] for x in slots_in(tree)), default=Kind.CONSTANT)

    def multipliers(self, tree: PyTree) -> set[Any]:
        """The chosen inputs that scale others through a curve, as `a` does in exp(a) * z."""
        graph, found = self._graph, set[Any]()
        for call in needed_steps(slots_in(tree)):
            if call.name == "mul":
                straight, curved = sorted(map(Slot, call.inputs), key=self)
                if Kind.FREE < self(straight) < self(curved) == Kind.NONLINEAR:
                    found |= graph.sources(curved) - graph.sources(straight)
        return found & self._chosen


class Gain(NamedTuple):
    """The `factors` that multiply an input on its only way to some outputs.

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
    users = defaultdict[Node, list[Call | None]](list, {x: [None] for x in slots_in(tree)})
    for call in needed_steps(slots_in(tree)):
        for x in call.inputs:
            users[x].append(call)
    of_chosen = sources_of(graph.inputs[key] for key in chosen)

    def follow(key: Any) -> Gain:
        x, gain, is_in_place = graph.inputs[key], Gain(factors=[], bypassed={}), key in by_entry
        while len(users[x]) == 1 and (call := users[x][0]) and len(call.outputs) == 1:
            result, others = call.outputs[0], [other for other in call.inputs if other is not x]
            sources = sources_of(others)
            is_in_place &= call.name == "mul" and result.shape == x.shape
            if not _is_proportional(call, x):
                break
            if sources:
                factor = others[0] if is_in_place else one_number(others[0])
                if call.name != "mul" or sources & of_chosen or factor is None:
                    break
                gain.factors.append(Slot(factor))
                gain.bypassed[result] = x
            x = result
        return gain

    return {key: follow(key) for key in chosen}


def _is_proportional(call: Call, operand: Node) -> bool:
    """Whether a step scales with this operand, if its others are held."""
    linear = [call.inputs[i] for i in call.primitive.linear_operands(len(call.inputs))]
    is_linear = call.primitive.is_product or linear == [operand]
    filling = call.step.params.get("fill_value")
    has_offset = filling is not None and filling != 0 and not np.isnan(filling)
    return is_linear and not has_offset and call.outputs[0].aval.dtype == operand.aval.dtype


def one_number(x: Node) -> Node | None:
    """The node of one entry that `x` repeats, or None."""
    while math.prod(x.shape) != 1:
        if x.name not in _SAME_ENTRIES or not _keeps_dtype(x):
            return None
        x = x.inputs[0]
    return x


def _keeps_dtype(x: Node) -> bool:
    """Whether a known operation makes `x` from its own dtype. A cast may change the values."""
    return x.primitive.rule is not None and x.inputs[0].aval.dtype == x.aval.dtype


class Multiple(NamedTuple):
    """An array that is one varying number times positive constants, as sigma * sqrt(w) is.

    Attributes:
        factors: the numbers that the varying one is made from, and any nested multiples, each with
            its power. A root is taken of a whole product, since its factors may be negative.
    """

    factors: list[tuple[Any, float]]

    @property
    def value(self) -> Numeric:
        """The varying number, once the slots have been filled in."""
        return math.prod(
            (x.value if isinstance(x, Multiple) else x.reshape(())) ** power
            for x, power in self.factors
        )

    def ones(self) -> dict[Slot, np.ndarray]:
        """The values to give a run, for the array to be its constants."""
        slots = map(Slot, slots_in(self))
        return {x: np.ones(x.shape, x.variable.aval.dtype) for x in slots}


def as_multiple(value: Any) -> Multiple | None:
    """An output of a `TracedFunction` as a `Multiple`, or None if it is not provably one."""

    def part(x: Node) -> Slot | Multiple | None:
        if not x.sources:
            return Multiple([])
        if math.prod(x.shape) == 1:
            return Slot(x)
        if x.name not in _POWERS or not _keeps_dtype(x):
            return None
        parts = [found for y in x.inputs if (found := part(y)) is not None]
        is_whole = len(parts) == len(x.inputs)
        return Multiple([*zip(parts, _POWERS[x.name], strict=True)]) if is_whole else None

    if not isinstance(value, Slot):
        return Multiple([])
    if (found := part(value.variable)) is None:
        return None
    multiple = Multiple([(found, 1)])
    ones = {x.variable: one for x, one in multiple.ones().items()}
    is_cheap = all(x.has_rules or x.primitive.rule for x in ancestors([value.variable], ones))
    return None if is_cheap and not (HostRun(ones)(value.variable) > 0).all() else multiple
