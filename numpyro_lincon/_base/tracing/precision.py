"""Trace the same NumPy arrays in 32 bits and in 64, within one process.

JAX reuses its conversion of a NumPy array for as long as any traced program holds it, even after
the precision has changed. The array then arrives rounded in a 64-bit trace, or too wide for the
arithmetic of a 32-bit one.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from ..jax_private import forget_conversions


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
