"""Work out parts of a traced program in NumPy, so that nothing need be compiled to see them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from ..types import Numeric
from .flow import (
    PLAIN_CALLS,
    Call,
    Evaluator,
    Flow,
    Node,
    ancestors,
    needed_steps,
    picked,
    sources_of,
)
from .numpy_rules import cast
from .programs import Jaxpr, carried_span, inner_programs

CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call", "checkpoint", "remat", "remat2"}
"""The plain calls, and those that differ from them only under differentiation."""

MOST_TURNS = 5000
"""A `while_loop` is followed no further than this, since at trial values it may never end."""

STEP_WORK = 5000
"""Python's share of a step takes about as long as NumPy's work on this many entries."""

NUMPY_WORK = 5e7
"""Three runs through this many entries take NumPy about half a second, and compiling takes more."""

Store: TypeAlias = Callable[[Node, np.ndarray], np.ndarray]


class HostFlow(Flow):
    """A flow for values alone: all calls are opened, and loops and branches are seen into."""

    def __init__(self, traced: Jaxpr) -> None:
        super().__init__(traced, CALLS)

    def _inputs_needed(self, call: Call) -> list[list[Node]]:
        step, inputs = call.step, call.inputs
        if call.name == "while":
            call.bodies = [HostFlow(step.params[part]) for part in ("cond_jaxpr", "body_jaxpr")]
        elif call.name == "scan":
            call.bodies = [HostFlow(step.params["jaxpr"])]
            bits = (_with_earlier(call, [x], sources_of) for x in call.bodies[0].outputs)
            return [picked(inputs, own) for own in bits]
        elif call.name == "cond":
            call.bodies = [*map(HostFlow, inner_programs(step))]
            alternatives = zip(*(branch.outputs for branch in call.bodies), strict=True)
            return [[inputs[0], *picked(inputs[1:], sources_of(nodes))] for nodes in alternatives]
        return super()._inputs_needed(call)


def _with_earlier(scan: Call, nodes: list[Node], inputs_of: Callable[[list[Node]], int]) -> int:
    """The bits of the inputs of a scan's body that `nodes` need, in this turn or an earlier one."""
    (first, stop), bits = carried_span(scan.step), inputs_of(nodes)
    carried = scan.bodies[0].outputs[: stop - first]
    while (more := bits | inputs_of(picked(carried, bits >> first))) != bits:
        bits = more
    return bits


def _inputs_read(nodes: list[Node]) -> int:
    """The bits of the inputs that it takes to compute `nodes`. An inner loop is run whole."""
    return sources_of(ancestors(nodes))


def numpy_work(steps: Iterable[Call]) -> float:
    """About how many entries NumPy would go through. It is infinite if a step has no rule."""
    return sum(map(_work_of, steps))


def _work_of(call: Call) -> float:
    if call.bodies and call.name != "while" and not call.step.effects:
        inner = sum(numpy_work(needed_steps(body.outputs)) for body in call.bodies)
        turns = call.step.params.get("length", 1)
        return turns * (STEP_WORK + inner) if turns else math.inf
    if call.primitive.rule is None:
        return math.inf
    passes = call.inputs[0].shape[-1] if call.primitive.factorizes else 1
    return STEP_WORK + passes * sum(x.aval.size for x in (*call.inputs, *call.outputs))


def as_declared(node: Node, value: np.ndarray) -> np.ndarray:
    """Cast a value to the dtype that the program gives its node."""
    return cast(value, node.aval.dtype)


class HostRun(Evaluator):
    """One run of a flow in NumPy.

    JAX runs, and so compiles, a step that has no rule in NumPy. Ask for a node that `has_rules` to
    avoid that, and otherwise only under the precision in which the program was traced.

    Args:
        store: casts each value, which lets a program be followed at another precision.
    """

    def __init__(self, known: Mapping[Node, Numeric], store: Store = as_declared) -> None:
        self._store = store
        with np.errstate(all="ignore"):
            super().__init__(known)

    def __call__(self, node: Node) -> Numeric:
        """The value of one node."""
        return self._known[node] if node in self._known else self.values([node])[0]

    def values(self, nodes: Sequence[Node], effects: Sequence[Call] = ()) -> list[Numeric]:
        with np.errstate(all="ignore"):
            return super().values(nodes, effects)

    def _kept(self, node: Node, value: Numeric) -> Numeric:
        return value if node.kind == "V" else self._store(node, np.asarray(value))

    def _results(self, call: Call, given: list[Numeric]) -> list[Numeric]:
        if call.primitive.rule is not None:
            found = call.primitive.rule(call.step.params, call.outputs[0].aval, *given)
            return found if isinstance(found, list) else [found]
        if _work_of(call) > NUMPY_WORK:
            with jax.ensure_compile_time_eval():
                return super()._results(call, given)
        turns = [run.values(body.outputs) for body, run in self.inside(call)]
        if call.name == "cond":
            return turns[0]
        first, stop = carried_span(call.step)
        rows = zip(*(turns[::-1] if call.step.params["reverse"] else turns), strict=True)
        return [*turns[-1][: stop - first], *map(np.stack, [*rows][stop - first :])]

    def inside(
        self, call: Call, wanted: Callable[[Flow], list[Node]] = lambda body: body.outputs
    ) -> Iterator[tuple[Flow, HostRun]]:
        """Each run of a body of `call`. `wanted` gives the nodes of a body that will be read."""
        if call.name == "cond":
            branch = call.bodies[int(np.clip(self(call.inputs[0]), 0, len(call.bodies) - 1))]
            needed = _inputs_read(wanted(branch))
            pairs = picked(zip(branch.inputs, call.inputs[1:], strict=True), needed)
            yield branch, HostRun({inner: self(outer) for inner, outer in pairs}, self._store)
        elif call.name == "scan":
            yield from self._turns_of_scan(call, wanted(call.bodies[0]))
        else:
            yield from self._turns_of_while(call)

    def _turns_of_scan(self, call: Call, wanted: list[Node]) -> Iterator[tuple[Flow, HostRun]]:
        (body,), (first, stop) = call.bodies, carried_span(call.step)
        needed = picked(range(len(call.inputs)), _with_earlier(call, wanted, _inputs_read))
        whole = {i: self(call.inputs[i]) for i in needed}
        turns = range(call.step.params["length"])
        for turn in reversed(turns) if call.step.params["reverse"] else turns:
            given = {body.inputs[i]: x if i < stop else x[turn] for i, x in whole.items()}
            run = HostRun(given, self._store)
            yield body, run
            whole |= {i: run(body.outputs[i - first]) for i in needed if first <= i < stop}

    def _turns_of_while(self, call: Call) -> Iterator[tuple[Flow, HostRun]]:
        (test, body), given = call.bodies, self.values(call.inputs)
        first = call.step.params["cond_nconsts"]
        stop = first + call.step.params["body_nconsts"]
        carried = given[stop:]

        def run_of(flow: Flow, constants: list[Numeric]) -> HostRun:
            return HostRun(dict(zip(flow.inputs, constants + carried, strict=True)), self._store)

        for _ in range(MOST_TURNS):
            if not run_of(test, given[:first])(test.outputs[0]).any():
                return
            run = run_of(body, given[first:stop])
            yield body, run
            carried = run.values(body.outputs)
