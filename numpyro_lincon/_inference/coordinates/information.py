"""What the data say about a site, to which its coordinates are fitted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from ..._base.arrays import matvec
from ..._base.types import Numeric, Values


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

    precision: Numeric
    score: Numeric
    coupling: Array | None = None
    upstream: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def score_given(self, values: Values) -> Array:
        score = self.score
        for name, (reference, slope) in self.upstream.items():
            if name in values and jnp.shape(values[name]) == reference.shape:
                score = score - matvec(slope, jnp.ravel(values[name] - reference))
        return score


InformationBySite: TypeAlias = dict[str, Information]
