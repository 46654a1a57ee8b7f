"""Intrinsic Gaussian fields, made proper by constraining their null space away."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from numpyro.distributions import Distribution, constraints

from ..._base.input import as_positive
from ..._base.types import Numeric, Shape
from ..constraints import LinearConstraint, axes_of, labelled, sum_to_zero, system_of
from ..designs import Graph, laplacian_of
from ..fields import (
    DENSE_SPECTRUM,
    LaplacianSqrt,
    Walk,
    WalkSqrt,
    fit_field,
    fit_noisy_field,
    graph_spectrum,
    walk_modes,
    walk_spectrum,
)
from ..linalg import (
    AxisSystem,
    FittedMap,
    Gaussian,
    Likelihood,
    ScaledSqrt,
    SparseSystem,
    SqrtMap,
    SquareRoot,
    System,
)
from .base import OwnTransform, SubspaceDistribution
from .transforms import SubspaceTransform

ENERGY_NOISE = 0.02
"""The rounding error in a log density that NUTS does not notice."""


class Field(SubspaceDistribution):
    """A fixed field times `scale`, whose axes are all batch axes."""

    arg_constraints: ClassVar = {"scale": constraints.positive}
    reparametrized_params: ClassVar = ["scale"]
    pytree_data_fields = ("scale",)
    pytree_aux_fields: tuple[str, ...] = ("standardize",)

    def __init__(self, constraint: LinearConstraint, scale: Numeric, standardize: bool) -> None:
        self.scale, self.standardize = as_positive("scale", scale), bool(standardize)
        super().__init__(constraint, np.shape(self.scale), None)

    def _event_ndims(self) -> dict[str, int]:
        return {"scale": 0}

    def _unit_sqrt(self, dtype: np.dtype) -> SquareRoot:
        """The square root of the covariance at unit scale."""
        raise NotImplementedError

    def _base_sqrt(self, dtype: np.dtype) -> SquareRoot:
        """The map from the base to the field at unit scale."""
        raise NotImplementedError

    def _fit_sqrt(self, scale: Array, likelihood: Likelihood) -> tuple[SquareRoot, Array]:
        """As `fit_field`."""
        raise NotImplementedError

    def _scaled(self, unit: Callable[[np.dtype], SquareRoot], *values: Numeric) -> Gaussian:
        dtype, dimension = self._dtype(*values), system_of(self.constraint).dimension
        scale = self.scale.astype(dtype)[..., None]
        return Gaussian(ScaledSqrt(unit(dtype), scale, dimension), None, None)

    def _gaussian(self, *values: Numeric) -> Gaussian:
        return self._scaled(self._unit_sqrt, *values)

    def _transform(self, method: str) -> SubspaceTransform:
        return _FromBase(self)

    def _can_be_fitted(self) -> bool:
        return True

    def _fit(self, likelihood: Likelihood, stretch: Array, method: str | None) -> FittedMap:
        scale = self.scale.astype(self._dtype())[..., None] * stretch
        sqrt_cov, centre = self._fit_sqrt(scale, likelihood)
        return SqrtMap(self._gaussian(), centre, None, sqrt_cov, None)

    def _base_log_det(self, fitted: FittedMap) -> Numeric:
        return self._scaled(self._base_sqrt).log_det()


class _FromBase(OwnTransform):
    def _gaussian(self, *values: Numeric) -> Gaussian:
        field: Any = self.distribution
        return field._scaled(field._base_sqrt, *values)


class RandomWalk(Field):
    """Differences of the walk's order are independent normals. Its base is standard normal."""

    pytree_aux_fields = ("walk",)

    def __init__(self, walk: Walk, scale: Numeric) -> None:
        self.walk = walk
        super().__init__(without_trend(walk), scale, walk.standardize)

    def _unit_sqrt(self, dtype: np.dtype) -> SquareRoot:
        return WalkSqrt(system_of(self.constraint).unit_sqrt(dtype), self.walk, dtype)

    def _base_sqrt(self, dtype: np.dtype) -> SquareRoot:
        return self._unit_sqrt(dtype)

    def _can_be_fitted(self) -> bool:
        return keeps_its_digits(self.walk, self._dtype())

    def _fit_sqrt(self, scale: Array, likelihood: Likelihood) -> tuple[SquareRoot, Array]:
        return fit_field(system_of(self.constraint), walk_spectrum(self.walk), scale, likelihood)


def keeps_its_digits(walk: Walk, dtype: np.dtype) -> bool:
    """Whether a walk is short enough for its modes, and for its density to be read off its values.

    Fitted coordinates do that, and a value's rounding error grows by the ratio of the modes' sds.
    """
    if walk.size > DENSE_SPECTRUM:
        return False
    sds = walk_modes(walk)[1]
    return np.finfo(dtype).eps * np.linalg.norm(sds) / sds.min() < ENERGY_NOISE


