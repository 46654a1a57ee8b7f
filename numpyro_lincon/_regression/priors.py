"""Priors that a user names for a term, with whatever they leave out set from the data."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from .._base.input import Axis, listing
from .._base.types import Arguments, Draws, Message, Numeric, Shape
from .._priors import icar, random_walk, space_time
from .._priors.constraints import LinearConstraint
from .._priors.designs import Graph
from .._priors.handlers import describe_site, sample_helper
from .arithmetic import categories_shape, cut, flattened, site_axes
from .families import scale_prior
from .formula import Categorical, nearest, normalized, spelling
from .terms import Term

_SCALE_OPTIONS = {"scale", "scale_prior", "global_scale", "tau", "noise_scale", "slab_scale"}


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


def unwrapped(prior: Any) -> tuple[Any, Arguments]:
    """The function, and the options that the user gave it."""
    return (prior.func, dict(prior.keywords)) if isinstance(prior, partial) else (prior, {})


def graph_of(prior: Any) -> Graph | None:
    return unwrapped(prior)[1].get("graph")


def structure_of(prior: Any) -> str:
    """What a prior takes after its name: "constraint", "size" or "graph"."""
    if isinstance(prior, Distribution):
        return "constraint"
    second = list(inspect.signature(unwrapped(prior)[0]).parameters)[1:2]
    return second[0] if second in (["size"], ["graph"]) else "constraint"


def has_own_scale(prior: Any) -> bool:
    return bool(unwrapped(prior)[1].keys() & (_SCALE_OPTIONS | {"loc"}))


class Sizes(NamedTuple):
    """What the data say of a term's size.

    Attributes:
        typical: the coefficient that moves the linear predictor by the response's spread.
        wide: the sd of a weak ridge.
        per_sigma: `typical` over that spread, if the family has a `sigma`.
    """

    typical: float
    wide: float
    per_sigma: float | None
    num_rows: float


class LatentOption(NamedTuple):
    """An option that is the site `name` times `factor`. With a `prior` it is the term's own."""

    name: str
    factor: float = 1.0
    prior: Distribution | None = None


def options_from_data(name: str, prior: Any, sizes: Sizes) -> Arguments:
    """The options that set the prior's scale and that the user left out."""
    function, given = unwrapped(prior)
    noise = sizes.typical if sizes.per_sigma is None else LatentOption("sigma", sizes.per_sigma)
    wanted: Arguments = {"scale_prior": scale_prior(sizes.typical), "slab_scale": sizes.wide}
    accepted = inspect.signature(function).parameters
    if "expected_nonzero" in given:
        wanted |= {"num_obs": sizes.num_rows, "noise_scale": noise}
    elif "global_scale" not in accepted:
        wanted["noise_scale"] = noise
    elif "tau" not in given:
        wanted["global_scale"] = sizes.typical
    is_field = function in (icar, random_walk, space_time)
    wanted["scale"] = (
        LatentOption(f"{name}_tau", prior=wanted["scale_prior"]) if is_field else sizes.wide
    )
    return {key: x for key, x in wanted.items() if key in accepted and key not in given}


