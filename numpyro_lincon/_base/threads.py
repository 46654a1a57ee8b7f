"""Share work among threads, and keep them out of each other's way."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import TypeVar

import jax

from .numpyro_private import HANDLER_LOCK

T = TypeVar("T")

PATIENCE = 0.25
"""Seconds to wait at a time. On Windows, and in some notebooks, Ctrl-C cannot break into a wait
that has no end."""


def core_count() -> int:
    """The cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def results_of(jobs: Sequence[futures.Future[T]]) -> list[T]:
    while futures.wait(jobs, PATIENCE).not_done:
        pass
    return [job.result() for job in jobs]


@contextmanager
def tracing() -> Iterator[None]:
    """Keep other threads off NumPyro's handlers, and matrix products at full precision.

    Left to itself, an accelerator multiplies matrices with ten bits or fewer.
    """
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    with HANDLER_LOCK, jax.default_matmul_precision(precision):
        yield
