"""Split a model's latents into those that are about Gaussian given the rest, and the rest."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import Normal
from numpyro.infer.util import potential_energy

from ..._base.numpyro_private import was_scanned
from ..._base.tracing import Staged
from ..._base.types import Message, Model, Values
from ..._priors.distributions import FittedPrior
from ..._priors.handlers import Site, SiteNames, own_masks, unwrap
from ..coordinates import (
    InformationBySite,
    Stacking,
    feasible_trace,
    is_latent,
    is_unbounded,
    latent_shapes,
)
from .adapted import InFittedCoordinates
from .target import PilotTarget

SHARED_SIZE = 8
"""A scale of at most this many entries, such as a noise sd, may act on all the other latents."""

SMALL_COORDINATES = 10
"""A large model follows this many intercepts and slopes closely, at two directions each."""

_SCALES = ("scale", "field_scale", "noise_scale")


class FittedRun(NamedTuple):
    """One run of a model in fitted coordinates. `fitted` has the sites that took them."""

    sites: dict[str, Message]
    fitted: dict[str, Site]

    def prior_of(self, name: str) -> FittedPrior:
        return unwrap(self.sites[f"{name}_adapted"]["fn"])


def run_fitted(
    model: Model, information: InformationBySite, latents: Values, record_bases: bool = False
) -> FittedRun:
    """The sites of a model without arguments, at unconstrained latents."""
    placed = InFittedCoordinates(model, information, record_bases)
    tracer = handlers.trace(placed)
    potential_energy(tracer, (), {}, latents)
    return FittedRun(tracer.trace, placed.fitted)


class Split(NamedTuple):
    """The latents of a model in fitted coordinates, by their part in a joint guide.

    Attributes:
        coordinates: what is drawn jointly: the fitted coordinates, and the unbounded latents.
        values: what those stand for: the fitted sites, and the same unbounded latents.
        fitted: the names of the fitted sites.
        normal: the unbounded latents with a normal prior, which is followed exactly. Any other
            prior is counted as part of the likelihood.
        scales: the other latents, which include any that decides the scale of a latent.
        helpers: the sites that our priors made for themselves.
    """

    coordinates: Stacking
    values: Stacking
    fitted: list[str]
    normal: list[str]
    scales: Stacking
    helpers: set[str]

    @property
    def small_coordinates(self) -> np.ndarray:
        """The positions of the smallest sites, such as intercepts, which meet every observation."""
        sizes = [math.prod(shape) for shape in self.coordinates.shapes.values()]
        owner = np.repeat(sizes, sizes)
        smallest = np.argsort(owner, kind="stable")[:SMALL_COORDINATES]
        return smallest[owner[smallest] <= 2 * SMALL_COORDINATES]

    @property
    def shared(self) -> Stacking:
        """The small ones among the scales, which come first."""
        shapes = self.scales.shapes.items()
        return Stacking({name: s for name, s in shapes if math.prod(s) <= SHARED_SIZE})


def split_latents(target: PilotTarget) -> Split:
    """Sort the latents by the rules that fix the layout of a guide's saved parameters."""
    blank, shapes = target.blank.terms.by_site, {}
    unbounded, normal, fitted = [], [], []

    model = SiteNames(InFittedCoordinates(target.bound_model, blank, record_bases=False))

    def survey() -> None:
        sites = feasible_trace(model)
        shapes.update(latent_shapes(sites))
        for name in shapes:
            site, fn = sites[name], unwrap(sites[name]["fn"])
            if isinstance(fn, FittedPrior):
                fitted.append(name.removesuffix("_adapted"))
            elif is_unbounded(site) or isinstance(fn, dist.ZeroSumNormal):
                unbounded.append(name)
            if isinstance(fn, Normal) and not own_masks(site["fn"]) and not was_scanned(site):
                normal.append(name)

    def scales_of(latents: Values) -> list[Any]:
        run = run_fitted(target.bound_model, blank, latents)
        latent = (s for s in run.sites.values() if is_latent(s) and not was_scanned(s))
        priors = [*(unwrap(site["fn"]) for site in latent), *(s.fn for s in run.fitted.values())]
        return [getattr(fn, name, None) for fn in priors for name in _SCALES]

    jax.eval_shape(survey)
    if unbounded:
        examples = {
            name: jax.ShapeDtypeStruct(s, jnp.result_type(float)) for name, s in shapes.items()
        }
        (is_used,) = Staged(scales_of, examples).uses(examples)
        unbounded = [name for name in unbounded if not is_used[name]]
    plain = {name: shapes[name] for name in unbounded}
    coordinates = plain | {f"{name}_adapted": shapes[f"{name}_adapted"] for name in fitted}
    by_size = sorted(shapes.items(), key=lambda item: math.prod(item[1]))
    return Split(
        coordinates=Stacking(coordinates),
        values=Stacking(plain | {name: target.traced.shapes[name] for name in fitted}),
        fitted=fitted,
        normal=[name for name in normal if name in plain],
        scales=Stacking({name: shape for name, shape in by_size if name not in coordinates}),
        helpers=model.helpers,
    )
