"""A traced program as a graph of arrays, and the one evaluator that runs parts of it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import attrgetter, or_
from typing import Any, TypeAlias

import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal

from ..jax_private import apply_step, without_refs
from ..types import Numeric, Shape
from .primitives import Primitive, primitive_of
from .programs import Jaxpr, bare, inner_programs

PLAIN_CALLS = frozenset({"jit", "closed_call"})
"""Steps that do nothing but call a program."""


@dataclass(eq=False)
class Node:
    """One array in a program.

    Attributes:
        name: the operation that makes it, or "constant" or "input".
        sources: bit i is set if it depends on the program's input i.
        has_rules: whether NumPy alone can compute it cheaply from the constants and inputs.
        call: the step that makes it.
    """

    name: str
    aval: Any
    sources: int = 0
    has_rules: bool = True
    call: Call | None = field(default=None, repr=False)
    constant: Numeric = None

    @property
    def shape(self) -> Shape:
        return self.aval.shape

    @property
    def kind(self) -> str:
        """NumPy's letter for its kind of dtype, or "V" for any other, such as that of a key."""
        dtype = getattr(self.aval, "dtype", None)
        return dtype.kind if isinstance(dtype, np.dtype) else "V"

    @property
    def inputs(self) -> list[Node]:
        return self.call.inputs if self.call else []

    @property
    def parameters(self) -> dict[str, Any]:
        return self.call.step.params if self.call else {}

    @property
    def primitive(self) -> Primitive:
        """What is known of the operation that makes it."""
        return self.call.primitive if self.call else Primitive()

    @property
    def is_linear(self) -> bool:
        """Whether its step is linear, with constant slopes, in the operands that vary."""
        varying = {i for i, x in enumerate(self.inputs) if x.sources}
        if self.primitive.is_product:
            return len(varying) == 1
        return bool(varying) and varying <= {*self.primitive.linear_operands(len(self.inputs))}

    def applied_to(self, *values: np.ndarray, **changes: Any) -> np.ndarray:
        """Apply the NumPy rule of its operation to other values, with any parameters changed."""
        assert self.primitive.rule is not None
        return self.primitive.rule(self.parameters | changes, self.aval, *values)


@dataclass(eq=False)
class Call:
    """One step of a program, on given nodes.

    Attributes:
        number: its place in the order of the steps.
        bodies: in a `HostFlow`, a scan's body, the branches of a `cond`, or the test and the body
            of a `while_loop`.
    """

    step: Any
    name: str
    primitive: Primitive
    number: int
    inputs: list[Node]
    outputs: list[Node] = field(default_factory=list)
    bodies: list[Flow] = field(default_factory=list)


class Flow:
    """A traced program as a graph, in which the calls that are named in `opened` are inlined.

    Attributes:
        calls: all the steps, in order.
    """

    def __init__(self, traced: Jaxpr, opened: Collection[str] = PLAIN_CALLS) -> None:
        self._opened = opened
        self.calls: list[Call] = []
        variables = bare(traced).invars
        self.inputs = [Node("input", x.aval, sources=1 << i) for i, x in enumerate(variables)]
        self.outputs = self.add(traced, self.inputs)

    @property
    def effects(self) -> list[Call]:
        """The steps that do more than give a result, such as debug prints."""
        return [call for call in self.calls if call.step.effects]

    def add(self, traced: Jaxpr, inputs: list[Node]) -> list[Node]:
        """Add the steps of a program that takes these nodes, and return its results."""
        # A graph of values cannot show that a read depends on an earlier write.
        traced = without_refs(traced)
        program = bare(traced)
        nodes = dict(zip(program.invars, inputs, strict=True))
        for x, value in zip(program.constvars, getattr(traced, "consts", ()), strict=True):
            is_known = not isinstance(value, Tracer)
            nodes[x] = Node("constant", x.aval, has_rules=is_known, constant=value)

        def read(x: Any) -> Node:
            return Node("constant", x.aval, constant=x.val) if isinstance(x, Literal) else nodes[x]

        for step in program.eqns:
            given = [read(x) for x in step.invars]
            if step.primitive.name in self._opened:
                results = self.add(inner_programs(step)[0], given)
            else:
                results = self._add_step(step, given)
            nodes.update(zip(step.outvars, results, strict=True))
        return [read(x) for x in program.outvars]

    def _add_step(self, step: Any, inputs: list[Node]) -> list[Node]:
        name, primitive = step.primitive.name, primitive_of(step)
        call = Call(step, name, primitive, number=len(self.calls), inputs=inputs)
        self.calls.append(call)
        is_cheap = primitive.rule is not None and not primitive.is_costly
        has_rules = is_cheap and all(x.has_rules for x in inputs)
        call.outputs = [
            Node(name, x.aval, sources=sources_of(needed), has_rules=has_rules, call=call)
            for x, needed in zip(step.outvars, self._inputs_needed(call), strict=True)
        ]
        return call.outputs

    def _inputs_needed(self, call: Call) -> list[list[Node]]:
        """For each result of a step, the inputs that it is taken to depend on."""
        return [call.inputs] * len(call.step.outvars)


