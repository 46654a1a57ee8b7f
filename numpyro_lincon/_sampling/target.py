"""A model's posterior as a function of one flat vector, in fitted coordinates."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import potential_energy

from .._coordinates import (
    Centre,
    InFittedCoordinates,
    InformationBySite,
    ModelView,
    Stacking,
    blank_information,
    dense_sites,
    feasible_value,
    is_latent,
    latent_shapes,
    measure,
)
from .._handlers import SiteNames
from .._input import listing
from .._types import Message, Model, Values

HELPER_START = 0.25
"""A coefficient is a product of a prior's latents, so these start nearer to zero than the rest."""


class Target:
    """What NUTS samples. The coordinates depend on `information`, which warm-up measures.

    Args:
        adapt: whether to fit coordinates at all, or "dense" to follow correlations in a site.
        record_bases: whether to record every `{name}_base`, even where that is costly.

    Attributes:
        blank: the information of no data, which gives plain non-centring.
        stacking: where each latent lies in the vector.
        size: the length of the vector.
        is_fitted: which of its entries are fitted coordinates.
        first_scale: each entry's scale before warm-up, which also spreads the starts.
        site_shapes: the shape of every site, in the model's order.
        names: the level names and helper sites that the priors described.
    """

    def __init__(self, view: ModelView, adapt: bool | str, record_bases: bool) -> None:
        if view.subsampled:
            raise ValueError(
                f"The plates {listing(view.subsampled)} subsample, but NUTS needs the whole "
                'likelihood. Remove `subsample_size`, or use method="svi" or lc.batch_svi.'
            )
        self.view, self._record_bases = view, record_bases
        self._adapted = list(view.sites) if adapt else []
        self._dense = dense_sites(view, self._adapted) if adapt == "dense" else []
        self.blank = self._blank()
        jax.eval_shape(lambda: self._survey())
        shapes = self.stacking.shapes
        if not shapes:
            raise ValueError("The model has no continuous latent site, so there is nothing to fit.")
        sizes = list(map(math.prod, shapes.values()))
        self.size, self.dtype = sum(sizes), jnp.result_type(float)
        self._coordinates = {f"{name}_adapted" for name in self._adapted}
        self.is_fitted = np.repeat([name in self._coordinates for name in shapes], sizes)
        helpers = self.names.helpers | self._coordinates
        scales = [HELPER_START if name in helpers else 1 for name in shapes]
        self.first_scale = np.repeat(scales, sizes).astype(self.dtype)
        self.point = jax.ShapeDtypeStruct((self.size,), self.dtype)

    def _blank(self) -> InformationBySite:
        view = self.view
        if self._dense:
            shapes = jax.eval_shape(self._information_at, Centre(view.latents, view.sites))
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return blank_information(view, self._adapted)

    def in_coordinates(
        self, information: InformationBySite, other: InformationBySite | None = None
    ) -> InFittedCoordinates:
        return InFittedCoordinates(self.view.model, information, other, self._record_bases)

    def _survey(self) -> None:
        self.names = SiteNames(self.in_coordinates(self.blank))
        started = handlers.substitute(self.names, substitute_fn=feasible_value)
        sites = handlers.trace(started).get_trace()
        self.site_shapes = {name: jnp.shape(site["value"]) for name, site in sites.items()}
        self.stacking = Stacking(latent_shapes(sites))

    def potential(self, information: InformationBySite, x: Array) -> Array:
        model = self.in_coordinates(information)
        return self.view.potential_of(model, self.stacking.split(x)).astype(self.dtype)

    def trace(self, model: Model, x: Array) -> dict[str, Message]:
        """The model's sites at `x`. Enumerated latents are drawn from their priors."""
        tracer = handlers.trace(model)
        potential_energy(tracer, (), {}, self.stacking.split(x))
        return tracer.trace

    def describe(
        self, information: InformationBySite, other: InformationBySite, x: Array
    ) -> tuple[Values, Array]:
        """The original model's sites at `x`, and the same point in the `other` coordinates."""
        model = self.in_coordinates(information, other)
        hidden = self._coordinates | self.view.enumerated
        sites = {
            name: jnp.asarray(site["value"])
            for name, site in self.trace(model, x).items()
            if (is_latent(site) or site["type"] == "deterministic") and name not in hidden
        }
        moved = {**self.stacking.split(x), **model.translated}
        return sites, self.stacking.join(moved)

    def measure(self, mean: Array, sites: Values) -> InformationBySite:
        """The information at the mean position, and at the mean values of the fitted sites."""
        latents = {n: x for n, x in self.stacking.split(mean).items() if n not in self._coordinates}
        if self._dense:
            latents = {n: latents.get(n, jnp.zeros(x.shape)) for n, x in self.view.latents.items()}
        return self._information_at(Centre(latents, {name: sites[name] for name in self._adapted}))

    def _information_at(self, centre: Centre) -> InformationBySite:
        found = measure(jax.random.key(0), self.view, centre, self._adapted, self._dense)
        return {name: m.diagonal if m.dense is None else m.dense for name, m in found.items()}
