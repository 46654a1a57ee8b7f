"""Evaluate a family's law in float64, for the checks and answers that work in NumPy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._base.tracing import in_64_bits
from ..._base.types import PyTree


def for_numpy(function: Callable[..., Array], holds_arrays: bool) -> Callable[..., np.ndarray]:
    """A JAX function, compiled once for each shape to take and give NumPy arrays in float64.

    JAX reuses its conversion of an array in the other precision. So the arguments are copied, and
    only a function that `holds_arrays` of its own pays for the slow search of `in_64_bits`.
    """
    programs: dict[Any, Callable[..., Array]] = {}

    def call(*given: PyTree) -> np.ndarray:
        arguments = jax.tree.map(lambda x: np.array(x, float), given)
        leaves, structure = jax.tree.flatten(arguments)
        if (key := (structure, *map(np.shape, leaves))) not in programs:
            with in_64_bits() if holds_arrays else nullcontext(), jax.enable_x64(True):
                # JAX would keep the trace of a function that lives on, and its conversions.
                programs[key] = jax.jit(lambda *x: function(*x)).lower(*arguments).compile()
        with jax.enable_x64(True):
            return np.asarray(programs[key](*arguments))

    return call