@lru_cache(maxsize=16)
def without_trend(walk: Walk) -> LinearConstraint:
    if walk.dimension == walk.size - 1:
        return sum_to_zero(walk.size)
    return LinearConstraint(SparseSystem(walk.trend()), (walk.size,))


@lru_cache(maxsize=16)
def no_rows(size: int) -> System:
    return SparseSystem(sp.csr_array((0, size)))


class Icar(Field):
    """Differences across a graph's edges are normal, and each component sums to zero."""

    pytree_aux_fields = ("graph",)

    def __init__(self, graph: Graph, scale: Numeric, standardize: bool) -> None:
        self.graph = check_graph(graph)
        super().__init__(graph.constraint(), scale, standardize)

    def _unit_sqrt(self, dtype: np.dtype) -> SquareRoot:
        subspace = self._base_sqrt(dtype)
        return LaplacianSqrt(subspace, laplacian_of(self.graph), self.standardize, dtype)

    def _base_sqrt(self, dtype: np.dtype) -> SquareRoot:
        """An orthonormal basis: whitening the field would cost more than O(edges)."""
        return orthonormal_basis(self.graph, dtype)

    def _base(self, method: str) -> Distribution:
        return IcarBase(Icar(self.graph, np.ones((), self._dtype()), self.standardize), 1)

    def _fit_sqrt(self, scale: Array, likelihood: Likelihood) -> tuple[SquareRoot, Array]:
        spectrum = graph_spectrum(laplacian_of(self.graph), self.standardize)
        return fit_field(system_of(self.constraint), spectrum, scale, likelihood)


def orthonormal_basis(graph: Graph, dtype: np.dtype) -> SquareRoot:
    """For a connected graph, a plain sum gives the same basis in fewer passes over memory."""
    system = system_of(graph.constraint())
    return (AxisSystem((system.size,), (0,)) if system.is_plain_sum else system).unit_sqrt(dtype)


class IcarBase(Distribution):
    """Independent `copies` of an ICAR at unit scale, in an orthonormal basis and end to end."""

    support = constraints.real_vector
    pytree_data_fields = ("field",)
    pytree_aux_fields = ("copies",)

    def __init__(self, field: SubspaceDistribution, copies: int) -> None:
        self.field, self.copies = field, copies
        super().__init__((), (copies * system_of(field.constraint).dimension,))

    @property
    def batch_shape(self) -> Shape:
        return self.field.batch_shape

    def expand(self, batch_shape: Shape) -> Distribution:
        return IcarBase(self.field.expand(batch_shape), self.copies)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws = self.field.sample(key, (self.copies, *sample_shape))
        z = _FromBase(self.field)._coordinates(draws)
        return jnp.moveaxis(z, 0, -2).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        dimension = system_of(self.field.constraint).dimension
        batch_shape = np.broadcast_shapes(jnp.shape(value)[:-1], self.batch_shape)
        z = jnp.broadcast_to(value, batch_shape + self.event_shape)
        z = jnp.moveaxis(z.reshape(*batch_shape, self.copies, dimension), -2, 0)
        x = _FromBase(self.field)(z)
        return self.field._gaussian(x).log_prob(x, dimension).sum(0)

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape(), self.field._dtype())


class NoisyIcar(SubspaceDistribution):
    """A standardized ICAR plus independent noise, which is BYM2 given its two scales.

    It has no density of its own, and serves only to fit the coordinates of its two parts.
    """

    pytree_data_fields = ("field_scale", "noise_scale")
    pytree_aux_fields = ("graph",)

    def __init__(self, graph: Graph, field_scale: Array, noise_scale: Array) -> None:
        self.graph, self.field_scale, self.noise_scale = graph, field_scale, noise_scale
        free = LinearConstraint(no_rows(graph.num_nodes), (graph.num_nodes,))
        super().__init__(labelled(free, axes_of(graph.constraint())), field_scale.shape, None)

    def _event_ndims(self) -> dict[str, int]:
        return {"field_scale": 0, "noise_scale": 0}

    @property
    def _width(self) -> int:
        return self.graph.num_nodes + system_of(self.graph.constraint()).dimension

    def _can_be_fitted(self) -> bool:
        return True

    def _fit(self, likelihood: Likelihood, stretch: Array, method: str | None) -> FittedMap:
        field = Icar(self.graph, self.field_scale, True)
        fit_smooth = partial(field._fit, stretch=stretch, method=method)
        return fit_noisy_field(fit_smooth, self.noise_scale[..., None], stretch, likelihood)

    def _base_log_det(self, fitted: FittedMap) -> Numeric:
        size = self.graph.num_nodes
        return size * jnp.log(self.noise_scale) + (self._width - size) * jnp.log(self.field_scale)


def check_graph(graph: object) -> Graph:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"`graph` must be a Graph, but got {graph!r:.80}. "
            "Build one with lc.Graph.from_edges or lc.Graph.from_adjacency."
        )
    return graph
