"""Look inside a traced JAX program."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

from .._types import Numeric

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


def is_literal(variable: object) -> bool:
    return hasattr(variable, "val")


def constants(program: Jaxpr) -> Iterator[Numeric]:
    """Every value that is written into a program or closed over by it."""
    yield from getattr(program, "consts", ())
    for step in program.eqns:
        yield from (variable.val for variable in step.invars if is_literal(variable))
        for inner in inner_programs(step):
            yield from constants(inner)
