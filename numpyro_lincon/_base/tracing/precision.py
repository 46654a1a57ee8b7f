"""Trace the same NumPy arrays in 32 bits and in 64, within one process.

JAX reuses its conversion of a NumPy array for as long as any traced program holds it, even after
the precision has changed. The array then arrives rounded in a 64-bit trace, or too wide for the
arithmetic of a 32-bit one.
"""

from __future__ import annotations

import gc
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import jax


def forget_conversions() -> None:
    """Make JAX convert arrays afresh, if it holds any for the precision that is not in force.

    Whatever the caller still refers to, such as a `Staged` function, keeps its own alive.
    """
    other_size = 4 if jax.enable_x64.value else 8
    found = [
        weakref.ref(x)
        for x in gc.get_objects()
        if type(x).__name__ == "TypedNdArray" and x.ndim and x.itemsize == other_size
    ]
    for release in (gc.collect, jax.clear_caches, gc.collect):
        # Besides our weak reference, JAX has one for as long as the NumPy array exists.
        if not any(x() is not None and weakref.getweakrefcount(x()) > 1 for x in found):
            return
        release()


@contextmanager
def in_64_bits() -> Iterator[None]:
    """`jax.enable_x64`, for code whose arrays are also traced in 32 bits, before or after."""
    if jax.enable_x64.value:
        yield
        return
    try:
        with jax.enable_x64(True):
            forget_conversions()
            yield
    finally:
        forget_conversions()
