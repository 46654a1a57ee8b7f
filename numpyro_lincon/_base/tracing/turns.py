"""Keep programs that factorize stacks of matrices from running at the same time.

On a CPU, JAX spreads such a stack over its own threads and waits for them. So two of these programs
at once can wait for each other for ever.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import jax

from .primitives import primitive_of
from .programs import Jaxpr, all_steps

SMALL_WORK = 10_000
"""jaxlib keeps under 200,000 operations in one thread, and a factorization takes fewer than 20 for
each entry and row."""

_turn = threading.Lock()


def factorizes_stacks(program: Jaxpr) -> bool:
    steps = (step for step in all_steps(program) if primitive_of(step).factorizes)
    return any(_is_spread(*(x.aval.shape for x in step.invars)) for step in steps)


def _is_spread(stack: tuple[int, ...], *others: tuple[int, ...]) -> bool:
    work = max(map(math.prod, (stack, *others))) * max(stack[-2:])
    return math.prod(stack[:-2]) > 1 and work > SMALL_WORK


def in_turn(program: Callable[..., Any]) -> Callable[..., Any]:
    def run(*args: Any) -> Any:
        with _turn:
            return jax.block_until_ready(program(*args))

    return run
