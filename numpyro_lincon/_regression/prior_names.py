"""Match the keys of `priors` to the terms and sites that they name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from numpyro.distributions import Distribution

from .._base.input import listing
from .formula import nearest, normalized, spelling


def _key(label: str) -> str:
    """What is the same in all ways of naming one term or site."""
    label = re.sub(r"^\((.*\|.*)\)$", r"\1", spelling(label)).replace("||", "|")
    label = re.sub(r"(?<![\w.])(?:C|factor|as\.factor)\(([^()]*)\)", r"\1", label)
    label, suffix = (label[:-4], "_tau") if label.endswith("_tau") else (label, "")
    sides = (":".join(sorted(side.split(":"))) for side in label.split("|"))
    return "intercept" if label == "1" else "|".join(sides) + suffix


def match_priors(given: object, labels: Iterable[str]) -> dict[str, Any]:
    """The user's priors, under the labels of the terms and sites that can have one."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"`priors` must map terms to priors, but got {given!r:.80}. Write a dict such as "
            '{"a:b": lc.horseshoe}.'
        )
    labels = list(labels)
    by_key, matched = {_key(label): label for label in labels}, {}
    for name, prior in (given or {}).items():
        text = normalized(str(name))
        label = text if text in labels else by_key.get(_key(text))
        if label is None:
            raise ValueError(
                f"`priors` names {name!r}, which is no term of the formula.{nearest(text, labels)} "
                f"What can have a prior is {listing(labels, 30)}."
            )
        if label in matched:
            raise ValueError(f"`priors` names {label!r} twice, once as {name!r}. Keep one.")
        is_class = isinstance(prior, type) and issubclass(prior, Distribution)
        if is_class or not callable(prior):
            raise TypeError(
                f"`priors[{name!r}]` is {prior!r:.60}. Pass one of our priors uncalled, such as "
                "lc.horseshoe or partial(lc.ridge, scale=2), or a distribution such as "
                "dist.Normal(0, 1)."
            )
        matched[label] = prior
    return matched
