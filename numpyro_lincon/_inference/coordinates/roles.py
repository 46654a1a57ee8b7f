"""Decide from a model's trace how each of its latents is to be sampled."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from ..._base.tracing import Dependence, Evaluation, Gain, Kind, Multiple, as_multiple, find_gains
from ..._base.types import Numeric, PyTree
from ..._priors.constraints import system_of
from ..._priors.distributions import ConstrainedNormal
from .traced_model import LocationScalePrior, NormalPrior, Prior, SubspacePrior, TracedModel

BLOCK_WORK = 200_000
"""A block of d dimensions whose likelihood has rank r costs about (d + r) d^2 for each gradient.
This limit, which is d = 46 at full rank, keeps that near the cost of the rest of a step."""

SMALL_TERM, SMALL_TERMS = 8, 32
"""Where the block cannot take every Gaussian site, it takes those of up to 8 dimensions, until it
has 32 in all. Their own maps would cost more to compile and to dispatch than to compute."""


class Roles(NamedTuple):
    """The latents by their part, each list in the model's order.

    Attributes:
        scales: those that keep their own coordinates, whatever their meaning.
        block: the Gaussian sites that share one dense map.
        terms: the other Gaussian sites, each with a map of its own. A site with a
            `LocationScalePrior` counts as one, since a normal's map removes its funnel too.
        likelihood: the potentials of all but the Gaussian sites' priors, by site.
        gains: for each Gaussian site, what multiplies it on its way to the likelihood.
        responses: if the block is integrated out, the factors of each response's sd.
    """

    scales: list[str]
    block: list[str]
    terms: list[str]
    likelihood: PyTree
    gains: dict[str, Gain]
    responses: dict[str, Multiple]

    @property
    def bypassed(self) -> dict[Numeric, Numeric]:
        return {x: y for gain in self.gains.values() for x, y in gain.bypassed.items()}


def gain_of(run: Evaluation, gain: Gain) -> Numeric:
    return math.prod(x.reshape(()) if x.size == 1 else x for x in run(gain.factors))


def has_equal_scales(prior: Prior) -> bool:
    """Whether the scales leave the shape of the site's subspace as it is."""
    if not isinstance(prior, SubspacePrior) or not system_of(prior.fn.constraint).rank:
        return True
    return math.prod(np.shape(prior.fn.scale)) == 1


def independent_normals(prior: Prior, shape: tuple[int, ...]) -> NormalPrior | None:
    """The site's prior before its constraint, if that is one unweighted set of normals."""
    if not isinstance(prior, SubspacePrior):
        return prior if isinstance(prior, NormalPrior) else None
    fn = prior.fn
    is_plain = isinstance(fn, ConstrainedNormal) and prior.weight is None
    if not is_plain or shape != fn.constraint.shape or jax.tree.leaves(system_of(fn.constraint)):
        return None
    return NormalPrior(fn.loc, fn.scale)


def assign_roles(traced: TracedModel, block_work: float = BLOCK_WORK, small_term: int = 0) -> Roles:
    """Give each latent its part. A site of `small_term` dimensions may still join the block."""
    graph, parts = traced.graph, traced.parts
    gaussian = _gaussian_sites(traced)
    of_priors = {*gaussian, *map(traced.jacobians.get, gaussian)}
    likelihood = {name: x for name, x in parts.potentials.items() if name not in of_priors}
    likelihood = likelihood if parts.summed_out is None else {"": parts.summed_out}
    plain = [name for name in gaussian if name not in traced.methods]
    gains = find_gains(graph, likelihood, gaussian, by_entry=plain)
    block = _block_sites(
        traced, gaussian, graph.sources(likelihood), block_work, max(SMALL_TERM, small_term)
    )
    roles = Roles(
        scales=[name for name in traced.order if name not in gaussian],
        block=block,
        terms=[name for name in gaussian if name not in block],
        likelihood=likelihood,
        gains=gains,
        responses={},
    )
    return roles._replace(responses=_integrable_responses(traced, roles))


