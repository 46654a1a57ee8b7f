"""Run a model with its constrained sites in coordinates that are fitted to data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.tree_util import register_dataclass

from .._arrays import matvec
from .._distributions import FittedPrior, FittedTransform, coordinates_of, transform_of
from .._handlers import CoordinateHandler, Site, stack
from .._types import Message, Model, Values


@register_dataclass
@dataclass(frozen=True)
class Information:
    """What the data say about one site, on flat coefficients with the site's batch axes first.

    The log likelihood is about -x^T H x/2 + r^T x.

    Attributes:
        precision: the diagonal of H.
        score: r.
        coupling: H with its diagonal removed, where correlations matter.
        upstream: for sites sampled earlier, a reference value and the derivative of -r.
    """

    precision: Array
    score: Array
    coupling: Array | None = None
    upstream: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def score_given(self, values: Values) -> Array:
        score = self.score
        for name, (reference, slope) in self.upstream.items():
            if name in values and jnp.shape(values[name]) == reference.shape:
                score = score - matvec(slope, jnp.ravel(values[name] - reference))
        return score


InformationBySite: TypeAlias = dict[str, Information]


class InFittedCoordinates(CoordinateHandler):
    """Samples `{name}_adapted`, and records the original model's `{name}_base` beside it.

    With `other`, it also works out `translated`: the same point in those coordinates.
    """

    def __init__(
        self, fn: Model, information: InformationBySite, other: InformationBySite | None = None
    ) -> None:
        super().__init__(fn)
        self._information, self._other = information, other
        self._values: Values = {}
        self.translated: Values = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._values[msg["name"]] = msg["value"]

    def _transform(self, site: Site, information: Information) -> FittedTransform:
        # Handlers outside the model, such as the mask of `Predictive`, must not move the
        # coordinates, or the same draws would stand for other coefficients.
        weight = site.total_weight(within=self)
        score = information.score_given(self._values)
        return FittedTransform(site.fn, information.precision, score, information.coupling, weight)

    def _must_stay_plain(self, site: Site) -> bool:
        information = self._information.get(site.key)
        # On other data the site may have another shape, of which the information says nothing.
        shape = (*site.batch_shape, site.fn.constraint.size)
        if information is None or information.score.shape != shape:
            return True
        own = site.name if site.method == "centered" else f"{site.name}_base"
        if stack.reached(own, site.wrapped) != stack.reached(f"{site.name}_adapted", site.wrapped):
            return True  # A `block` tells the two sites apart.
        # Only the original model's coordinates can use draws of its base.
        return site.given("base") is not None and site.given("adapted") is None

    def draw(self, site: Site) -> Array | None:
        if self._must_stay_plain(site):
            return None
        transform = self._transform(site, self._information[site.key])
        centered = site.method == "centered"
        prior = FittedPrior(site.fn, transform.map, site.total_weight(), centered)
        value = site.draw("adapted", prior, transform, without=site.weights())
        if not centered:
            base = coordinates_of(transform_of(site.fn, site.method), value)
            numpyro.deterministic(f"{site.name}_base", base)
        if self._other is not None:
            name, other = f"{site.key}_adapted", self._transform(site, self._other[site.key])
            deviation = transform.map.deviation(self._values[name])
            self.translated[name] = other.map.coordinates(deviation)
        return value
