"""Compare sums of a fit's labelled numbers, as in `dose[high] - dose[low] > 2`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.input import Axis
from ..._base.types import Model
from ..._regression import ComparisonReader, normalized, regression_in, specification_of
from .quantity import Quantity, whole_table


def left_less_right(
    texts: Sequence[str], own: Sequence[Quantity], helpers: Sequence[Quantity], model: Model | None
) -> Quantity:
    """The difference between the two sides of each comparison.

    Args:
        own: the sites that the user named.
        helpers: those that the priors made, for which no pattern stands.
    """
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"`hypothesis` takes one or more comparisons as text, but got {tuple(texts)!r:.80}. "
            'Write hypothesis("a > b", "x > 0").'
        )
    sites = [*own, *helpers]
    labels = [normalized(label) for site in sites for label in site.labels()]
    entries = [(site, cell) for site in sites for cell in site.picked]
    reader = ComparisonReader(
        labels, _aliases(own, model), unmatched=labels[sum(len(site.picked) for site in own) :]
    )
    names, differences = [], []
    for comparison in (each for text in texts for each in reader.read(text)):
        (used,) = np.nonzero(comparison.weights.any(0))
        draws = np.stack([entries[i][0].draws[..., entries[i][1]] for i in used], -1)
        differences.append(draws @ comparison.weights[:, used].T + comparison.constants)
        # The rows of a pattern differ in just the labels that it matched.
        (matched,) = np.nonzero(np.ptp(comparison.weights, axis=0))
        names += [f"{comparison.text}: {labels[i]}" for i in matched] or [comparison.text]
    axis = Axis("", tuple(names))
    return whole_table("", "left side less right side", np.concatenate(differences, -1), (axis,))


def _aliases(sites: Sequence[Quantity], model: Model | None) -> dict[str, int]:
    """As in `constraints`, a slope in a term such as `composition(a, b)` goes by its column."""
    regression = regression_in(model)
    homes = specification_of(regression).predictor_of if regression else {}
    listed = {x.prefix + term.label for term, x in homes.items() if term.is_dense}
    aliases, start = dict[str, int](), 0
    for site in sites:
        levels = site.axes[0].levels if site.name in listed and len(site.axes) == 1 else ()
        # A name that two formulas have is the response's, whose sites come first.
        aliases = {x: i for i, x in enumerate(levels, start) if isinstance(x, str)} | aliases
        start += len(site.picked)
    return aliases
