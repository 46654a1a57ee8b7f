"""A model whose constrained sites are sampled in coordinates fitted to data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from jax.tree_util import register_dataclass

from ..._base.types import Model, Numeric
from ..._priors.linalg import STATIC
from ..coordinates import InFittedCoordinates, InformationBySite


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
