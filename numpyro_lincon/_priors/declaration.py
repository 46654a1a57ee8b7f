"""What each prior takes and what its options mean, for code that calls a prior for the user."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from numpyro.distributions import Distribution

from .._base.types import Arguments

Prior = TypeVar("Prior", bound=Callable[..., Any])
Structure = Literal["constraint", "size", "graph"]
Kind = Literal["normal population", "walk", "other"]
Meaning = Literal[
    "wide sd", "field sd", "typical size", "scale prior", "noise sd", "rows", "user's value"
]
"""What an option is. All but "rows" are in the units of the coefficients.

- "wide sd": a fixed sd that should hardly shrink a coefficient.
- "field sd": the sd of a whole walk or map, which is usually learnt.
- "typical size": the scale of the prior on a global scale.
- "scale prior": a distribution for the term's scale.
- "noise sd": the residual sd.
- "rows": the number of observations.
- "user's value": a centre or a fixed global scale, which the data never set.
"""


class Option(NamedTuple):
    """An option that applies only if `needs` is given, and none of `unless`."""

    meaning: Meaning
    needs: str | None = None
    unless: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """What a prior is.

    Attributes:
        takes: what follows the site's name: a constraint, the size of a walk, or a graph.
        takes_times: whether it also takes `num_times`, and returns a table of areas by times.
        kind: "normal population" is a normal with one learnt sd for each effect, and "walk" has
            the options of `random_walk`.
        options: those that depend on the data's units or size.
        given: the options that a `partial` has set.
    """

    takes: Structure = "constraint"
    takes_times: bool = False
    kind: Kind = "other"
    options: dict[str, Option] = field(default_factory=dict)
    given: Arguments = field(default_factory=dict)

    @property
    def has_own_scale(self) -> bool:
        """Whether the user gave an option in the units of the coefficients."""
        return any(self.options[key].meaning != "rows" for key in self.options.keys() & self.given)

    @property
    def left_out(self) -> dict[str, Meaning]:
        """The options that the data may set, with what each means."""
        return {
            key: option.meaning
            for key, option in self.options.items()
            if option.meaning != "user's value"
            and (option.needs is None or option.needs in self.given)
            and self.given.keys().isdisjoint([key, *option.unless])
        }


GLOBAL_SCALE: dict[str, Any] = {
    "global_scale": Option("typical size", unless=("tau", "expected_nonzero")),
    "tau": Option("user's value"),
}
SPARSITY: dict[str, Any] = {
    "noise_scale": Option("noise sd", needs="expected_nonzero"),
    "num_obs": Option("rows", needs="expected_nonzero"),
}

_DECLARED: list[tuple[Callable[..., Any], Declaration]] = []
"""These are kept apart from the functions, since `functools.wraps` would copy an attribute."""


def declare(
    takes: Structure,
    *,
    takes_times: bool = False,
    kind: Kind = "other",
    **options: Any,
) -> Callable[[Prior], Prior]:
    """Record what a prior is, and leave it unchanged. Each option is a `Meaning` or an `Option`."""

    def record(prior: Prior) -> Prior:
        found = {key: x if isinstance(x, Option) else Option(x) for key, x in options.items()}
        if "loc" in inspect.signature(prior).parameters:
            found["loc"] = Option("user's value")
        declared = Declaration(takes=takes, takes_times=takes_times, kind=kind, options=found)
        _DECLARED.append((prior, declared))
        return prior

    return record


def declaration_of(prior: Any) -> Declaration:
    """The declaration of any prior: one of ours, a user's function, or a `partial` of either."""
    if isinstance(prior, Distribution):
        return Declaration()
    function, given = (prior.func, prior.keywords) if isinstance(prior, partial) else (prior, {})
    declared = next((found for known, found in _DECLARED if known is function), None)
    declared = declared or _from_signature(function, given)
    return replace(declared, given=dict(given))


def _from_signature(function: Callable[..., Any], given: Collection[str]) -> Declaration:
    """A user's function declares nothing, so its parameters mean what ours of those names do."""
    names = list(inspect.signature(function).parameters)
    options = GLOBAL_SCALE | SPARSITY
    options |= {"scale": Option("wide sd"), "slab_scale": Option("wide sd")}
    options |= {"scale_prior": Option("scale prior"), "loc": Option("user's value")}
    if "global_scale" not in names:
        options["noise_scale"] = Option("noise sd")
    structures: dict[str, Structure] = {"size": "size", "graph": "graph"}
    return Declaration(
        takes=structures.get("".join(names[1:2]), "constraint"),
        takes_times="num_times" in names,
        options={key: option for key, option in options.items() if key in (*names, *given)},
    )
