"""Work out parts of a traced program in NumPy, so that nothing need be compiled to see them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..types import Numeric, Shape
from .numpy_rules import RULES, Parameters
from .programs import Jaxpr, carried_span, inner_programs, is_literal

PLAIN_CALLS = frozenset({"jit", "pjit", "closed_call"})
"""Steps that do nothing but call a program."""

CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call", "checkpoint", "remat", "remat2"}
"""Those, and the calls that differ from them only under differentiation."""

MOST_TURNS = 5000
"""A `while_loop` is followed no further than this, since at trial values it may never end."""


@dataclass(eq=False)
class Node:
    """One array in a program.

    Attributes:
        name: the operation that makes it, or "constant" or "input".
        sources: bit i is set if it depends on the program's input i.
        has_rules: whether NumPy alone can compute it from the constants and inputs.
        call: the step that makes it, whose result number `position` it is.
    """

    name: str
    aval: Any
    sources: int = 0
    has_rules: bool = True
    call: Call | None = None
    position: int = 0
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
    def parameters(self) -> Parameters:
        return self.call.step.params if self.call else {}


@dataclass(eq=False)
class Call:
    """One step of a program, on given nodes."""

    step: Any
    program: Jaxpr
    inputs: list[Node]
    outputs: list[Node] = field(default_factory=list)

    @cached_property
    def bodies(self) -> list[Flow]:
        """A scan's body, the branches of a `cond`, or the test and the body of a `while_loop`."""
        step = self.step
        if step.primitive.name == "while":
            return [Flow(step.params["cond_jaxpr"]), Flow(step.params["body_jaxpr"])]
        is_followed = step.primitive.name in ("scan", "cond")
        return [Flow(inner) for inner in inner_programs(step)] if is_followed else []

    def apply(self, values: Sequence[Numeric]) -> list[Numeric]:
        """The step's results, by JAX."""
        given = {x: v for x, v in zip(self.step.invars, values, strict=True) if not is_literal(x)}
        part = self.program.replace(
            constvars=[], invars=list(given), outvars=self.step.outvars, eqns=[self.step]
        )
        return jax.core.eval_jaxpr(part, [], *given.values())


class Flow:
    """A traced program with its constants, as a graph in which the `inlined` calls are opened.

    Attributes:
        calls: all the steps, in order.
    """

    def __init__(self, traced: Jaxpr, inlined: Collection[str] = CALLS) -> None:
        self._inlined = inlined
        self.calls: list[Call] = []
        variables = _bare(traced).invars
        self.inputs = [
            Node("input", x.aval, sources=1 << i, position=i) for i, x in enumerate(variables)
        ]
        self.outputs = self._open(traced, self.inputs)

    def run(
        self, inputs: Sequence[Numeric], instead: Callable[[Call, list[Numeric]], Numeric]
    ) -> list[Numeric]:
        """The outputs, by JAX. `instead` gives a step's one result, or None to leave it be."""
        values = dict(zip(self.inputs, inputs, strict=True))

        def read(node: Node) -> Numeric:
            return node.constant if node.name == "constant" else values[node]

        for call in self.calls:
            given = [*map(read, call.inputs)]
            result = instead(call, given)
            results = call.apply(given) if result is None else [result]
            values.update(zip(call.outputs, results, strict=True))
        return [*map(read, self.outputs)]

    def _open(self, traced: Jaxpr, inputs: list[Node]) -> list[Node]:
        program = _bare(traced)
        nodes = dict(zip(program.invars, inputs, strict=True))
        for x, value in zip(program.constvars, getattr(traced, "consts", ()), strict=True):
            is_known = not isinstance(value, jax.core.Tracer)
            nodes[x] = Node("constant", x.aval, has_rules=is_known, constant=value)

        def read(x: Any) -> Node:
            return Node("constant", x.aval, constant=x.val) if is_literal(x) else nodes[x]

        for step in program.eqns:
            given = [read(x) for x in step.invars]
            if step.primitive.name in self._inlined:
                results = self._open(inner_programs(step)[0], given)
            else:
                results = self._add(Call(step, program, given))
            nodes.update(zip(step.outvars, results, strict=True))
        return [read(x) for x in program.outvars]

    def _add(self, call: Call) -> list[Node]:
        self.calls.append(call)
        name, variables = call.step.primitive.name, call.step.outvars
        has_rules = name in RULES and len(variables) == 1 and all(x.has_rules for x in call.inputs)
        for position, (x, needed) in enumerate(zip(variables, _inputs_needed(call), strict=True)):
            node = Node(name, x.aval, _sources(needed), has_rules, call, position)
            node.has_rules &= node.kind in "biuf" and all(x.kind in "biuf" for x in call.inputs)
            call.outputs.append(node)
        return call.outputs


def _bare(traced: Any) -> Any:
    """A program without its constants."""
    return getattr(traced, "jaxpr", traced)


def _sources(nodes: Iterable[Node]) -> int:
    return reduce(or_, (node.sources for node in nodes), 0)


