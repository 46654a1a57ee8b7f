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


def _labels_of(names: Iterable[object], labels: list[str], prefix: str) -> list[str | None]:
    """The label that each name stands for, if it has the prefix and then names one."""
    by_key = {_key(label): label for label in labels}

    def label_of(text: str) -> str | None:
        bare = text.removeprefix(prefix)
        found = bare if bare in labels else by_key.get(_key(bare))
        return found if text.startswith(prefix) else None

    return [label_of(normalized(str(name))) for name in names]


def match_priors(given: object, labels: list[str], prefix: str) -> dict[str, Any]:
    """Those of the user's priors that name one of `labels` after the prefix, under that label."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"`priors` must map terms to priors, but got {given!r:.80}. Write a dict such as "
            '{"a:b": lc.horseshoe}.'
        )
    priors, matched = dict(given or {}), dict[str, Any]()
    for (name, prior), label in zip(
        priors.items(), _labels_of(priors, labels, prefix), strict=True
    ):
        if label is None:
            continue
        if label in matched:
            raise ValueError(
                f"`priors` names {prefix + label!r} twice, once as {name!r}. Keep one."
            )
        is_class = isinstance(prior, type) and issubclass(prior, Distribution)
        if is_class or not callable(prior):
            raise TypeError(
                f"`priors[{name!r}]` is {prior!r:.60}. Pass one of our priors uncalled, such as "
                "lc.horseshoe or partial(lc.ridge, scale=2), or a distribution such as "
                "dist.Normal(0, 1)."
            )
        matched[label] = prior
    return matched


def refuse_unknown_priors(given: Iterable[object], labels: Mapping[str, list[str]]) -> None:
    """Raise if a key of `priors` names nothing. `labels` has each formula's, by prefix."""
    found = [_labels_of(given, own, prefix) for prefix, own in labels.items()]
    for name, *matches in zip(given, *found, strict=True):
        if any(matches):
            continue
        if f"{name}_" in labels:
            raise ValueError(
                f"`priors` names {name!r}, which has a formula and so is no site of its own. Name "
                f"that formula's terms, such as '{name}_intercept', or remove the formula."
            )
        every = [prefix + label for prefix, own in labels.items() for label in own]
        hint = nearest(normalized(str(name)), every)
        raise ValueError(
            f"`priors` names {name!r}, which is no term of the formula.{hint} What can have a "
            f"prior is {listing(every, 30)}."
        )
