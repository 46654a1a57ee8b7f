"""Small Gaussian sites as one dense block, in which their posterior is near standard normal.

Given the scales, the stacked values are a mean plus v T for a standard normal v. The likelihood
is about exp(-|e - v B|^2/2). With L L^T = B B^T + I, the coordinates z stand for
v = (z + L^-1 B e) L^-1. That is exact for any B and e, since the true density is used. Where the
likelihood is exactly of that form, v is integrated out instead, and z is drawn afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ..._base.arrays import einsum, matvec, vecmat
from ..._base.tracing import Evaluation, small_product
from ..._base.types import Numeric, Values
from ..._priors.constraints import system_of
from ..._priors.linalg import System, ridge_basis, ridge_energy, whitened_basis
from .information import Information, InformationBySite
from .roles import Roles, gain_of, has_equal_scales
from .stacking import Stacking
from .traced_model import NormalPrior, SubspacePrior, TracedModel


class Curvature(NamedTuple):
    """The negative log likelihood, as |`target` - `factor` d|^2/2 + `slope` . d.

    Here d is the block's values, times their gains, less `centre`.
    """

    centre: Array
    factor: Array
    target: Array
    slope: Array


@lru_cache(maxsize=32)
def _stepped_basis(system: System) -> np.ndarray:
    """Orthonormal rows that span the null space, each with a coefficient that no earlier one has.

    However the coefficients are then weighted, no row nearly cancels against the earlier ones.
    """
    columns = scipy.linalg.null_space(system.matrix().toarray()) if system.rank else None
    if columns is None or not system.dimension:
        return np.eye(system.dimension, system.size)
    free = np.sort(scipy.linalg.qr(columns.T, mode="r", pivoting=True)[1][: system.dimension])
    rows = np.linalg.qr(np.linalg.solve(columns[free].T, columns.T).T)[0].T
    return np.where(abs(rows) < 1e-13, 0, rows)


class Block:
    """The sites in `roles.block`.

    Attributes:
        stacking: where each one lies among the stacked values.
        basis: orthonormal rows that span the values' subspace.
        size: their number, which is the length of z.
        span: rows that also span the moves of a subspace whose b or gain is latent.
    """

    def __init__(self, traced: TracedModel, roles: Roles) -> None:
        self.priors: dict[str, Any] = {name: traced.parts.priors[name] for name in roles.block}
        names = sorted(roles.block, key=lambda name: not has_equal_scales(self.priors[name]))
        self.stacking = Stacking({name: traced.shapes[name] for name in names})
        self._roles, bases, self._num_equal = roles, [], 0
        for name, shape in self.stacking.shapes.items():
            prior = self.priors[name]
            if isinstance(prior, NormalPrior):
                bases.append(np.eye(math.prod(shape)))
            else:
                bases.append(_stepped_basis(system_of(prior.fn.constraint)))
            self._num_equal += len(bases[-1]) * has_equal_scales(prior)
        self.basis = scipy.linalg.block_diag(*bases).astype(jnp.result_type(float))
        self.size = len(self.basis)
        spans = (
            rows if getattr(self.priors[name], "offset", None) is None else np.eye(rows.shape[1])
            for name, rows in zip(names, bases, strict=True)
        )
        self.span = scipy.linalg.block_diag(*spans).astype(self.basis.dtype)
        self._normals: dict[str, NormalPrior] = {}
        self._offsets: dict[str, Numeric] = {}
        depths: dict[str, int] = {}
        for name, prior in self.priors.items():
            law = prior if isinstance(prior, NormalPrior) else prior.fn
            self._normals[name] = NormalPrior(law.loc, law.scale)
            if isinstance(prior, SubspacePrior) and prior.mean is not None:
                zeros = np.zeros(traced.shapes[name], self.basis.dtype)
                self._offsets[name] = zeros if prior.offset is None else prior.offset
            parents = traced.graph.sources(law.loc) & depths.keys()
            depths[name] = 1 + max((depths[parent] for parent in parents), default=0)
        self._depth = max(depths.values())

    def stacked(self, by_site: dict[str, Numeric]) -> Array:
        """One vector from values that broadcast to their sites."""
        shapes = self.stacking.shapes.items()
        return self.stacking.join({name: jnp.broadcast_to(by_site[name], s) for name, s in shapes})

    def gains(self, run: Evaluation) -> Numeric:
        if not any(self._roles.gains[name].factors for name in self.priors):
            return 1.0
        return self.stacked({name: gain_of(run, self._roles.gains[name]) for name in self.priors})

    def blank(self) -> Curvature:
        """The curvature of no data, which gives plain non-centring."""
        zeros = np.zeros_like(self.basis)
        row = zeros.sum(0)
        return Curvature(centre=row, factor=zeros, target=zeros.sum(1), slope=row)

    def given_scales(self, run: Evaluation) -> BlockPrior:
        """The prior, in a run that has all the other latents and none of the block."""
        scale = self.stacked(run({name: normals.scale for name, normals in self._normals.items()}))
        whitened: Numeric = self.basis
        if self._num_equal < self.size:
            equal, unequal = np.split(self.basis, [self._num_equal])
            whitened = jnp.concatenate([equal, whitened_basis(unequal, scale)])
        locs, before = {name: normals.loc for name, normals in self._normals.items()}, run.given({})

        def on_constraints(loc: Array) -> Array:
            """The conditional means. Those of plain normals and of centred sums are their locs."""
            if not self._offsets:
                return loc
            shapes = self.stacking.shapes
            offsets = {n: x.reshape(shapes[n]) for n, x in before(self._offsets).items()}
            offset = self.stacked(self.stacking.split(loc) | offsets)
            return offset + scale * vecmat(matvec(whitened, (loc - offset) / scale), whitened)

        def stacked_at(deviation: Array) -> Array:
            values = jnp.zeros_like(deviation)
            # A site's loc may follow other sites, so each pass settles one more generation.
            for _ in range(self._depth):
                loc = self.stacked(before.given(self.stacking.split(values))(locs))
                values = on_constraints(loc) + deviation
            return values

        mean, push = jax.linearize(stacked_at, jnp.zeros_like(scale))
        gain = self.gains(run)
        return BlockPrior(
            scale=scale,
            whitened=whitened,
            values_at=lambda deviation: self.stacking.split(stacked_at(deviation)),
            mean=gain * mean,
            root=gain * jax.vmap(push)(whitened * scale),
        )

    def directions(self) -> list[dict[str, np.ndarray]]:
        return [dict(self.stacking.split(row)) for row in self.basis]  # type: ignore[arg-type]

    def information(self, centre: Array, slope: Array, precision: Array) -> InformationBySite:
        """Split the likelihood's slope and diagonal curvature at `centre` by site."""
        parts = map(self.stacking.split, (precision, precision * centre - slope))
        return jax.tree.map(Information, *parts)

    def measure(self, centre: Array, slope: Array, hessian: Array) -> Curvature:
        """Factor the likelihood, from its derivatives at `centre`. `hessian` is along `basis`."""
        root = jnp.sqrt(abs(jnp.diagonal(hessian)))
        inverse = jnp.where(root > 0, 1 / root, 0)
        strength, vectors = jnp.linalg.eigh(inverse[:, None] * hessian * inverse)
        # Where the density bends the wrong way, the size of the bend still gives a scale.
        factor = jnp.sqrt(abs(strength))[:, None] * vectors.T * root
        return Curvature(centre, einsum("ij,jk->ik", factor, self.basis), 0 * root, slope)


