"""A traced function whose outputs can be computed one at a time, each from what it needs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import is_concrete
from ..types import Numeric, PyTree
from .programs import all_steps, is_literal, needed_steps, run_steps, variables


@dataclass(frozen=True, eq=False)
class Slot:
    """Stands for an array that the traced function computes."""

    variable: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.aval.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)


def slots_in(tree: PyTree) -> list[Any]:
    """The variables of the program that the slots in `tree` stand for."""
    return [x.variable for x in jax.tree.leaves(tree) if isinstance(x, Slot)]


class TracedFunction:
    """The trace of a function of a dict of arrays.

    Attributes:
        outputs: what it returned, with a `Slot` for each traced array. Known values stay.
        inputs: the variable of each entry of the dict.
        steps: its operations, in order.
        producers: the step that makes each variable.
    """

    def __init__(self, function: Callable[[Any], PyTree], examples: Mapping[Any, Any]) -> None:
        returned: list[Any] = []

        def flat(*arrays: Numeric) -> list[Numeric]:
            returned.extend(jax.tree.flatten(function(dict(zip(examples, arrays, strict=True)))))
            return [x for x in returned[0] if not is_concrete(x)]

        traced = jax.make_jaxpr(flat)(*examples.values())
        self.program, self.steps = traced.jaxpr, traced.jaxpr.eqns
        self.constants = dict(zip(self.program.constvars, traced.consts, strict=True))
        self.inputs = dict(zip(examples, self.program.invars, strict=True))
        results = (x.val if is_literal(x) else Slot(x) for x in self.program.outvars)
        leaves = [x if is_concrete(x) else next(results) for x in returned[0]]
        self.outputs = jax.tree.unflatten(returned[1], leaves)
        self.producers = {x: step for step in self.steps for x in step.outvars}
        self._sources = {x: frozenset([key]) for key, x in self.inputs.items()}
        for step in self.steps:
            self._sources |= dict.fromkeys(step.outvars, self.sources_of(step.invars))

    @property
    def largest_size(self) -> int:
        """The number of entries in the largest array that it computes."""
        made = [*self.program.invars, *(x for s in all_steps(self.program) for x in s.outvars)]
        return max(1, *(getattr(x.aval, "size", 0) for x in made))

    def sources_of(self, operands: Iterable[Any]) -> frozenset[Any]:
        return frozenset().union(*(self._sources.get(x, ()) for x in variables(operands)))

    def sources(self, tree: PyTree) -> frozenset[Any]:
        """The inputs that the slots in `tree` depend on."""
        return self.sources_of(slots_in(tree))


class Evaluation:
    """One run of a `TracedFunction`, which computes each step once, when it is first needed.

    `bypassed` has products that are to pass one operand on unchanged, by their output variable.
    """

    def __init__(
        self,
        graph: TracedFunction,
        inputs: Mapping[Any, Numeric],
        bypassed: Mapping[Any, Any] | None = None,
    ) -> None:
        self._graph, self._bypassed, self._known = graph, bypassed or {}, dict(graph.constants)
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
        pending: list[Any] = []
        for step in needed_steps(self._graph.steps, slots_in(tree), self._known, with_effects):
            result: Any = step.outvars[0] if step.outvars else None
            if result in self._bypassed:
                self._run(pending)
                operand, pending = self._known[self._bypassed[result]], []
                self._known[result] = jnp.broadcast_to(operand, result.aval.shape)
            else:
                pending.append(step)
        self._run(pending)
        return jax.tree.map(lambda x: self._known[x.variable] if isinstance(x, Slot) else x, tree)

    def _run(self, steps: list[Any]) -> None:
        made = [x for step in steps for x in step.outvars]
        used = variables(x for step in steps for x in step.invars)
        inputs = list(used - set(made))
        results = run_steps(
            self._graph.program, steps, inputs, made, [*map(self._known.get, inputs)]
        )
        self._known.update(zip(made, results, strict=True))
