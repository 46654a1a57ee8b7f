"""Intrinsic Gaussian fields, made proper by constraining their null space away."""

from __future__ import annotations

from functools import lru_cache
from typing import ClassVar

import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from .._checks import as_count, as_positive, check_choice
from .._constraints import Graph, LinearConstraint, laplacian_of, sum_to_zero, system_of
from .._linalg import Gaussian, LaplacianSqrt, ScaledSqrt, SparseSystem, SquareRoot, WalkSqrt, trend
from .._types import Numeric, Shape
from .base import OwnTransform, SubspaceDistribution
from .normal import conditioned_normal
from .transforms import SubspaceHouseholderTransform, SubspaceTransform


class _Field(SubspaceDistribution):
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

    def _unit_sqrt(self, subspace: SquareRoot, dtype: np.dtype) -> SquareRoot:
        raise NotImplementedError

    def _gaussian(self, *values: Numeric) -> Gaussian:
        system, dtype = system_of(self.constraint), self._dtype(*values)
        unit = self._unit_sqrt(system.unit_sqrt(dtype), dtype)
        scale = self.scale.astype(dtype)[..., None]
        return Gaussian(ScaledSqrt(unit, scale, system.dimension), None, None)


class RandomWalk(_Field):
    """Differences of the given order are independent normals."""

    def __init__(self, size: int, order: int, scale: Numeric, standardize: bool) -> None:
        check_choice("order", order, (1, 2))
        size = as_count("size", size, least=order + 1)
        super().__init__(_without_trend(size, order), scale, standardize)

    def _unit_sqrt(self, subspace: SquareRoot, dtype: np.dtype) -> SquareRoot:
        c = self.constraint
        return WalkSqrt(subspace, c.shape[0], c.rank, self.standardize, dtype)


@lru_cache(maxsize=16)
def _without_trend(size: int, order: int) -> LinearConstraint:
    if order == 1:
        return sum_to_zero(size)
    return LinearConstraint(SparseSystem(trend(size, order)), (size,))


class Icar(_Field):
    """Differences across a graph's edges are normal, and each component sums to zero."""

    pytree_aux_fields = ("graph",)

    def __init__(self, graph: Graph, scale: Numeric, standardize: bool) -> None:
        self.graph = check_graph(graph)
        super().__init__(graph.constraint(), scale, standardize)

    def _unit_sqrt(self, subspace: SquareRoot, dtype: np.dtype) -> SquareRoot:
        return LaplacianSqrt(subspace, laplacian_of(self.graph), self.standardize, dtype)

    def _base(self, method: str) -> Distribution:
        """The unit field in an orthonormal basis: whitening it would cost more than O(edges)."""
        return _InOrthonormalBasis(Icar(self.graph, np.ones((), self._dtype()), self.standardize))

    def _transform(self, method: str) -> SubspaceTransform:
        return OwnTransform(conditioned_normal(self.constraint, 0.0, self.scale[..., None]))


def check_graph(graph: object) -> Graph:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"`graph` must be a Graph, but got {graph!r:.80}. "
            "Build one with lc.Graph.from_edges or lc.Graph.from_adjacency."
        )
    return graph


class _InOrthonormalBasis(Distribution):
    support = constraints.real_vector
    pytree_data_fields = ("field",)

    def __init__(self, field: _Field) -> None:
        self.field = field
        super().__init__((), (system_of(field.constraint).dimension,))

    @property
    def batch_shape(self) -> Shape:
        return self.field.batch_shape

    def expand(self, batch_shape: Shape) -> Distribution:
        return _InOrthonormalBasis(self.field.expand(batch_shape))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        basis = SubspaceHouseholderTransform(self.field.constraint)
        return basis._coordinates(self.field.sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        x = SubspaceHouseholderTransform(self.field.constraint)(value)
        return self.field._gaussian(x).log_prob(x, self.event_shape[0])

    @property
    def mean(self) -> Array:
        return self.field.mean[..., : self.event_shape[0]]
