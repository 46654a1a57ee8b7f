"""Look inside a traced JAX program."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from typing import Any, TypeAlias

import jax

from ..types import Numeric

Jaxpr: TypeAlias = Any
"""JAX's class is in `jax.extend`, which has no stability promise and so is not imported."""


def inner_programs(step: Any) -> list[Jaxpr]:
    """The programs that one step calls, such as the body of a loop."""
    values = (x for p in step.params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [x for x in values if hasattr(x, "eqns")]


def all_steps(program: Jaxpr) -> Iterator[Any]:
    for step in program.eqns:
        yield step
        for inner in inner_programs(step):
            yield from all_steps(inner)


def carried_span(scan: Any) -> tuple[int, int]:
    """Where the carried values begin and stop among the inputs of a scan.

    JAX's versions record this in different ways, but what is scanned loses an axis.
    """
    (traced,) = inner_programs(scan)
    body: Jaxpr = getattr(traced, "jaxpr", traced)

    def count_whole(outer: list[Any], inner: list[Any]) -> int:
        return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

    stop = count_whole(scan.invars, body.invars)
    return stop - count_whole(scan.outvars, body.outvars), stop


def is_literal(variable: object) -> bool:
    return hasattr(variable, "val")


def constants(program: Jaxpr) -> Iterator[Numeric]:
    """Every value that is written into a program or closed over by it."""
    yield from getattr(program, "consts", ())
    for step in program.eqns:
        yield from (variable.val for variable in step.invars if is_literal(variable))
        for inner in inner_programs(step):
            yield from constants(inner)


def variables(operands: Iterable[Any]) -> set[Any]:
    return {x for x in operands if not is_literal(x)}


def needed_steps(
    steps: list[Any], outputs: list[Any], known: Container[Any] = (), with_effects: bool = False
) -> list[Any]:
    """The steps that lead from what is `known` to the outputs, and if asked, those with effects."""
    live, kept = {x for x in variables(outputs) if x not in known}, []
    for step in reversed(steps):
        if (with_effects and step.effects) or not live.isdisjoint(step.outvars):
            live |= {x for x in variables(step.invars) if x not in known}
            kept.append(step)
    return kept[::-1]


def run_steps(
    program: Jaxpr, steps: list[Any], inputs: list[Any], outputs: list[Any], values: list[Numeric]
) -> list[Numeric]:
    """Some steps of a program, on `values` for the variables in `inputs`."""
    part = program.replace(constvars=[], invars=inputs, outvars=outputs, eqns=steps)
    return jax.core.eval_jaxpr(part, [], *values)
