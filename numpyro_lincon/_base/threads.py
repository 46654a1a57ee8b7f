"""Share work among threads, and keep them out of each other's way."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import TypeVar

import jax

from .jax_private import has_started_backend
from .numpyro_private import HANDLER_LOCK

T = TypeVar("T")

PATIENCE = 0.25
"""Seconds to wait at a time. On Windows, and in some notebooks, Ctrl-C cannot break into a wait
that has no end."""

_has_lost_threads = False


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = has_started_backend()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_child() -> None:
    """Raise if this process was forked from one that had started JAX.

    A fork copies none of JAX's threads, so the child would wait for them for ever.
    """
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which hangs after a fork. "
            "Start workers with multiprocessing.get_context('spawn'), or fit many data sets in "
            "one process with lc.batch_mcmc."
        )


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
    refuse_forked_child()
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    with HANDLER_LOCK, jax.default_matmul_precision(precision):
        yield