class _Sampled(Messenger):
    """Keeps the messages of the sample sites inside it, under the names that they have here."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: dict[str, Message] = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample":
            self.messages[msg["name"]] = msg


@dataclass(eq=False)
class OwnSite:
    """A site with its own prior, which holds the centred coefficients of one term or several.

    Attributes:
        prior: a distribution, or a function of `name`, `arguments` and `options`.
        options: those that were set from the data.
        axes: those of the site, without the categories.
        units: what its entries are multiplied by.
        trend: a direction that the prior leaves out, and the sd of the coefficient that it gets.
    """

    name: str
    terms: list[Term]
    prior: Distribution | Callable[..., Array]
    axes: list[Axis]
    categories: Axis | None
    arguments: tuple[Any, ...] = ()
    options: Arguments = field(default_factory=dict)
    units: np.ndarray | None = None
    trend: tuple[np.ndarray, float] | None = None
    scale_sites: list[str] = field(default_factory=list)

    @property
    def shape(self) -> Shape:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def is_reported(self) -> bool:
        """Whether the site is the term's own, which then needs no other."""
        return self.name == self.terms[0].label

    def sample(self, parameters: Draws) -> Draws:
        """The site, and the sites that new groups would share with the fitted ones."""
        sampled = _Sampled()
        with sampled:
            values = {self.name: self._draw(parameters)}
        if self.trend is not None:
            name = f"{self.terms[0].label}_trend"
            values[name] = numpyro.sample(name, dist.Normal(0.0, self.trend[1]))
        shared = {n: msg["value"] for n, msg in sampled.messages.items() if n in self.scale_sites}
        return values | shared

    def _draw(self, parameters: Draws) -> Array:
        axes = site_axes(self.axes, self.categories)
        if isinstance(self.prior, Distribution):
            describe_site(self.name, axes)
            return numpyro.sample(self.name, self.prior)

        def value(option: Any) -> Any:
            if not isinstance(option, LatentOption):
                return option
            if option.prior is None:
                return option.factor * parameters[option.name]
            return sample_helper(option.name, option.prior)

        options = {key: value(option) for key, option in self.options.items()}
        drawn = self.prior(self.name, *self.arguments, **options)
        describe_site(self.name, axes, is_helper=not self.is_reported)
        return drawn

    def try_out(self, parameters: Iterable[str]) -> list[str]:
        """Trace the prior, so that a fault shows when the model is built. Returns its sites."""
        if isinstance(self.prior, Distribution):
            return [self.name]
        sites: dict[str, Message] = {}

        def draw() -> Array:
            with handlers.block(), handlers.trace() as trace, handlers.seed(rng_seed=0):
                drawn = self._draw(dict.fromkeys(parameters, 1.0))
            sites.update(trace)
            return drawn

        label = self.terms[0].label if len(self.terms) == 1 else self.name
        try:
            found = getattr(jax.eval_shape(draw), "shape", None)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"The prior of {label!r} cannot be used: {error}") from error
        shape = self.shape + categories_shape(self.categories)
        if found != shape or self.name not in sites:
            raise ValueError(
                f"The prior of {label!r} must record a site of shape {shape} under the name that "
                f"it is given, and return it. It recorded {listing(list(sites)) or 'nothing'} and "
                f"returned the shape {found}. Have it end in one of our priors, such as lc.ridge."
            )
        scalars = (n for n, x in sites.items() if x["type"] == "sample" and not x["fn"].shape())
        self.scale_sites = list(scalars)
        return list(sites)

    def centred(self, values: Draws) -> dict[Term, Numeric]:
        flat = flattened(values[self.name], self.shape, self.categories)
        if self.units is not None:
            flat = flat * self.units
        if self.trend is not None:
            flat = flat + values[f"{self.terms[0].label}_trend"][..., None] * self.trend[0]
        return dict(zip(self.terms, cut(flat, [term.size for term in self.terms]), strict=True))

    def fresh(self, rng_key: Array, values: Draws, count: int) -> dict[Term, Numeric]:
        """New groups: further draws of the whole prior, with its scalar sites as they are."""
        (term,), shared = self.terms, {name: values[name] for name in self.scale_sites}

        def draw(key: Array) -> Array:
            with handlers.block(), handlers.seed(rng_seed=key), handlers.substitute(data=shared):
                return flattened(self._draw(values), self.shape, self.categories)

        copies = jax.vmap(draw, out_axes=-2)(jax.random.split(rng_key, -(-count // self.shape[0])))
        flat = jnp.reshape(copies, (*copies.shape[:-2], -1))
        return {term: flat[..., : count * term.size // self.shape[0]]}


def distribution_site(term: Term, prior: Distribution, categories: Axis | None) -> OwnSite:
    if term.zero_sums().shape[0] or term.groups or categories:
        remedy = f"partial(lc.ridge, scale=1), or give {term.label + '_tau'!r} a distribution"
        raise TypeError(
            f"The prior of {term.label!r} is a {type(prior).__name__}, but that term is "
            "constrained or is a sample of groups. Pass one of our priors, such as "
            f"{remedy if term.groups else 'lc.horseshoe or partial(lc.ridge, scale=1)'}."
        )
    batch = term.shape[: max(len(term.shape) - prior.event_dim, 0)]
    fits = all(n in (1, m) for n, m in zip(prior.shape()[::-1], term.shape[::-1], strict=False))
    if not fits or len(prior.shape()) > len(term.shape) or prior.support.is_discrete:
        raise ValueError(
            f"The prior of {term.label!r} is a {type(prior).__name__} of shape {prior.shape()}, "
            f"but the term has shape {term.shape}. Pass a continuous one that broadcasts to it."
        )
    whole = prior.expand(batch).to_event(len(batch)) if batch else prior
    return OwnSite(term.label, [term], whole, term.axes, None)


def constrained_site(
    name: str,
    terms: list[Term],
    prior: Any,
    constraint: LinearConstraint,
    axes: list[Axis],
    categories: Axis | None,
    sizes: Sizes,
) -> OwnSite:
    options = options_from_data(name, prior, sizes)
    return OwnSite(name, terms, prior, axes, categories, (constraint,), options)


def field_site(
    term: Term, prior: Any, categories: Axis | None, sizes: Sizes, has_slope: bool
) -> OwnSite:
    """A walk or a map. `has_slope` says whether the formula has a slope along the walk."""
    function, given = unwrapped(prior)
    factors = (term.groups.factors if term.groups else ()) + term.cells.factors
    is_table = "num_times" in inspect.signature(function).parameters
    if categories or len(term.shape) != 1 + is_table or len(factors) > len(term.shape):
        raise ValueError(
            f"The prior of {term.label!r} is a walk or a map, which needs "
            f"{'a table of areas by times' if is_table else 'the levels of one factor'}, but the "
            f"term has shape {term.shape}{' for each category' * bool(categories)}. Write C(x) "
            "for a numeric column's levels, or use a prior such as lc.horseshoe."
        )
    if factors and not term.margins and not term.groups:
        raise ValueError(
            f"The prior of {term.label!r} is a walk or a map, which sums to zero, but no other "
            "term holds its mean. Keep the intercept, or for a slope write x*a."
        )
    options = options_from_data(term.label, prior, sizes)
    site = OwnSite(term.label, [term], prior, term.axes, None, options=options)
    if structure_of(prior) == "graph":
        if not isinstance(given.get("graph"), Graph):
            raise TypeError(
                f"The prior of {term.label!r} needs a map, but its `graph` is "
                f"{given.get('graph')!r:.40}. Write partial(lc.bym2, graph=lc.Graph...)."
            )
        options |= {"num_times": term.shape[1]} if is_table else {}
        return site
    site.arguments = term.shape
    times = _times_of(factors[0]) if factors else None
    if function is random_walk and not given.get("cyclic"):
        if times is not None and "locations" not in given:
            options["locations"] = times
        if given.get("order") == 2 and not has_slope:
            # A second-order walk has no slope, and the term must span what any other prior would.
            at = np.asarray(
                given.get("locations", options.get("locations", range(term.size))), float
            )
            site.name, site.trend = f"{term.label}_walk", (at - at.mean(), sizes.wide / at.std())
    return site


def _times_of(factor: Categorical) -> np.ndarray | None:
    """The places of a walk's levels, if they are numbers or dates in order."""
    levels: Any = factor.levels
    if isinstance(levels[0], str):
        numbers = [[int(digits) for digits in re.findall("[0-9]+", level)] for level in levels]
        if not factor.is_declared and not (all(numbers) and numbers == sorted(numbers)):
            warnings.warn(
                f"The walk over {factor.label!r} takes its levels in alphabetical order: "
                f"{listing(levels, 5)}. Make the column a categorical to state their order.",
                stacklevel=2,
            )
        return None
    try:
        times = np.array([(level - levels[0]) / (levels[1] - levels[0]) for level in levels], float)
    except TypeError:
        return None
    is_numeric = isinstance(levels[0], int | float) and levels[1] > levels[0]
    times = np.array(levels, float) if is_numeric else times
    return times if (np.diff(times) > 0).all() else None
