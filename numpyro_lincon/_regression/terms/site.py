"""A term whose prior the user named, with whatever that leaves out set from the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from ..._base.input import Axis, listing
from ..._base.types import Arguments, Draws, Message, Numeric, Shape
from ..._priors import declaration_of
from ..._priors.handlers import describe_site, sample_helper
from ..design import (
    Design,
    Term,
    categories_shape,
    coefficient_labels,
    cut,
    flattened,
    joint_constraint,
    site_axes,
    stacked,
)
from ..families import scale_prior
from .protocol import Coefficients, PrintedLine, PriorContext, TermPrior, common_unit, shown


class LatentOption(NamedTuple):
    """An option that is the site `name` times `factor`. With a `prior` it is the term's own."""

    name: str
    factor: float = 1.0
    prior: Distribution | None = None

    def value(self, earlier: Draws) -> Numeric:
        """Sample the site, or find it among the `earlier` ones."""
        if self.prior is None:
            return self.factor * earlier[self.name]
        return sample_helper(self.name, self.prior, role="scale")

    def text(self) -> str:
        """The option as it is printed."""
        if self.prior is None:
            return f"{shown(self.factor)} * {self.name}".removeprefix("1 * ")
        return f"{self.name} ~ {shown(self.prior)}"


def options_from_data(name: str, prior: Any, unit: Numeric, context: PriorContext) -> Arguments:
    """The options that set a prior's scale and that the user left out.

    Args:
        unit: for each column, the coefficient that moves the linear predictor by about 1.
    """
    unit, scale = common_unit(unit), context.scale
    typical = unit * context.reach
    by_meaning = {
        "typical size": typical,
        "wide sd": scale.width * typical,
        "scale prior": scale_prior(typical),
        "field sd": {"name": f"{name}_tau", "prior": scale_prior(typical)},
        "noise sd": {"name": scale.noise, "factor": unit} if scale.noise else typical,
        "rows": context.num_rows,
    }
    left_out = declaration_of(prior).left_out
    order = ["scale prior", "wide sd", "rows", "noise sd", "typical size", "field sd"]
    options = context.resolved.get(
        ("options", name),
        lambda: {key: by_meaning[m] for m in order for key in left_out if left_out[key] == m},
    )
    return {key: LatentOption(**x) if isinstance(x, dict) else x for key, x in options.items()}


