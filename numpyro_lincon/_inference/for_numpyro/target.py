"""The posterior that a pilot explores, which is read from the model as that of `lc.fit` is."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from ..._base.arrays import is_concrete
from ..._base.numpyro_private import was_scanned
from ..._base.tracing import Evaluation, Gain
from ..._base.types import Arguments, Message, Model, Shape, Values
from ..._priors.distributions import SubspaceDistribution
from ..._priors.handlers import HELPER, krige_large_tables, unwrap
from ..coordinates import (
    Roles,
    Target,
    TracedModel,
    feasible_trace,
    is_discrete_latent,
    is_latent,
    is_unbounded,
    subsampled_plates,
)


class SiteKinds(NamedTuple):
    """The sites that decide how a pilot can treat a model, each list in the model's order.

    Attributes:
        latents: the shape of each latent.
        unbounded: the latents whose size says nothing of their prior's width.
        constrained: the latents that lie on a subspace, or are the coordinates of one.
        in_scan: those among them that `scan` hides from outer handlers.
        subsampled: the plates that subsample.
        partial: the sites which show that the model is given only part of its data or state.
    """

    latents: dict[str, Shape]
    discrete: list[str]
    unbounded: list[str]
    constrained: list[str]
    in_scan: list[str]
    subsampled: list[str]
    partial: list[str]


def site_kinds(model: Model, args: tuple[Any, ...], kwargs: Arguments) -> SiteKinds:
    """Sort the model's sites, from a run that computes nothing."""
    found = []

    def survey() -> None:
        sites = feasible_trace(handlers.seed(krige_large_tables(model), 0), *args, **kwargs)
        latents = {name: site for name, site in sites.items() if is_latent(site)}
        constrained = [name for name, site in latents.items() if _is_constrained(site)]
        kinds = SiteKinds(
            latents={name: jnp.shape(site["value"]) for name, site in latents.items()},
            discrete=[name for name, site in latents.items() if is_discrete_latent(site)],
            unbounded=[n for n, s in latents.items() if is_unbounded(s) and n not in constrained],
            constrained=constrained,
            in_scan=[name for name in constrained if was_scanned(sites[name])],
            subsampled=subsampled_plates(sites),
            partial=[name for name, site in sites.items() if _stands_for_more(site)],
        )
        found.append(kinds)

    jax.eval_shape(survey)
    return found[0]


def _is_constrained(site: Message) -> bool:
    return isinstance(unwrap(site["fn"]), SubspaceDistribution) or bool(site["infer"].get(HELPER))


def _stands_for_more(site: Message) -> bool:
    """An observation that counts more than once stands for others that were left out."""
    scale = site["scale"] if site.get("is_observed") else None
    is_scaled_up = scale is not None and (not is_concrete(scale) or np.any(scale > 1))
    return bool(is_scaled_up) or site["type"] == "mutable"


class PilotTarget(Target):
    """A target in which only the constrained sites have coordinates other than the model's own.

    Those are the sites that a handler can replace for NumPyro's samplers. A plate that subsamples
    keeps one fixed subsample.

    Attributes:
        bound_model: the model with its arguments and a seed.
        kinds: what `site_kinds` found of it.
        flat_shapes: the shapes of the constrained sites, with the constraint's axes as one.
    """

    def __init__(
        self, model: Model, args: tuple[Any, ...], kwargs: Arguments, kinds: SiteKinds
    ) -> None:
        self.bound_model = lambda: handlers.seed(krige_large_tables(model), 0)(*args, **kwargs)
        self.kinds, traced = kinds, self.bound_model
        if kinds.subsampled:
            traced = handlers.block(traced, hide_fn=lambda site: site["type"] == "plate")
        # Saved parameters of a guide have entries for a substituted site too.
        super().__init__(TracedModel(traced, (), {}, cut_held=True))
        self.flat_shapes = {name: x.score.shape for name, x in self.blank.terms.by_site.items()}

    def _assign_roles(self, block_work: float) -> Roles:
        order, parts, constrained = self.traced.order, self.traced.parts, self.traced.methods
        return Roles(
            scales=[name for name in order if name not in constrained],
            block=[],
            terms=[name for name in order if name in constrained],
            likelihood=parts.potentials if parts.summed_out is None else {"": parts.summed_out},
            gains={name: Gain(factors=[], bypassed={}) for name in constrained},
            responses={},
        )

    def point_at(self, x: Array) -> Values:
        """The constrained sites' values and the other latents, unconstrained, at a position."""
        values = self.postprocess(self.blank, x, jnp.zeros(0))[1].values
        return {name: self.stacking.split(x)[name] for name in self.roles.scales} | values

    def potential_given(self, point: Values, without: Collection[str] = ()) -> Array:
        """The negative log density at a point, less the constrained sites' and any other priors."""
        kept = [x for name, x in self.roles.likelihood.items() if name not in without]
        return sum(Evaluation(self.traced.graph, point)(kept), jnp.zeros(()))
