"""The posterior in the model's own coordinates, under NumPyro's own density.

A fit falls back on this when fitted coordinates cannot be computed, or do not give the model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import Staged
from ..._base.types import Arguments, Model, Values
from .roles import Roles
from .target import Coordinates, Latents, Target
from .traced_model import TracedModel


class PlainTarget(Target):
    """What NumPyro's NUTS would sample. The trace of the model only chooses where chains start."""

    is_plain = True

    def __init__(self, model: Model, args: tuple[Any, ...], kwargs: Arguments) -> None:
        super().__init__(TracedModel(model, args, kwargs, adapt=False, as_written=True))

    def _assign_roles(self, block_work: float) -> Roles:
        scales = self.traced.order
        return Roles(scales=scales, block=[], terms=[], likelihood={}, gains={}, responses={})

    def _latents(self, x: Array) -> Latents:
        return Latents(x=x, values={}, deviations={}, own_potential=self._spare_potential(x))

    def potential(self, coordinates: Coordinates, x: Array) -> Array:
        latents = self._latents(x)
        return (self.model_at(latents)[0] + latents.own_potential).astype(self.dtype)

    def staged_potential(self) -> Staged:
        def potential(coordinates: Coordinates, x: Array) -> Array:
            return _with_gradient(lambda x: self.potential(coordinates, x), self.point)(x)

        return Staged(potential, self.blank, self.point, lifts_numbers=self.has_numbers)

    def postprocess(
        self, coordinates: Coordinates, x: Array, noise: Array
    ) -> tuple[Values, Latents]:
        latents = self._latents(x)
        return self.model_at(latents)[1], latents


def _with_gradient(
    function: Callable[[Array], Array], example: jax.ShapeDtypeStruct
) -> Callable[[Array], Array]:
    """`function`, differentiated forward if JAX cannot go backward, as through `while_loop`."""
    try:
        jax.eval_shape(jax.grad(function), example)
    except ValueError:

        def forward(x: Array) -> Array:
            fixed = jax.lax.stop_gradient(x)
            return function(fixed) + jnp.sum(jax.jacfwd(function)(fixed) * (x - fixed))

        return forward
    return function
