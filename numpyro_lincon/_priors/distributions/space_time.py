"""Knorr-Held's interactions between a map and time, as products of two fields."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import ahead_of_time
from ..._base.types import Numeric
from ..constraints import LinearConstraint, system_of
from ..designs import Graph, laplacian_of
from ..fields import (
    KroneckerSqrt,
    KroneckerSystem,
    LaplacianSqrt,
    ModeSqrt,
    Walk,
    fit_kronecker,
    graph_spectrum,
    walk_modes,
)
from ..linalg import FreeSqrt, Likelihood, SquareRoot
from .intrinsic import (
    Field,
    Icar,
    IcarBase,
    keeps_its_digits,
    no_rows,
    orthonormal_basis,
    without_trend,
)


class SpaceTime(Field):
    """The covariance is that of an ICAR on `graph`, times that of `walk`.

    A graph without edges gives independent areas, and no walk gives independent times.
    """

    pytree_aux_fields = ("graph", "walk")

    def __init__(
        self, graph: Graph, num_times: int, walk: Walk | None, scale: Numeric, standardize: bool
    ) -> None:
        self.graph, self.walk = graph, walk
        time = no_rows(num_times) if walk is None else system_of(without_trend(walk))
        system = KroneckerSystem(system_of(graph.constraint()), time)
        super().__init__(LinearConstraint(system, (graph.num_nodes, num_times)), scale, standardize)

    @property
    def _system(self) -> Any:
        return system_of(self.constraint)

    def _space_sqrt(self, dtype: np.dtype) -> SquareRoot:
        subspace = orthonormal_basis(self.graph, dtype)
        return LaplacianSqrt(subspace, laplacian_of(self.graph), self.standardize, dtype)

    def _time_sqrt(self, dtype: np.dtype) -> SquareRoot:
        with ahead_of_time():
            if self.walk is None:
                return FreeSqrt(jnp.ones(self.event_shape[1], dtype))
            return ModeSqrt(*(jnp.asarray(x, dtype) for x in walk_modes(self.walk)))

    def _unit_sqrt(self, dtype: np.dtype) -> SquareRoot:
        return KroneckerSqrt(self._space_sqrt(dtype), self._time_sqrt(dtype), self._system)

    def _base_sqrt(self, dtype: np.dtype) -> SquareRoot:
        """White in time, and in an orthonormal basis in space, as for an ICAR."""
        subspace = orthonormal_basis(self.graph, dtype)
        return KroneckerSqrt(subspace, self._time_sqrt(dtype), self._system)

    def _base(self, method: str) -> Distribution:
        field = Icar(self.graph, np.ones((), self._dtype()), self.standardize)
        return IcarBase(field, self._system.time.dimension)

    def _can_be_fitted(self) -> bool:
        return self.walk is None or keeps_its_digits(self.walk, self._dtype())

    def _fit_sqrt(self, scale: Array, likelihood: Likelihood) -> tuple[SquareRoot, Array]:
        spectrum = graph_spectrum(laplacian_of(self.graph), self.standardize)
        time = self._time_sqrt(scale.dtype)
        return fit_kronecker(self._system, spectrum, time, scale, likelihood)

    def forecast(self, old: Array, noise: Array) -> Array:
        """The times after `old`, from standard normals of shape (new times, free areas)."""
        fields = self._space_sqrt(self._dtype(old)).lift(noise).swapaxes(-1, -2)
        fields = jnp.expand_dims(self.scale, (-2, -1)) * fields
        if self.walk is None:
            return fields
        return self.walk.continued(old, fields, np.ones(noise.shape[-2]))
