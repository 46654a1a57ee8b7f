"""Correlated columns of coefficients, each of which satisfies one constraint."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.util import validate_sample

from ..._base.types import Shape
from ..constraints import LinearConstraint, on_each_column
from .events import KeepsChangingSupport
from .normal import ConstrainedNormal, conditioned_normal


class CorrelatedColumns(KeepsChangingSupport):
    """Independent copies of `column` along a last axis, mixed about their mean by `scale_tril`."""

    pytree_data_fields = ("column", "scale_tril")

    def __init__(self, column: ConstrainedNormal, scale_tril: Array) -> None:
        self.column, self.scale_tril = column, scale_tril
        super().__init__(self.batch_shape, (*column.event_shape, scale_tril.shape[-1]))

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.column.batch_shape, self.scale_tril.shape[:-2])

    @property
    def support(self) -> LinearConstraint:
        return on_each_column(self.column.constraint, self.event_shape[-1])

    def expand(self, batch_shape: Shape) -> CorrelatedColumns:
        return CorrelatedColumns(self.column.expand(batch_shape), self.scale_tril)

    def in_turn(self, choose: Callable[[int, ConstrainedNormal], Array]) -> Array:
        """Stack what `choose` makes of each column's index, and its law given the earlier ones."""
        constraint, mean = self.column.constraint, self.column.mean
        columns: list[Array] = []
        standardized: list[Array] = []
        for j in range(self.event_shape[-1]):
            *weights, own = (
                jnp.expand_dims(self.scale_tril[..., j, i], range(-constraint.event_dim, 0))
                for i in range(j + 1)
            )
            loc = sum((w * z for w, z in zip(weights, standardized, strict=True)), 0.0)
            columns.append(choose(j, conditioned_normal(constraint, loc, own * self.column.scale)))
            standardized.append((columns[j] - mean - loc) / own)
        return jnp.stack(jnp.broadcast_arrays(*columns), -1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys, shape = jax.random.split(key, self.event_shape[-1]), sample_shape + self.batch_shape
        return self.in_turn(lambda j, fn: fn.expand(shape).sample(keys[j]))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        terms, columns = [], jnp.moveaxis(jnp.asarray(value), -1, 0)

        def score(j: int, fn: ConstrainedNormal) -> Array:
            terms.append(fn.log_prob(columns[j]))
            return columns[j]

        self.in_turn(score)
        return sum(terms[1:], terms[0])