def _picked(items: Sequence[Any], bits: int) -> list[Any]:
    return [item for i, item in enumerate(items) if bits >> i & 1]


class _Loop(NamedTuple):
    """Where the carried values lie among the inputs of a loop's body."""

    first: int
    stop: int

    def closure(self, body: Flow, bits: int) -> int:
        """The inputs in `bits`, and all that they depend on through earlier turns."""
        carried = body.outputs[: self.stop - self.first]
        while (more := bits | _sources(_picked(carried, bits >> self.first))) != bits:
            bits = more
        return bits


def _inputs_needed(call: Call) -> list[list[Node]]:
    """For each result of a step, the inputs that it depends on."""
    name, inputs = call.step.primitive.name, call.inputs
    if name == "scan":
        (body,), loop = call.bodies, _Loop(*carried_span(call.step))
        return [_picked(inputs, loop.closure(body, x.sources)) for x in body.outputs]
    if name == "cond":
        alternatives = zip(*(branch.outputs for branch in call.bodies), strict=True)
        return [[inputs[0], *_picked(inputs[1:], _sources(nodes))] for nodes in alternatives]
    return [inputs] * len(call.step.outvars)


def ancestors(nodes: Iterable[Node], known: Collection[Node] = ()) -> list[Node]:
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


def as_declared(node: Node, value: np.ndarray) -> np.ndarray:
    return value.astype(node.aval.dtype, copy=False)


class HostRun:
    """The values of a program's nodes, each worked out when it is first asked for.

    JAX runs, and so compiles, a step that has no rule in NumPy. Ask for a node that `has_rules` to
    avoid that, and otherwise only under the precision in which the program was traced.

    Args:
        inputs: gives the value of an input from its position.
        store: casts each value, which lets a program be followed at another precision.
    """

    def __init__(
        self,
        inputs: Callable[[int], Numeric],
        store: Callable[[Node, np.ndarray], np.ndarray] = as_declared,
    ) -> None:
        self._inputs, self._store = inputs, store
        self._values: dict[Node, Numeric] = {}

    def __call__(self, wanted: Node) -> Numeric:
        if wanted not in self._values:
            with np.errstate(all="ignore"):
                for node in ancestors([wanted], self._values):
                    self._compute(node)
        return self._values[wanted]

    def _compute(self, node: Node) -> None:
        if node in self._values:
            return
        values = [self._values[x] for x in node.inputs]
        if node.call is None:
            self._keep(node, self._inputs(node.position) if node.name == "input" else node.constant)
        elif node.name in RULES and all(x.kind in "biuf" for x in [node, *node.inputs]):
            self._keep(node, RULES[node.name](node.parameters, node.shape, *values))
        else:
            with jax.ensure_compile_time_eval():
                results = node.call.apply(values)
            for output, result in zip(node.call.outputs, results, strict=True):
                self._keep(output, result)

    def _keep(self, node: Node, value: Numeric) -> None:
        is_key = jnp.issubdtype(node.aval.dtype, jax.dtypes.prng_key)
        self._values[node] = value if is_key else self._store(node, np.asarray(value))

    def inside(self, call: Call, wanted: Callable[[Flow], int]) -> Iterator[tuple[Flow, HostRun]]:
        """Each run of a body of `call`. `wanted` gives the bits of the inputs that will be read."""
        name = call.step.primitive.name
        if name == "cond":
            branch = call.bodies[int(np.clip(self(call.inputs[0]), 0, len(call.bodies) - 1))]
            yield branch, HostRun(lambda i: self(call.inputs[i + 1]), self._store)
        elif name == "scan":
            yield from self._turns_of_scan(call, wanted)
        elif name == "while":
            yield from self._turns_of_while(call)

    def _turns_of_scan(
        self, call: Call, wanted: Callable[[Flow], int]
    ) -> Iterator[tuple[Flow, HostRun]]:
        (body,), loop = call.bodies, _Loop(*carried_span(call.step))
        needed = _picked(range(len(call.inputs)), loop.closure(body, wanted(body)))
        whole = {i: self(call.inputs[i]) for i in needed}
        turns = range(call.step.params["length"])
        for turn in reversed(turns) if call.step.params["reverse"] else turns:
            given = {i: x if i < loop.stop else x[turn] for i, x in whole.items()}
            values = HostRun(given.__getitem__, self._store)
            yield body, values
            for i in needed:
                if loop.first <= i < loop.stop:
                    whole[i] = values(body.outputs[i - loop.first])

    def _turns_of_while(self, call: Call) -> Iterator[tuple[Flow, HostRun]]:
        (test, body), given = call.bodies, [self(x) for x in call.inputs]
        first = call.step.params["cond_nconsts"]
        stop = first + call.step.params["body_nconsts"]
        carried = given[stop:]
        for _ in range(MOST_TURNS):
            values = HostRun([*given[:first], *carried].__getitem__, self._store)
            if not values(test.outputs[0]).any():
                return
            values = HostRun([*given[first:stop], *carried].__getitem__, self._store)
            yield body, values
            carried = [values(x) for x in body.outputs]
