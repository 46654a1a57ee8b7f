"""A model whose constrained sites are sampled in coordinates fitted to data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpyro
from jax import Array
from jax.tree_util import register_dataclass

from .._handlers import CoordinateHandler, Site, stack
from .._linalg import STATIC
from .._types import Message, Model, Numeric
from .coordinates import ChartPrior, ChartTransform, Information, make_chart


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
    information: dict[str, Information]
    ok: Numeric

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _InCharts(self.information):
            return self.model(*args, **kwargs)


class _InCharts(CoordinateHandler):
    """Samples `{name}_adapted`, and records the original model's `{name}_base` beside it."""

    def __init__(self, information: dict[str, Information]) -> None:
        super().__init__()
        self._information = information
        self._values: dict[str, Array] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._values[msg["name"]] = msg["value"]

    def draw(self, site: Site) -> Array | None:
        information = self._information.get(site.key)
        fn = site.fn
        # On other data the site may have another shape, of which the information says nothing.
        if information is None or information.score.shape != (
            *site.batch_shape,
            fn.constraint.size,
        ):
            return None
        # `Predictive` may hold draws from the original model, which only its coordinates can use.
        if stack.posterior_value(f"{site.name}_base", fn._base()) is not None and (
            stack.posterior_value(f"{site.name}_adapted", fn._base()) is None
        ):
            return None
        score = information.score_given(self._values)
        chart = make_chart(fn, information.precision, score, information.coupling)
        value = site.draw("adapted", ChartPrior(fn, chart), ChartTransform(fn, chart))
        if site.method != "centered":
            numpyro.deterministic(
                f"{site.name}_base", fn._transform(site.method)._coordinates(value)
            )
        return value