def _gaussian_sites(traced: TracedModel) -> list[str]:
    """The constrained sites, and the location-scale latents that decide no scale or constraint.

    One that has a funnel of its own may still decide a response's scale, as group variances do.
    """
    graph, parts = traced.graph, traced.parts
    deciding = graph.sources([*map(_all_but_loc, parts.priors.values())])
    deciding |= Dependence(graph, parts.priors).multipliers(parts.potentials)
    of_responses = graph.sources([law.scale for law in parts.responses.values()])
    deciding |= {
        name
        for name, prior in parts.priors.items()
        if name in of_responses and not graph.sources(_all_but_loc(prior))
    }
    plain = {name for name in parts.priors if name not in deciding and all(traced.shapes[name])}
    return [name for name in traced.order if name in traced.methods or name in plain]


def _all_but_loc(prior: Prior) -> list[Numeric]:
    if not isinstance(prior, SubspacePrior):
        return jax.tree.leaves(prior._replace(loc=None))
    loc = getattr(prior.fn, "loc", None)
    return [x for x in jax.tree.leaves((prior.fn, prior.weight)) if x is not loc]


def dimension_of(traced: TracedModel, name: str) -> int:
    prior, size = traced.parts.priors[name], math.prod(traced.shapes[name])
    return size - prior.fn.constraint.rank if isinstance(prior, SubspacePrior) else size


def _block_sites(
    traced: TracedModel, gaussian: list[str], used: Collection[str], work: float, small_term: int
) -> list[str]:
    """All the sites that could join, if that is affordable, and otherwise the small ones."""
    graph, priors = traced.graph, traced.parts.priors
    dependence, used = Dependence(graph, gaussian), {*used, *graph.sources(priors)}

    def closed(names: Collection[str]) -> list[str]:
        """Those whose locs follow no Gaussian site outside the block."""
        kept: list[str] = []
        for name in gaussian:
            if name in names and graph.sources(priors[name]) & set(gaussian) <= set(kept):
                kept.append(name)
        return kept

    def may_join(name: str) -> bool:
        prior = priors[name]
        normals = independent_normals(prior, traced.shapes[name])
        if normals is None or name not in used or traced.methods.get(name) == "kriging":
            return False
        rest = _all_but_loc(prior)
        # A site that the constraint nearly pins has few dimensions, but may have many values.
        is_compact = math.prod(traced.shapes[name]) <= 16 * (1 + dimension_of(traced, name))
        return (
            is_compact and dependence(normals.loc) <= Kind.AFFINE and dependence(rest) <= Kind.FREE
        )

    sizes = {name: dimension_of(traced, name) for name in closed([*filter(may_join, gaussian)])}
    total = sum(sizes.values())
    rank = min(total, traced.num_observations or total)
    normal = {name for name in gaussian if not isinstance(priors[name], LocationScalePrior)}
    if sizes.keys() < used & normal or (total + rank) * total**2 > work:
        small = sorted((name for name in sizes if sizes[name] <= small_term), key=sizes.__getitem__)
        totals = np.cumsum([sizes[name] for name in small])
        count = np.searchsorted(totals, max(SMALL_TERMS, small_term), "right")
        sizes = {name: sizes[name] for name in closed(small[:count])}
    return list(sizes) if sum(sizes.values()) else []


def _integrable_responses(traced: TracedModel, roles: Roles) -> dict[str, Multiple]:
    """All that depends on the block, if that is normal with a mean provably linear in it."""
    graph, parts, block = traced.graph, traced.parts, set(roles.block)
    dependence, found = Dependence(graph, block, roles.bypassed), {}
    if graph.sources([parts.priors[name] for name in roles.terms]) & block:
        return {}
    for name, potential in roles.likelihood.items():
        if graph.sources(potential) & block:
            response = parts.responses.get(name)
            if response is None or graph.sources(response) & set(roles.terms):
                return {}
            factors = as_multiple(response.scale)
            is_linear = dependence(response.loc) in (Kind.FIXED, Kind.FIXED_SLOPES)
            if factors is None or not is_linear or dependence(response.scale) > Kind.FREE:
                return {}
            found[name] = factors
    return found
