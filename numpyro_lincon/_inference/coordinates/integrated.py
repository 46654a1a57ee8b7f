"""Normal responses whose means are linear in the block, reduced to one triangular factor each.

A response's sd is a number a, which may be latent, times constants. Once its rows are divided by
those constants, the QR of its design holds all that it says about the block, for any a.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import einsum, matvec, vecmat
from ..._base.tracing import Dependence, Evaluation, Kind
from ..._base.types import Numeric
from .block import Block, Curvature
from .roles import Roles
from .traced_model import TracedModel


class Reduced(NamedTuple):
    """One response at a = 1.

    Attributes:
        factor, target: as in a `Curvature`.
        rest: the sum of squares that the block cannot explain.
        constant: the negative log density of a perfect fit.
        basis: the Q of the design, kept if the mean has an offset that is latent.
    """

    factor: Array
    target: Array
    rest: Array
    constant: Array
    basis: Array | None


class ReducedResponse(NamedTuple):
    """The responses about `centre`. Sums over many rows keep their digits if it is a good fit."""

    centre: Array
    responses: dict[str, Reduced]


class Responses:
    """The responses in `roles.responses`. Their methods take runs that bypass the gains."""

    def __init__(self, traced: TracedModel, roles: Roles, block: Block) -> None:
        self._block, self._factors = block, roles.responses
        self._span = block.span
        self._laws = {name: traced.parts.responses[name] for name in roles.responses}
        self._graph, dependence = (
            traced.graph,
            Dependence(traced.graph, roles.block, roles.bypassed),
        )
        self._has_latent_offset = {
            n: dependence(law.loc) > Kind.FIXED for n, law in self._laws.items()
        }

    def blank(self) -> ReducedResponse:
        """A stand-in with the right shapes. The responses must be reduced before any use."""

        def unknown(*shape: int) -> Numeric:
            return np.full(shape, np.nan, self._block.basis.dtype)

        def like(name: str) -> Reduced:
            count = math.prod(self._laws[name].loc.shape)
            rank = min(count, size)
            return Reduced(
                factor=unknown(rank, width),
                target=unknown(rank),
                rest=unknown(),
                constant=unknown(),
                basis=unknown(rank, count) if self._has_latent_offset[name] else None,
            )

        size, width = self._span.shape
        return ReducedResponse(unknown(width), {name: like(name) for name in self._laws})

    def _misfit(self, run: Evaluation, name: str, values: Array) -> tuple[Array, Array]:
        """The scaled distance of each row's mean from its observation, and the constants."""
        law = self._laws[name]
        constants = Evaluation(self._graph, self._factors[name].ones())(law.scale)
        loc = run.given(self._block.stacking.split(values))(law.loc)
        return (loc / constants).ravel(), jnp.broadcast_to(constants, loc.shape)

    def reduce(self, run: Evaluation, centre: Array) -> ReducedResponse:
        def reduced(name: str) -> Reduced:
            misfit, push, constants = jax.linearize(
                lambda values: self._misfit(run, name, values), centre, has_aux=True
            )
            basis, triangle = jnp.linalg.qr(lax.map(push, self._span).T)
            target, rest = _split(misfit, basis.T)
            return Reduced(
                factor=einsum("ij,jk->ik", triangle, self._span),
                target=target,
                rest=rest,
                constant=jnp.log(constants).sum() + 0.5 * len(misfit) * math.log(2 * math.pi),
                basis=basis.T if self._has_latent_offset[name] else None,
            )

        return ReducedResponse(centre, {name: reduced(name) for name in self._laws})

    def given_scales(self, run: Evaluation, reduction: ReducedResponse) -> tuple[Curvature, Array]:
        """The part of the responses' potential that depends on the block, and the rest of it."""
        factors, targets, potential = [], [], jnp.zeros(())
        for name, own in reduction.responses.items():
            sd = run(self._factors[name]).value
            target, rest = own.target, own.rest
            if own.basis is not None:
                target, rest = _split(self._misfit(run, name, reduction.centre)[0], own.basis)
            factors.append(own.factor / sd)
            targets.append(target / sd)
            count = math.prod(self._laws[name].loc.shape)
            potential += 0.5 * rest / sd / sd + count * jnp.log(sd) + own.constant
        curvature = Curvature(
            centre=reduction.centre,
            factor=jnp.concatenate(factors),
            target=jnp.concatenate(targets),
            slope=jnp.zeros_like(reduction.centre),
        )
        return curvature, potential


def _split(misfit: Array, basis: Array) -> tuple[Array, Array]:
    inside = matvec(basis, misfit)
    if len(basis) == len(misfit):
        return -inside, jnp.zeros(())
    return -inside, ((misfit - vecmat(inside, basis)) ** 2).sum()
