"""Keep the processes of a distributed run in step, so that none waits for one that has failed.

Every exchange of results is preceded by `check_in`. A process that fails checks in once more with
its message, which meets the others' next check and ends them too.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..._base.threads import refuse_forked_child
from ..._base.types import PyTree

P = ParamSpec("P")
T = TypeVar("T")

MESSAGE_BYTES = 2000
"""All processes must send arrays of one shape, so a message is padded or cut to this length."""


class OtherProcessError(RuntimeError, ValueError):
    """A run stopped because of what happened in another process."""


def _exchange(text: str) -> list[str]:
    """What each process sent."""
    sent = np.frombuffer(text.encode()[:MESSAGE_BYTES].ljust(MESSAGE_BYTES, b"\0"), np.uint8)
    try:
        received = np.asarray(multihost_utils.process_allgather(sent))
    except Exception as error:
        raise OtherProcessError(f"Another process has gone: {error}") from error
    return [row.tobytes().rstrip(b"\0").decode(errors="ignore") for row in received]


def check_in(describe_run: Callable[[], str] = str) -> None:
    """Raise if another process has failed, or describes its run differently."""
    if jax.process_count() == 1:
        return
    said = _exchange("=" + describe_run())
    for index, text in enumerate(said):
        if not text.startswith("="):
            raise OtherProcessError(f"Process {index} failed with {text}")
    if len(set(said)) > 1:
        raise OtherProcessError(
            "The processes were called with different keys, data or settings. "
            "Make the same call, with the whole of the data, in every process."
        )


def failing_together(function: Callable[P, T]) -> Callable[P, T]:
    """Make an error in any process's call an error in all of them."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_forked_child()
        try:
            result = function(*args, **kwargs)
        except BaseException as error:
            if jax.process_count() > 1 and not isinstance(error, OtherProcessError):
                with suppress(OtherProcessError):
                    _exchange(f"{type(error).__name__}: {error}")
            raise
        check_in()
        return result

    return call


def gather(outputs: PyTree) -> PyTree:
    """Arrays that are sharded along their first axis, whole and on the host of every process."""
    if jax.process_count() == 1:
        return jax.device_get(outputs)
    jax.block_until_ready(outputs)
    check_in()
    return multihost_utils.process_allgather(outputs, tiled=True)


def from_first_process(tree: PyTree) -> PyTree:
    """Process 0's arrays, in every process."""
    if jax.process_count() == 1:
        return tree
    check_in()
    return jax.tree.map(np.array, multihost_utils.broadcast_one_to_all(tree))
