"""The ordinal family: P(y <= k) = logistic(cutpoints[k] - eta), as in R's `polr`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np

from ..._base.arrays import array_module
from ..._base.input import Axis, level_name, listing
from ..._base.types import Draws, Numeric, Shape
from ..formula import Atom, CompleteRows
from .categorical import Multinomial
from .family import Parameter
from .links import LOGIT
from .merged import MergedRows
from .responses import Response, single_column

GAPS = "cutpoints_gaps"

CUTPOINTS_RANGE = 8.0
"""On the logit scale, cutpoints this far apart leave 2% of the responses beyond each end."""


def _typical_gaps(response: Response, spread: float) -> np.ndarray:
    count = len(response.levels or ())
    return np.full(count - 2, CUTPOINTS_RANGE / count)


class Ordinal(Multinomial):
    """Ordered labels or integers.

    The gaps between the cutpoints are sampled, and the intercept is minus their mean. So `law`
    takes cutpoints about zero, and those that are reported have the intercept taken off.
    """

    link = replace(LOGIT, name="cumulative logit", words="linear predictor of")
    parameters: ClassVar = {
        GAPS: Parameter(typical=_typical_gaps, is_helper=True, grows_with_effects=True)
    }
    replaces_intercept = "cutpoints"

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        column = None if atom.kind == "cbind" else single_column(atom, rows, self.name)
        if column and column.levels and not column.is_ordered and isinstance(column.levels[0], str):
            raise ValueError(
                f"The response {atom.label!r} has the labels {listing(column.levels, 5)} in no "
                'stated order, but family="ordinal" needs one. Make it an ordered categorical, '
                "with pandas.Categorical(column, levels, ordered=True) or a polars Enum, or pass "
                "integers."
            )
        return super().read(atom, rows)

    def categories(self, response: Response) -> Axis | None:
        return None

    def typical_mean(self, response: Response, weights: np.ndarray) -> float:
        return 0.5

    def parameters_of(self, values: Draws, batch_shape: Shape = ()) -> Draws:
        if GAPS not in values:
            return {"cutpoints": np.zeros((*batch_shape, 1))}
        gaps = values[GAPS]
        steps = np.triu(np.ones((gaps.shape[-1], gaps.shape[-1] + 1)), 1)
        return {"cutpoints": (gaps[..., None] * (steps - steps.mean(1, keepdims=True))).sum(-2)}

    def log_odds(self, eta: Numeric, parameters: Draws) -> Numeric:
        return _log_probabilities(eta, parameters["cutpoints"]).T

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        super().total(_log_probabilities(rows.whole(eta), parameters["cutpoints"]), {}, rows)

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        xp, eta = array_module(eta), eta[..., None]
        below = self.link.inverse(parameters["cutpoints"][..., None, :] - eta)
        return xp.diff(below, axis=-1, prepend=xp.zeros_like(eta), append=xp.ones_like(eta))

    def in_place_of_intercept(
        self, intercept: Numeric, parameters: Draws, response: Response
    ) -> tuple[Numeric, list[Axis]]:
        levels = map(level_name, response.levels or ())
        names = tuple(f"{low}|{high}" for low, high in pairwise(levels))
        return parameters["cutpoints"] - intercept, [Axis("cutpoint", names)]

    def describe_intercept(
        self, prior: str, priors: Mapping[str, str], response: Response
    ) -> tuple[str, str, str]:
        gaps = f"gaps ~ {priors[GAPS]}, " if GAPS in priors else ""
        return (
            str(len(response.levels or ()) - 1),
            "increasing",
            f"{gaps}minus their mean ~ {prior}",
        )


def _log_probabilities(eta: Numeric, cutpoints: Numeric) -> Numeric:
    """Each category's log probability, of shape (categories, rows). No two are subtracted."""
    distance = cutpoints[:, None] - eta
    xp = array_module(distance)
    below, none = -xp.logaddexp(0, -distance), xp.zeros_like(distance[:1])
    widths = xp.pad(xp.log(-xp.expm1(cutpoints[:-1] - cutpoints[1:])), 1)[:, None]
    return xp.concatenate([below, none]) + xp.concatenate([none, below - distance]) + widths