class BlockPrior(NamedTuple):
    """The block at given scales.

    Attributes:
        scale, whitened: the deviation from each site's own prior mean is `scale` * (v `whitened`).
        values_at: from that deviation to the values, by site.
        mean, root: the values times their gains are `mean` + v `root`.
    """

    scale: Array
    whitened: Array
    values_at: Callable[[Array], Values]
    mean: Array
    root: Array

    def _least_squares(self, curvature: Curvature) -> tuple[Array, Array]:
        """B and e."""
        target = curvature.target + matvec(curvature.factor, curvature.centre - self.mean)
        return small_product(self.root, curvature.factor.T), target

    def _outside_support(self) -> Array:
        """NaN for a scale that is not positive, as in the model's own density."""
        return jnp.where((self.scale > 0).all(), 0, np.nan)

    def place(self, curvature: Curvature, z: Array) -> tuple[Array, Array]:
        """The deviation that `z` stands for, and the prior's negative log density of `z`."""
        matrix, target = self._least_squares(curvature)
        fitted, inverse = ridge_basis(matrix)
        centre = matvec(fitted, target) - matvec(inverse, matvec(self.root, curvature.slope))
        v = vecmat(z + centre, inverse)
        potential = (0.5 * v**2 - jnp.log(jnp.diagonal(inverse))).sum() + self._outside_support()
        return self.scale * vecmat(v, self.whitened), potential + 0.5 * len(v) * math.log(
            2 * math.pi
        )

    def coordinates(self, curvature: Curvature, deviation: Array) -> Array:
        """The inverse of `place`."""
        matrix, target = self._least_squares(curvature)
        fitted, inverse = ridge_basis(matrix)
        v = matvec(self.whitened, deviation / self.scale)
        pull = v + matvec(self.root, curvature.slope)
        return matvec(fitted, vecmat(v, matrix) - target) + matvec(inverse, pull)

    def integrated_potential(self, curvature: Curvature) -> Array:
        """The negative log of the likelihood's mean over the prior. There must be no slope."""
        return ridge_energy(*self._least_squares(curvature)) + self._outside_support()