def sources_of(nodes: Iterable[Node]) -> int:
    """The bits of the inputs that any of `nodes` depends on."""
    return reduce(or_, (node.sources for node in nodes), 0)


def picked(items: Iterable[Any], bits: int) -> list[Any]:
    """The items whose places are set in `bits`."""
    return [item for i, item in enumerate(items) if bits >> i & 1]


def ancestors(nodes: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """`nodes` and all that they are made from, each after its inputs, back as far as `known`."""
    ordered: dict[Node, None] = {}
    waiting = [(node, False) for node in nodes]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            ordered[node] = None
        elif node not in ordered and node not in known:
            waiting += [(node, True), *((x, False) for x in node.inputs)]
    return list(ordered)


def needed_steps(
    nodes: Iterable[Node], known: Container[Node] = (), also: Sequence[Call] = ()
) -> list[Call]:
    """In order, the steps that lead from what is `known` to `nodes` and to the steps in `also`."""
    wanted = [*nodes, *(x for call in also for x in call.inputs)]
    calls = {node.call for node in ancestors(wanted, known) if node.call}
    return sorted(calls.union(also), key=attrgetter("number"))


Replacement: TypeAlias = Callable[[Call, list[Numeric]], Numeric]
"""Gives the one result of a step from the values of its inputs, or None to leave the step be."""


class Evaluator:
    """One run of a flow, by JAX, which computes each step once, when it is first needed.

    Args:
        known: the values of the inputs, and of any other nodes that are not to be computed.
    """

    def __init__(self, known: Mapping[Node, Numeric], instead: Replacement | None = None) -> None:
        self._instead = instead
        self._known = {node: self._kept(node, value) for node, value in known.items()}

    def values(self, nodes: Sequence[Node], effects: Sequence[Call] = ()) -> list[Numeric]:
        """The values of `nodes`. The steps in `effects` are run too."""
        for call in needed_steps(nodes, self._known, effects):
            results = self._results(call, [*map(self._read, call.inputs)])
            for node, value in zip(call.outputs, results, strict=True):
                self._known.setdefault(node, self._kept(node, value))
        return [*map(self._read, nodes)]

    def _read(self, node: Node) -> Numeric:
        if node not in self._known and node.name == "constant":
            self._known[node] = self._kept(node, node.constant)
        return self._known[node]

    def _results(self, call: Call, given: list[Numeric]) -> list[Numeric]:
        result = self._instead(call, given) if self._instead else None
        return apply_step(call.step, given) if result is None else [result]

    def _kept(self, node: Node, value: Numeric) -> Numeric:
        return value


def rewritten(traced: Jaxpr, inputs: Sequence[Numeric], instead: Replacement) -> list[Numeric]:
    """The outputs of a program in which some steps are replaced."""
    flow = Flow(traced)
    run = Evaluator(dict(zip(flow.inputs, inputs, strict=True)), instead)
    return run.values(flow.outputs, flow.effects)
