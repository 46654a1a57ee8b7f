"""The places of named arrays in one flat vector."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.arrays import array_module
from ..._base.types import Numeric, Shape, Values


class Stacking(NamedTuple):
    """Named arrays, end to end in one vector."""

    shapes: dict[str, Shape]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def join(self, values: Mapping[str, Numeric]) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in self.shapes)])

    def split(self, x: Numeric) -> Values:
        # The gradient of one split is one concatenation, where each slice's is a whole vector.
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values())))
        parts = zip(self.shapes.items(), array_module(x).split(x, ends[:-1]), strict=False)
        return {name: part.reshape(shape) for (name, shape), part in parts}
