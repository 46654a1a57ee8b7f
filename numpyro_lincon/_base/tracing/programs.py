"""Look inside a traced JAX program."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

from jax.extend.core import Literal

from ..types import Numeric

Jaxpr: TypeAlias = Any
"""A program with or without its constants, which are two classes in JAX 0.10 and one in 0.12."""


def bare(traced: Jaxpr) -> Jaxpr:
    """A program without its constants."""
    return getattr(traced, "jaxpr", traced)


def inner_programs(step: Any) -> list[Jaxpr]:
    """The programs that one step calls, such as the body of a loop."""
    values = (x for p in step.params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [x for x in values if hasattr(x, "eqns")]


def all_steps(program: Jaxpr) -> Iterator[Any]:
    """The steps of a program, and of all those that it calls."""
    for step in program.eqns:
        yield step
        for inner in inner_programs(step):
            yield from all_steps(inner)


def carried_span(scan: Any) -> tuple[int, int]:
    """Where the carried values begin and stop among the inputs of a scan.

    JAX's versions record this in different ways, but what is scanned loses an axis.
    """
    body = bare(scan.params["jaxpr"])

    def count_whole(outer: list[Any], inner: list[Any]) -> int:
        return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

    stop = count_whole(scan.invars, body.invars)
    return stop - count_whole(scan.outvars, body.outvars), stop


def constants(program: Jaxpr) -> Iterator[Numeric]:
    """Every value that is written into a program or closed over by it."""
    yield from getattr(program, "consts", ())
    for step in program.eqns:
        yield from (x.val for x in step.invars if isinstance(x, Literal))
        for inner in inner_programs(step):
            yield from constants(inner)
