"""A model seen as a function of its unconstrained latents and its constrained sites."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from ..._base.input import Levels
from ..._base.numpyro_private import imputed_sites, was_scanned
from ..._base.types import Arguments, Message, Model, Numeric, Shape, Values
from ..._priors.constraints import axes_of, flatten
from ..._priors.distributions import SubspaceDistribution
from ..._priors.handlers import HELPER, CoordinateHandler, Site, own_masks, total_weight, unwrap


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_unbounded(site: Message) -> bool:
    support = site["fn"].support
    return getattr(support, "base_constraint", support) is constraints.real


def subsampled_plates(trace: dict[str, Message]) -> list[str]:
    plates = ((name, site) for name, site in trace.items() if site["type"] == "plate")
    return [name for name, site in plates if len(site["value"]) != site["args"][0]]


def feasible_value(
    site: Message, unconstrained: Callable[[Shape], Numeric] = jnp.zeros
) -> Array | None:
    """A value for a continuous latent, even one that cannot be sampled."""
    if not is_latent(site) or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
    return transform(unconstrained(shape))


class _Recorder(CoordinateHandler):
    """Draws sites in plain coordinates, or else puts `replacements` in their place.

    It takes every site if `names` is None.
    """

    takes_every_kind = True

    def __init__(
        self, fn: Model, names: Collection[str] | None = None, replacements: Values | None = None
    ) -> None:
        super().__init__(fn)
        self._names, self._replacements = names, replacements or {}
        self.values: Values = {}
        self.sites: dict[str, Site] = {}
        self.earlier: dict[str, list[str]] = {}
        self.helpers: set[str] = set()
        self._seen: list[str] = []

    def draw(self, site: Site) -> Array | None:
        if self._names is not None and site.key not in self._names:
            return None
        self.sites[site.key], self.earlier[site.key] = site, list(self._seen)
        if site.key in self._replacements:
            value = self._replacements[site.key]
        else:
            value = site.draw_cheaply()
            self.helpers |= {f"{site.key}_{suffix}" for suffix in ("kriging", *site.helpers)}
        self._seen.append(site.key)
        self.values[site.key] = value
        return value

    def postprocess_message(self, msg: Message) -> None:
        if is_latent(msg) and is_unbounded(msg) and not msg["infer"].get(HELPER):
            self._seen.append(msg["name"])


class ModelView:
    """Traces a model once without computing, and then evaluates it at any point.

    Attributes:
        latents: the shape and dtype of each continuous latent site, unconstrained.
        sites: the same for the value of each site whose coordinates can be chosen.
        flat_shapes: their shapes with the constraint's axes as one.
        earlier: for each of those, the unbounded latents and such sites that precede it.
        unbounded: the latents whose size says nothing of their prior's width.
        discrete: the latents that are summed out by enumeration.
        enumerated: those, and the sites that are functions of them.
        is_constrained: whether any site at all is on a subspace.
        in_scan: the latents of such sites that `scan` hides from outer handlers.
        subsampled: the plates that subsample.
        axes: the level names of the sites that have them.
        helpers: the sites that only serve as coordinates.
    """

    def __init__(self, model: Model, args: tuple[Any, ...], kwargs: Arguments) -> None:
        self.model = lambda: handlers.seed(model, 0)(*args, **kwargs)
        self.enumerated: set[str] = set()
        self._adaptable: Collection[str] | None = None
        self.latents, self.sites = jax.eval_shape(self._survey)
        if self.discrete:
            jax.eval_shape(self._survey_enumeration)
            self._adaptable = self.sites.keys() - self.enumerated
            self.latents, self.sites = jax.eval_shape(lambda: self._survey())

    def _survey(self) -> tuple[Values, Values]:
        recorder = _Recorder(self.model, self._adaptable)
        initialized = handlers.substitute(recorder, substitute_fn=feasible_value)
        trace = handlers.trace(initialized).get_trace()
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        self.discrete = [name for name, site in latent.items() if site["fn"].support.is_discrete]
        self._check_enumerable(latent)
        self.unbounded = {name for name, site in latent.items() if is_unbounded(site)}
        self.unbounded -= recorder.helpers
        self.earlier = recorder.earlier
        self.flat_shapes = {
            name: flatten(site.fn.constraint, recorder.values[name]).shape
            for name, site in recorder.sites.items()
        }
        self.axes = {
            n: axes for n, s in recorder.sites.items() if (axes := axes_of(s.fn.constraint))
        }
        self.helpers = {name for name, site in latent.items() if site["infer"].get(HELPER)}
        on_subspace = [
            name
            for name, site in latent.items()
            if isinstance(unwrap(site["fn"]), SubspaceDistribution) or name in self.helpers
        ]
        self.is_constrained = bool(on_subspace)
        self.in_scan = [name for name in on_subspace if was_scanned(latent[name])]
        self.subsampled = subsampled_plates(trace)
        self._sizes = {
            name: jnp.size(site["value"])
            for name, site in trace.items()
            if site["type"] == "deterministic"
        }
        self._sizes |= {name: jnp.size(value) for name, value in recorder.values.items()}
        frames = (frame for site in trace.values() for frame in site.get("cond_indep_stack", ()))
        self._plate_depth = max((-frame.dim for frame in frames if frame.dim), default=0)
        free = {
            name: jnp.zeros(biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))
            for name, site in latent.items()
            if name not in self.discrete
        }
        return free, recorder.values

    def levels(self, name: str) -> list[Levels | None]:
        """The levels along each axis of a site, for `by_label`."""
        return [axis.levels for axis in self.axes.get(name, ())] or [None]

    def _check_enumerable(self, latent: dict[str, Message]) -> None:
        for name in self.discrete:
            fn = latent[name]["fn"]
            if not fn.has_enumerate_support:
                raise ValueError(
                    f"Site {name!r} is a latent {type(unwrap(fn)).__name__}, which is discrete and "
                    "cannot be enumerated. Observe it with obs=, or give it a finite support."
                )

    def _survey_enumeration(self) -> None:
        """Enumeration gives an axis to whatever depends on a discrete latent."""
        sizes = _Sizes(_Recorder(self.model))
        self.potential_of(sizes, {n: jnp.zeros(x.shape, x.dtype) for n, x in self.latents.items()})
        grown = {name for name, size in self._sizes.items() if sizes.found.get(name, size) != size}
        self.enumerated = {*self.discrete, *grown}

    def potential_of(self, model: Model, latents: Values) -> Array:
        """The negative log density of `self.model` under handlers, as NUTS would take it."""
        model = unused = UnusedEntries(model)
        if self.discrete:
            # NumPyro's own error says how to install funsor, which only enumeration needs.
            from numpyro.contrib.funsor import config_enumerate, enum

            model = enum(config_enumerate(model), -self._plate_depth - 1)
        energy = potential_energy(model, (), {}, latents, enum=bool(self.discrete))
        return energy + unused.energy(latents)

    def potential(self, latents: Values) -> tuple[Array, Values]:
        """The negative log density in plain coordinates, and the constrained sites' values."""
        recorder = _Recorder(self.model, self._adaptable)
        return self.potential_of(recorder, latents), recorder.values

    def potential_given(self, latents: Values, sites: Values) -> tuple[Array, dict[str, Site]]:
        """The potential of all but the constrained sites, at given values of those."""
        recorder = _Recorder(self.model, self._adaptable, sites)
        return self.potential_of(recorder, latents), recorder.sites