class _Sampled(Messenger):
    """Keeps the messages of the sample sites inside it, under the names that they have here."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: dict[str, Message] = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample":
            self.messages[msg["name"]] = msg


@dataclass(eq=False, kw_only=True)
class OwnSite(TermPrior):
    """A site with a prior of its own, which holds the coefficients of one term or several.

    Attributes:
        prior: a distribution, or a function of `name`, `arguments` and `options`.
        axes: those of the site, without the categories.
        options: those that were set from the data.
    """

    name: str
    terms: list[Term]
    prior: Distribution | Callable[..., Array]
    axes: list[Axis]
    categories: Axis | None = None
    arguments: tuple[Any, ...] = ()
    options: Arguments = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return tuple(len(axis.levels) for axis in self.axes)

    @property
    def all_options(self) -> Arguments:
        """Those that the user gave, and those that were set from the data."""
        return declaration_of(self.prior).given | self.options

    def is_site(self, term: Term) -> bool:
        return self.name == term.label

    def sample(self, earlier: Draws) -> Draws:
        sampled = _Sampled()
        with sampled:
            value = self._draw(earlier)
        shared = {n: msg["value"] for n, msg in sampled.messages.items() if n in self.scale_sites}
        return {self.name: value, **shared}

    def _draw(self, earlier: Draws) -> Array:
        axes = site_axes(self.axes, self.categories)
        if isinstance(self.prior, Distribution):
            describe_site(self.name, axes)
            return numpyro.sample(self.name, self.prior)
        options = {
            key: x.value(earlier) if isinstance(x, LatentOption) else x
            for key, x in self.options.items()
        }
        drawn = self.prior(self.name, *self.arguments, **options)
        describe_site(self.name, axes, role=None if self.is_site(self.terms[0]) else "other")
        return drawn

    def site_names(self, earlier: Draws) -> list[str]:
        if isinstance(self.prior, Distribution):
            return [self.name]
        sites: dict[str, Message] = {}

        def draw() -> Array:
            with handlers.block(), handlers.trace() as trace, handlers.seed(rng_seed=0):
                drawn = self._draw(earlier)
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
        return [*sites, *(term.label for term in self.terms if not self.is_site(term))]

    def flat(self, values: Draws) -> Numeric:
        """The coefficients of all its terms, end to end."""
        return flattened(values[self.name], self.shape, self.categories)

    def coefficients(self, values: Draws) -> Coefficients:
        pieces = cut(self.flat(values), [term.size for term in self.terms])
        return dict(zip(self.terms, pieces, strict=True))

    def new_groups(self, rng_key: Array, values: Draws, design: Design) -> Coefficients:
        """Draw the whole prior again as often as it takes, with its scalar sites as they are."""
        (term,), shared = self.terms, {name: values[name] for name in self.scale_sites}
        count = design.new_groups[term]

        def draw(key: Array) -> Array:
            with handlers.block(), handlers.seed(rng_seed=key), handlers.substitute(data=shared):
                return flattened(self._draw(values), self.shape, self.categories)

        copies = jax.vmap(draw, out_axes=-2)(jax.random.split(rng_key, -(-count // self.shape[0])))
        flat = jnp.reshape(copies, (*copies.shape[:-2], -1))
        return {term: flat[..., : count * term.size // self.shape[0]]}

    def restriction_along(self, site: str, inward: np.ndarray, context: PriorContext) -> str:
        if site != self.name:
            return ""
        units = self.flat({site: np.ones(self.shape)})
        labels = np.array([x for term in self.terms for x in coefficient_labels(term)])
        for restriction in context.restrictions_on(self.terms):
            rows = stacked([restriction], self.terms)[0].toarray() * units
            cosines = rows @ inward / (np.linalg.norm(rows, axis=1) * np.linalg.norm(inward))
            if not restriction.is_equation and cosines.max() > 1 - 1e-6:
                held = ", ".join(labels[inward != 0])
                return repr(restriction.text) + f" at {held}" * (len(rows) > 1)
        return ""

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        return [line._replace(prior=self.text())]

    def text(self) -> str:
        """The prior as it is printed."""
        if isinstance(self.prior, Distribution):
            return shown(self.prior)
        function = self.prior.func if isinstance(self.prior, partial) else self.prior
        options = (
            f"{key}={x.text() if isinstance(x, LatentOption) else shown(x)}"
            for key, x in self.all_options.items()
        )
        return f"{getattr(function, '__name__', type(function).__name__)}({', '.join(options)})"


def distribution_site(term: Term, prior: Distribution, categories: Axis | None) -> OwnSite:
    """A term without a constraint, whose prior is a NumPyro distribution."""
    if term.has_zero_sums or term.groups or categories:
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
    return OwnSite(name=term.label, terms=[term], prior=whole, axes=term.axes)


def constrained_site(term: Term, prior: Any, context: PriorContext) -> OwnSite:
    """A term whose prior is a function of its name and its constraint."""
    categories = context.categories
    if not term.shape and not categories:
        raise TypeError(
            f"{term.label!r} is one number, and our priors are for several. Give it a "
            "distribution such as dist.Normal(0, 1), name 'slopes' to shrink all slopes "
            f"together, or if its values are levels write C({term.label})."
        )
    if restrictions := context.restrictions_on([term]):
        constraint = joint_constraint(restrictions, [term], term.axes, categories)
    else:
        constraint = term.constraint(categories)
    return OwnSite(
        name=term.label,
        terms=[term],
        prior=prior,
        axes=term.axes,
        categories=categories,
        arguments=(constraint,),
        options=options_from_data(term.label, prior, context.centrings[term].unit, context),
    )
