"""A model whose constrained sites are sampled in coordinates fitted to data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from jax import Array
from jax.tree_util import register_dataclass

from ..._base.types import Message, Model, Numeric, Values
from ..._priors.distributions import ConstrainedNormal, FittedPrior
from ..._priors.handlers import CoordinateHandler, Site, fitted_coordinates
from ..._priors.linalg import STATIC
from ..coordinates import Information, InformationBySite


class InFittedCoordinates(CoordinateHandler):
    """Samples `{name}_adapted`, and records the original model's helper sites beside it.

    Without `record_bases`, it leaves out the `{name}_base` of a large table, which costs O(K J^2)
    a draw.

    Attributes:
        fitted: the sites that took fitted coordinates.
    """

    takes_every_kind = True

    def __init__(
        self,
        fn: Model,
        information: InformationBySite,
        record_bases: bool = True,
    ) -> None:
        super().__init__(fn)
        self._information, self._record_bases = information, record_bases
        self._values: Values = {}
        self.fitted: dict[str, Site] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._values[msg["name"]] = msg["value"]

    def _prior(self, site: Site, information: Information) -> FittedPrior:
        score = information.score_given(self._values)
        return fitted_coordinates(site, information.precision, score, information.coupling, self)

    def _must_stay_plain(self, site: Site) -> bool:
        information = self._information.get(site.key)
        # On other data the site may have another shape, of which the information says nothing.
        shape = (*site.batch_shape, site.fn.constraint.size)
        if information is None or information.score.shape != shape:
            return True
        if information.coupling is not None and not isinstance(site.fn, ConstrainedNormal):
            return True  # A field's coordinates take only a diagonal likelihood.
        return not site.may_be_replaced()

    def draw(self, site: Site) -> Array | None:
        if self._must_stay_plain(site):
            return None
        prior = self._prior(site, self._information[site.key])
        # Only the original model's coordinates can use draws of its helper sites.
        if site.holds_latents() and site.given("adapted", prior) is None:
            return None
        value = site.draw("adapted", prior, prior.transform, without=site.weights())
        name = f"{site.key}_adapted"
        deviation = prior.transform.place(self._values[name]).deviation
        site.record_latents(value, deviation, self._record_bases)
        self.fitted[site.key] = site
        return value


@register_dataclass
@dataclass(frozen=True, eq=False)
class AdaptedModel:
    """What `adapt` returns: call it as you would `model`.

    Attributes:
        model: the original model.
        information: by site, the likelihood's `precision` h and `score` r.
        ok: false if the pilot failed, in which case the coordinates are the plain ones.
    """

    model: Model = field(metadata=STATIC)
    information: InformationBySite
    ok: Numeric

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return InFittedCoordinates(self.model, self.information)(*args, **kwargs)