class _Sizes(Messenger):
    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.found: dict[str, int] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "deterministic":
            self.found[msg["name"]] = jnp.size(msg["value"])


class UnusedEntries(Messenger):
    """Finds the entries of the latent behind `obs_mask` whose place an observation takes.

    NumPyro leaves them with a flat density, so they drift without end. Nothing depends on them, and
    so a standard normal holds them still without changing the rest.
    """

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self._names: list[str] = []
        self._counts: dict[str, Array] = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self._names.append(msg["name"])
        if msg["type"] == "sample" and msg["name"].endswith("observed"):
            fn = msg["fn"]
            if (weight := total_weight(own_masks(fn), fn.batch_shape, fn.event_dim)) is not None:
                self._counts[msg["name"]] = weight > 0

    def energy(self, latents: Values) -> Numeric:
        total: Numeric = 0.0
        for name, whole in imputed_sites(self._names).items():
            if not {name, f"{whole}_observed"} <= self._counts.keys():
                continue
            unused = self._counts[f"{whole}_observed"] & ~self._counts[name]
            if name in latents and latents[name].shape[: unused.ndim] == unused.shape:
                squares = latents[name].reshape(*unused.shape, -1) ** 2
                total += 0.5 * (unused * squares.sum(-1)).sum()
        return total
