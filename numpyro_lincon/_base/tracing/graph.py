"""A traced function whose outputs can be computed one at a time, each from what it needs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import is_concrete
from ..types import Numeric, PyTree
from .flow import Call, Evaluator, Flow, Node, ancestors, needed_steps, picked, sources_of
from .primitives import with_inner_steps
from .programs import Jaxpr


@dataclass(frozen=True, eq=False)
class Slot:
    """Stands for an array that the traced function computes."""

    variable: Node

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)


def slots_in(tree: PyTree) -> list[Node]:
    """The nodes that the slots in `tree` stand for."""
    return [x.variable for x in jax.tree.leaves(tree) if isinstance(x, Slot)]


class TracedFunction:
    """The trace of a function of a dict of arrays.

    Attributes:
        outputs: what it returned, with a `Slot` for each traced array. Known values stay.
        inputs: the node of each entry of the dict.
    """

    def __init__(self, function: Callable[[Any], PyTree], examples: Mapping[Any, Any]) -> None:
        traced, with_slots = _trace(function, examples)
        self.flow = Flow(traced)
        _settle_constants(self.flow)
        self.inputs = dict(zip(examples, self.flow.inputs, strict=True))
        self.outputs = with_slots(self.flow.outputs)

    def derive(self, function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
        """Add to the graph a function of trees with slots, and return its result with slots."""
        leaves, structure = jax.tree.flatten(trees)
        examples = {i: x.variable.aval for i, x in enumerate(leaves) if isinstance(x, Slot)}

        def filled(arrays: dict[int, Numeric]) -> PyTree:
            return function(
                *jax.tree.unflatten(structure, (dict(enumerate(leaves)) | arrays).values())
            )

        traced, with_slots = _trace(filled, examples)
        return with_slots(self.flow.add(traced, slots_in(trees)))

    def largest_size(self, tree: PyTree) -> int:
        """The number of entries in the largest array that it takes to compute `tree`."""
        steps = (x for call in needed_steps(slots_in(tree)) for x, _ in with_inner_steps(call.step))
        made = [*self.flow.inputs, *(x for step in steps for x in step.outvars)]
        return max([1, *(getattr(x.aval, "size", 0) for x in made)])

    def sources(self, tree: PyTree) -> frozenset[Any]:
        """The inputs that the slots in `tree` depend on."""
        return frozenset(picked(self.inputs, sources_of(slots_in(tree))))


def _trace(
    function: Callable[[Any], PyTree], examples: Mapping[Any, Any]
) -> tuple[Jaxpr, Callable[[list[Node]], PyTree]]:
    """The program of a function of a dict, and the way from its output nodes to what it returns."""
    returned: list[Any] = []

    def flat(*arrays: Numeric) -> list[Numeric]:
        returned.extend(jax.tree.flatten(function(dict(zip(examples, arrays, strict=True)))))
        return [x for x in returned[0] if not is_concrete(x)]

    def with_slots(nodes: list[Node]) -> PyTree:
        results = (x.constant if _is_number(x) else Slot(x) for x in nodes)
        leaves = [x if is_concrete(x) else next(results) for x in returned[0]]
        return jax.tree.unflatten(returned[1], leaves)

    return jax.make_jaxpr(flat)(*examples.values()), with_slots


def _is_number(node: Node) -> bool:
    return node.name == "constant" and not node.shape and is_concrete(node.constant)


def _settle_constants(flow: Flow) -> None:
    """Compute now, and once, each constant that two programs might compute very differently.

    A fit measures its model in NumPy or in one compiled program, samples it in another, and reports
    it in a third. They must agree on a basis of eigenvectors, and on the bin of a value at an edge.
    """
    rounded: set[Node] = set()
    unknown: set[Node] = set()
    fragile: list[Node] = []
    for call in needed_steps(flow.outputs):
        given = call.inputs
        is_traced = not is_concrete([x.constant for x in given]) or not unknown.isdisjoint(given)
        if is_traced or sources_of(given) or call.step.effects:
            unknown.update(call.outputs)
        elif _is_fragile(call, has_rounding=not rounded.isdisjoint(given)):
            fragile += [x for x in call.outputs if x.kind != "V"]
        elif not (call.primitive.is_exact and rounded.isdisjoint(given)):
            rounded.update(x for x in call.outputs if x.kind == "f")
    if not fragile:
        return
    data = [x for x in ancestors(fragile) if x.name == "constant" and x.shape]
    compute = jax.jit(
        lambda *values: Evaluator(dict(zip(data, values, strict=True))).values(fragile)
    )
    with jax.core.eval_context():
        found = jax.device_get(compute(*(x.constant for x in data)))
    for node, value in zip(fragile, found, strict=True):
        node.name, node.call, node.constant, node.has_rules = "constant", None, value, True


def _is_fragile(call: Call, has_rounding: bool) -> bool:
    """Whether rounding can change a step's result by more than rounding. In a loop it may arise."""
    steps = with_inner_steps(call.step)
    for step, known in steps:
        is_cast = step.primitive.name == "convert_element_type"
        jumps = known.jumps or (is_cast and jnp.issubdtype(step.params["new_dtype"], jnp.integer))
        takes_floats = jumps and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)
        if known.is_ambiguous or (takes_floats and (has_rounding or len(steps) > 1)):
            return True
    return False


class Evaluation(Evaluator):
    """One run of a `TracedFunction`, whose inputs go by name and whose outputs are trees.

    Args:
        bypassed: for the result of each product that is to be left out, the operand to pass on.
    """

    def __init__(
        self,
        graph: TracedFunction,
        inputs: Mapping[Any, Numeric],
        bypassed: Mapping[Node, Node] | None = None,
    ) -> None:
        def bypass(call: Call, given: list[Numeric]) -> Numeric:
            if not bypassed or call.name != "mul" or (result := call.outputs[0]) not in bypassed:
                return None
            return jnp.broadcast_to(given[call.inputs.index(bypassed[result])], result.shape)

        super().__init__({}, bypass)
        self._graph = graph
        self.give(inputs)

    def give(self, inputs: Mapping[Any, Numeric]) -> None:
        """Add inputs. A `Slot` as a key sets that intermediate value."""
        for key, value in inputs.items():
            self._known[key.variable if isinstance(key, Slot) else self._graph.inputs[key]] = value

    def input(self, key: Hashable) -> Numeric:
        return self._known[self._graph.inputs[key]]

    def given(self, inputs: Mapping[Any, Numeric]) -> Evaluation:
        """A separate run that starts from what this one knows."""
        branch = copy.copy(self)
        branch._known = dict(self._known)
        branch.give(inputs)
        return branch

    def __call__(self, tree: PyTree, with_effects: bool = False) -> PyTree:
        """`tree` with its slots filled. `with_effects` also runs steps such as debug prints."""
        found = iter(self.values(slots_in(tree), self._graph.flow.effects if with_effects else ()))
        return jax.tree.map(lambda x: next(found) if isinstance(x, Slot) else x, tree)
