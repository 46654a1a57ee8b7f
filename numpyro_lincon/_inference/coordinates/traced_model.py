"""A model, traced with the values of its constrained sites cut loose from their priors.

Fitted coordinates read the trace alone. They are checked against `TracedModel.run_model`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import potential_energy

from ..._base.arrays import is_zero
from ..._base.input import listing
from ..._base.numpyro_private import is_jacobian
from ..._base.threads import tracing
from ..._base.tracing import TracedFunction
from ..._base.types import Arguments, Message, Model, Numeric, Shape, Values
from ..._priors.constraints import is_homogeneous, particular_solution
from ..._priors.distributions import SubspaceDistribution
from ..._priors.handlers import (
    HELPER,
    CoordinateHandler,
    Site,
    SiteNames,
    given_value,
    total_density_only,
    unwrap,
)
from .latents import (
    Enumeration,
    UnusedEntries,
    feasible_value,
    is_latent,
    latent_shapes,
    subsampled_plates,
)
from .potentials import LOCATION_SCALE, is_plain, misfit_of, potential_of, standard_law
from .start import StartingPoint, given_starts, origin_of, start_of


class NormalPrior(NamedTuple):
    """Independent normals. For a response, `loc` is the mean less what was observed."""

    loc: Numeric
    scale: Numeric

    def potential(self, deviation: Array) -> Array:
        """The negative log density of each entry, at a distance from `loc`."""
        squares = (deviation / self.scale) ** 2
        return 0.5 * (squares + math.log(2 * math.pi)) + jnp.log(self.scale)


class LocationScalePrior(NamedTuple):
    """Independent values `loc` + `scale` * z, where z follows `standard` and `scale` is latent."""

    loc: Numeric
    scale: Numeric
    standard: dist.Distribution

    def potential(self, deviation: Array) -> Array:
        """The negative log density of each entry, at a distance from `loc`."""
        return jnp.log(self.scale) - self.standard.log_prob(deviation / self.scale)

    def stretch(self, deviation: Array) -> Array:
        """How much wider than `scale` a normal is that pulls as hard at this distance, or 1."""
        pull = jax.grad(lambda x: self.potential(x).sum())(deviation)
        ratio = jnp.sqrt(deviation / pull) / self.scale
        return jnp.where(jnp.isfinite(ratio), jnp.maximum(ratio, 1), 1)


class SubspacePrior(NamedTuple):
    """The prior of a constrained site.

    `offset` is a solution of a constraint whose b is not zero, and `mean` is that of `fn`.
    """

    fn: SubspaceDistribution
    weight: Array | None
    offset: Array | None
    mean: Array | None


Prior: TypeAlias = NormalPrior | LocationScalePrior | SubspacePrior


class Parts(NamedTuple):
    """What the trace computes. Each dict is by site.

    Attributes:
        potentials: the negative log densities, but for the sites that were cut loose.
        summed_out: with enumerated latents, the total that takes the place of `potentials`.
        sites: the value of each site that a fit reports.
        priors: those of the sites that were cut loose, of the plain normal latents, and of
            those with another location-scale law and a latent scale.
        responses: the observed sites that are plain normals.
        origins: where each latent starts, unconstrained.
        starts: the values that the user gave for sites that were cut loose.
        remainder: if one of the potentials is a stand-in, the true one less that.
    """

    potentials: Values
    summed_out: Array | None
    sites: Values
    priors: dict[str, Prior]
    responses: dict[str, NormalPrior]
    origins: dict[str, StartingPoint]
    starts: Values
    remainder: Array | None = None


class Subsampled(ValueError):
    def __init__(self, plates: list[str]) -> None:
        self.plates = plates
        super().__init__(
            f"The plates {listing(plates)} subsample, but NUTS needs the whole likelihood. "
            'Remove `subsample_size`, or use method="svi" or lc.batch_svi.'
        )


def deviation_key(name: str) -> tuple[str, str]:
    """The input that holds a site's distance from its prior's mean, for its helper sites."""
    return name, "deviation"


class _CutLoose(CoordinateHandler):
    """Puts `inputs`, or else zeros, in place of the sites in `names`, or of all that it can."""

    takes_every_kind = True
    leaves_held = False

    def __init__(
        self, fn: Model, names: Collection[str] | None, inputs: Any = None, bases: bool = False
    ) -> None:
        super().__init__(fn)
        self._names, self._inputs, self._bases = names, inputs, bases
        self.sites: dict[str, Site] = {}
        self.priors: dict[str, SubspacePrior] = {}
        self.shapes: dict[Any, Shape] = {}

    def draw(self, site: Site) -> Array | None:
        name, fn = site.key, site.fn
        if (self._names is not None and name not in self._names) or not site.may_be_replaced():
            return None
        if self.leaves_held and (site.holds_latents() or given_value(site.name, site.wrapped)):
            return None
        # A user's subclass may have another density, which a centred site would follow.
        if site.method == "centered" and not type(fn).__module__.startswith("numpyro_lincon"):
            return None
        self.sites[name] = site
        self.shapes[name] = site.batch_shape + fn.event_shape
        self.shapes[deviation_key(name)] = (*site.batch_shape, site.deviation_size)
        if self._inputs is None:
            return jnp.zeros(self.shapes[name])
        is_shifted = not is_homogeneous(fn.constraint)
        offset = particular_solution(fn.constraint, jnp.result_type(float)) if is_shifted else None
        is_centred = not is_shifted and is_zero(getattr(fn, "loc", None))
        self.priors[name] = SubspacePrior(
            fn, site.total_weight(), offset, None if is_centred else fn.mean
        )
        site.record_latents(self._inputs[name], self._inputs[deviation_key(name)], self._bases)
        return self._inputs[name]


class _Run(NamedTuple):
    """One run of a model. `of_unused` is the part of `potential` that `UnusedEntries` adds."""

    latents: Values
    cut: _CutLoose
    trace: dict[str, Message]
    potential: Array
    of_unused: Array


class TracedModel:
    """The trace of a model on its data.

    Args:
        adapt: whether any site may have coordinates other than the model's own.
        record_bases: whether to record every `{name}_base`, even where that is costly.
        as_written: whether to forgo the quicker forms of a density, such as merged rows.
        cut_held: whether to cut loose even a site for which `substitute` holds a value.

    Attributes:
        graph: a function of each unconstrained latent, and of each site that was cut loose.
        parts: its outputs.
        shapes: those of its inputs.
        order: the latents and the sites that were cut loose, in the model's order.
        site_shapes: the shape of each site that a fit reports, in the model's order.
        sampled: the model's sample sites that were not cut loose, observed or not.
        jacobians: for each bounded latent, the factor that NumPyro adds for unconstraining it.
        methods: the `method` of each site that was cut loose.
        names: the level names and helper sites that the priors described.
        discrete: the latents that are summed out by enumeration.
        num_observations: how many numbers are observed.
        has_numbers: whether the model's arguments include a float.
    """

    def __init__(
        self,
        model: Model,
        args: tuple[Any, ...],
        kwargs: Arguments,
        adapt: bool = True,
        record_bases: bool = False,
        as_written: bool = False,
        cut_held: bool = False,
    ) -> None:
        self._written = lambda: handlers.seed(model, 0)(*args, **kwargs)
        self._model = self._written if as_written else total_density_only(self._written)
        self._adapt, self._record_bases, self._cut_held = adapt, record_bases, cut_held
        self._view: Enumeration | None = None
        self._candidates: Collection[str] | None = None if adapt else ()
        self.has_numbers = any(map(_is_float, jax.tree.leaves((args, kwargs))))
        with tracing():
            jax.eval_shape(self._survey)
            if self.discrete:
                self._view = Enumeration(self._model)
                self._candidates = self._view.unaffected if adapt else ()
                jax.eval_shape(lambda: self._survey())
            dtype = jnp.result_type(float)
            examples = {key: jax.ShapeDtypeStruct(s, dtype) for key, s in self.shapes.items()}
            self.graph = TracedFunction(self._trace, examples)
        parts: Parts = self.graph.outputs
        # A scale that is fixed makes no funnel, so such a site keeps its own coordinates.
        priors = {
            name: prior
            for name, prior in parts.priors.items()
            if not isinstance(prior, LocationScalePrior) or self.graph.sources(prior.scale)
        }
        self.parts = parts._replace(priors=priors)

    def _survey(self) -> None:
        cut = _CutLoose(self._model, self._candidates)
        cut.leaves_held = not self._cut_held
        sites = handlers.trace(handlers.substitute(cut, substitute_fn=feasible_value)).get_trace()
        if subsampled := subsampled_plates(sites):
            raise Subsampled(subsampled)
        self.discrete = [
            n for n, s in sites.items() if is_latent(s) and s["fn"].support.is_discrete
        ]
        observed = (s for s in sites.values() if s.get("is_observed"))
        self.num_observations = sum(math.prod(jnp.shape(site["value"])) for site in observed)
        self.methods = {name: site.method for name, site in cut.sites.items()}
        self.shapes = cut.shapes | latent_shapes(sites)
        self.order = [name for name in sites if name in self.shapes]
        self.order += [name for name in cut.sites if name not in sites]
        if not self.order:
            raise ValueError("The model has no continuous latent site, so there is nothing to fit.")

    def _run(self, model: Model, inputs: dict[Any, Array]) -> _Run:
        latents = {name: inputs[name] for name in self.order if name not in self.methods}
        cut = _CutLoose(model, self.methods, inputs, self._record_bases)
        unused = UnusedEntries(cut)
        tracer = handlers.trace(unused)
        potential = potential_energy(tracer, (), {}, latents)
        of_unused = jnp.asarray(unused.potential(latents))
        return _Run(
            latents=latents,
            cut=cut,
            trace=tracer.trace,
            potential=potential + of_unused,
            of_unused=of_unused,
        )

    def _summed_out(self, model: Model, inputs: dict[Any, Array], run: _Run) -> Array | None:
        if self._view is None:
            return None
        return self._view.potential_of(_CutLoose(model, self.methods, inputs), run.latents)

    def run_model(self, inputs: dict[Any, Array]) -> tuple[Array, Values]:
        """NumPyro's own potential and the sites, from a fresh run of the model as it was written.

        The potential leaves out the priors of the sites that were cut loose.
        """
        with tracing():
            run = self._run(self._written, inputs)
            summed_out = self._summed_out(self._written, inputs, run)
        sites = {name: jnp.asarray(run.trace[name]["value"]) for name in self.site_shapes}
        return run.potential if summed_out is None else summed_out, sites

    def _trace(self, inputs: dict[Any, Array]) -> Parts:
        self.names = SiteNames(self._model)
        run = self._run(self.names, inputs)
        latents, cut = run.latents, run.cut
        sampled = {name: site for name, site in run.trace.items() if site["type"] == "sample"}
        hidden = self._view.enumerated if self._view else ()
        sites = {
            name: jnp.asarray(site["value"])
            for name, site in run.trace.items()
            if (is_latent(site) or site["type"] == "deterministic") and name not in hidden
        }
        self.site_shapes = {name: x.shape for name, x in sites.items()}
        self.sampled = [name for name, site in sampled.items() if not is_jacobian(site)]
        starts = given_starts(self.names.starts, self.order)
        self.jacobians = {
            name: before
            for before, name in itertools.pairwise(sampled)
            if is_jacobian(sampled[before])
        }
        laws = {
            name: unwrap(site["fn"])
            for name, site in sampled.items()
            if self._adapt and not self._view and is_plain(site, dist.Normal, *LOCATION_SCALE)
            if not site["infer"].get(HELPER)
        }
        return Parts(
            potentials={name: potential_of(site) for name, site in sampled.items()}
            | {"": run.of_unused},
            summed_out=self._summed_out(self._model, inputs, run),
            sites=sites,
            priors=cut.priors
            | {name: _prior_of(fn) for name, fn in laws.items() if name in latents},
            responses={
                name: NormalPrior(misfit_of(sampled[name]), fn.scale)
                for name, fn in laws.items()
                if name not in latents and type(fn) is dist.Normal
            },
            origins={
                name: origin_of(sampled[name], x, starts.get(name)) for name, x in latents.items()
            },
            starts={
                name: start_of(name, starts[name], self.shapes[name], site.fn.support)
                for name, site in cut.sites.items()
                if name in starts
            },
        )


def _prior_of(fn: dist.Distribution) -> NormalPrior | LocationScalePrior:
    if type(fn) is dist.Normal:
        return NormalPrior(loc=fn.loc, scale=fn.scale)
    return LocationScalePrior(loc=fn.loc, scale=fn.scale, standard=standard_law(fn))


def _is_float(x: object) -> bool:
    is_scalar = isinstance(x, np.ndarray | np.generic | jax.Array) and x.ndim == 0
    return isinstance(x, float) or (is_scalar and jnp.issubdtype(jnp.result_type(x), jnp.floating))
