"""The ordinal family: P(y <= k) = F(cutpoints[k] - eta), as in R's `polr`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from types import MappingProxyType

import numpy as np

from ..._base.arrays import array_module
from ..._base.input import Axis, level_name, listing
from ..._base.types import Draws, Numeric, Shape
from ..formula import Atom, CompleteRows
from .categorical import Multinomial
from .family import Parameter
from .links import CLOGLOG, LOGIT, PROBIT, LogitLink, ProbabilityLink
from .merged import MergedRows
from .responses import Response, single_column

GAPS = "cutpoints_gaps"

SAMPLED_CUTPOINTS = "cutpoints_sorted"
"""The site that stands in the place of the gaps where the user has given a prior."""

CUTPOINTS_RANGE = 8.0
"""On the logit scale, cutpoints this far apart leave 2% of the responses beyond each end."""

NARROWEST = 1e-20
"""Two cutpoints that have rounded to one number count as this far apart in log odds."""


def _typical_gaps(response: Response, spread: float) -> np.ndarray:
    count = len(response.levels or ())
    return np.full(count - 2, CUTPOINTS_RANGE / count)


def _cumulative(link: ProbabilityLink) -> ProbabilityLink:
    return replace(link, name=f"cumulative {link.name}", words="linear predictor of")


class Ordinal(Multinomial):
    """Ordered labels or integers.

    The gaps between the cutpoints are sampled, and the intercept is minus their mean. So `law`
    takes cutpoints about zero, and those that are reported have the intercept taken off.
    """

    link: ProbabilityLink = _cumulative(LOGIT)
    other_links = (_cumulative(PROBIT), _cumulative(CLOGLOG))
    parameters = MappingProxyType(
        {GAPS: Parameter(typical=_typical_gaps, is_helper=True, grows_with_effects=True)}
    )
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
        if (given := values.get(SAMPLED_CUTPOINTS)) is not None:
            return {"cutpoints": given - given.mean(-1, keepdims=True)}
        if GAPS not in values:
            return {"cutpoints": np.zeros((*batch_shape, 1))}
        gaps = values[GAPS]
        steps = np.triu(np.ones((gaps.shape[-1], gaps.shape[-1] + 1)), 1)
        return {"cutpoints": (gaps[..., None] * (steps - steps.mean(1, keepdims=True))).sum(-2)}

    def log_odds(self, eta: Numeric, parameters: Draws) -> Numeric:
        return _log_probabilities(self.link, eta, parameters["cutpoints"]).T

    def total(self, eta: Numeric, parameters: Draws, rows: MergedRows) -> None:
        logs = _log_probabilities(self.link, rows.whole(eta), parameters["cutpoints"])
        super().total(logs, {}, rows)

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


def _log_probabilities(link: ProbabilityLink, eta: Numeric, cutpoints: Numeric) -> Numeric:
    """Each category's log probability, of shape (categories, rows). No two are subtracted.

    Between two cutpoints it is F(high) (1 - F(low)) (1 - odds(low) / odds(high)).
    """
    distance = cutpoints[:, None] - eta
    xp, below, odds = array_module(distance), link.log_below(distance), link.log_odds(distance)
    above, none = below - odds, xp.zeros_like(distance[:1])
    # Under the logit the ratio of the odds is the same in all rows.
    steps = xp.diff(cutpoints[:, None] if isinstance(link, LogitLink) else odds, axis=0)
    widths = xp.pad(xp.log(-xp.expm1(-xp.maximum(steps, NARROWEST))), [(1, 1), (0, 0)])
    return xp.concatenate([below, none]) + xp.concatenate([none, above]) + widths
