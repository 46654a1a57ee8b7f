"""The family of `AutoShrinkage(joint=False)`, in which the terms of a model are independent."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Normal, TransformedDistribution, constraints
from numpyro.distributions.transforms import biject_to

from ..._base.numpyro_private import GuideBase
from ..._base.types import Message, Model, Shape, Values
from ..._priors.distributions import FittedTransform, coordinates_of, transform_of, whiten
from ..._priors.handlers import CoordinateHandler, Site, StandIn, unwrap
from ..coordinates import is_latent


class SeparateGuide(GuideBase):
    """A mean field, except that each constrained site stays conditional on its scales.

    Given its scales, a site has the posterior that a Gaussian likelihood would give it. That
    likelihood's precision and z-score for each coefficient are learned, as the parameters
    `{name}_auto_log_precision` and `{name}_auto_score`. All other sites are as in `AutoNormal`.
    """

    _init_scale: float

    def prepare(self, start: Values, /, *args: Any, **kwargs: Any) -> None:
        self._arguments = args, kwargs
        latent = {name: site for name, site in self.prototype_trace.items() if is_latent(site)}
        sizes = {n: s["args"][0] for n, s in self.prototype_trace.items() if s["type"] == "plate"}
        values = {name: site["value"] for name, site in latent.items()}
        survey = _Survey(self.model)
        handlers.block(handlers.seed(handlers.substitute(survey, values), 0))(*args, **kwargs)

        def full_shape(name: str, shape: Shape, event_dim: int) -> Shape:
            """With any subsampled plate at its whole size."""
            full = list(shape)
            for frame in latent[name]["cond_indep_stack"]:
                if frame.size != sizes[frame.name]:
                    full[frame.dim - event_dim] = sizes[frame.name]
            return tuple(full)

        self._mean_field: dict[str, tuple[Array, int]] = {}
        self._conditional: dict[str, tuple[Shape, int]] = {}
        for name, site in latent.items():
            loc = start[name]
            event_dim = site["fn"].event_dim + jnp.ndim(loc) - jnp.ndim(site["value"])
            if name in survey.sites:
                key, size = survey.sites[name]
                shape = full_shape(name, (*jnp.shape(loc)[:-1], size), event_dim)
                self._conditional[key] = shape, event_dim
            else:
                shape = full_shape(name, jnp.shape(loc), event_dim)
                self._mean_field[name] = jnp.resize(loc, shape), event_dim
        self._subsampled = {
            frame.name: sizes[frame.name]
            for site in latent.values()
            for frame in site["cond_indep_stack"]
            if frame.size != sizes[frame.name]
        }

    def __call__(self, *args: Any, **kwargs: Any) -> Values:
        plates = self.plates(*args, **kwargs)
        values = {name: self._sample_mean_field(name, plates) for name in self._mean_field}
        likelihoods = {
            name: (
                numpyro.param(f"{name}_{self.prefix}_log_precision", jnp.zeros(shape)),
                numpyro.param(f"{name}_{self.prefix}_score", jnp.zeros(shape)),
                event_dim,
            )
            for name, (shape, event_dim) in self._conditional.items()
        }
        if not likelihoods:
            return values
        # The scales are whatever the model makes of the other latents, so the model is run.
        known = dict(values)
        for name, plate in plates.items():
            with plate as indices:
                known[name] = indices
        conditioner = _Conditioner(handlers.substitute(self.model, known), likelihoods)
        conditioner(*args, **kwargs)
        return {**values, **conditioner.values}

    def _sample_mean_field(self, name: str, plates: dict[str, Any]) -> Array:
        site, (start, event_dim) = self.prototype_trace[name], self._mean_field[name]
        with ExitStack() as context:
            for frame in site["cond_indep_stack"]:
                context.enter_context(plates[frame.name])
            loc = numpyro.param(f"{name}_{self.prefix}_loc", start, event_dim=event_dim)
            scale = numpyro.param(
                f"{name}_{self.prefix}_scale",
                jnp.full_like(start, self._init_scale),
                constraint=constraints.softplus_positive,
                event_dim=event_dim,
            )
            normal = Normal(loc, scale).to_event(event_dim)
            return numpyro.sample(
                name, TransformedDistribution(normal, biject_to(site["fn"].support))
            )


def _latent_name(site: Site) -> str:
    return site.key if site.method == "centered" else f"{site.key}_base"


class _Survey(CoordinateHandler):
    """Finds the sites to keep conditional: for each one's latent site, its name and K."""

    def __init__(self, fn: Model) -> None:
        super().__init__(fn)
        self.sites: dict[str, tuple[str, int]] = {}

    def draw(self, site: Site) -> None:
        self.sites[_latent_name(site)] = site.key, site.fn.constraint.size


class _Conditioner(CoordinateHandler):
    """Runs the model as a guide: draws the constrained sites, and hides all the others."""

    def __init__(self, fn: Model, likelihoods: dict[str, Any]) -> None:
        super().__init__(fn)
        self._likelihoods = likelihoods
        self.values: Values = {}

    def draw(self, site: Site) -> Array | None:
        if site.key not in self._likelihoods:
            return None
        log_precision, z_score, event_dim = self._likelihoods[site.key]
        log_precision, z_score = (numpyro.subsample(x, event_dim) for x in (log_precision, z_score))
        root = jnp.exp(0.5 * log_precision)
        fitted = FittedTransform(site.fn, root**2, root * z_score, weight=site.total_weight(self))
        # The model's own scales and masks belong to its density, and not to the guide's.
        draw = partial(site.sample, fn=_Conditional(site, fitted), without=site.weights(self))
        if site.method == "centered":
            return draw("")
        return transform_of(site.fn, site.method)(draw("base"))

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and isinstance(unwrap(msg["fn"]), _Conditional):
            return
        super().process_message(msg)
        if msg["type"] in ("sample", "deterministic", "plate", "control_flow"):
            msg["stop"] = True
            if msg["type"] == "plate" and msg["value"] is not None:
                msg["args"] = msg["args"][0], len(msg["value"])
            if msg["type"] != "deterministic" and msg["value"] is None:
                # Nothing will use this draw, but without a key it would raise.
                msg["kwargs"]["rng_key"] = jax.random.key(0)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and not msg.get("stop"):
            self.values[msg["name"]] = msg["value"]


class _Conditional(StandIn):
    """Standard normal fitted coordinates, as the value of the model's own latent site."""

    pytree_data_fields = ("onto_site", "onto_latent")

    def __init__(self, site: Site, fitted: FittedTransform) -> None:
        self.onto_site, centre = fitted, fitted.map.centre
        self.onto_latent = None if site.method == "centered" else transform_of(site.fn, site.method)
        super().__init__(
            centre.shape[:-1], centre.shape[-1:] if self.onto_latent else site.fn.event_shape
        )

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector if self.onto_latent else self.onto_site.constraint

    def sample_with_intermediates(self, key: Array, sample_shape: Shape = ()) -> tuple[Array, Any]:
        fitted = self.onto_site.map
        u = jax.random.normal(key, sample_shape + fitted.centre.shape, fitted.centre.dtype)
        if self.onto_latent is None:
            return self.onto_site(u), [u]
        return whiten(self.onto_latent, fitted.deviation(u)), [u]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.sample_with_intermediates(key, sample_shape)[0]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        if intermediates:
            (u,) = intermediates
        else:
            u = coordinates_of(
                self.onto_site, self.onto_latent(value) if self.onto_latent else value
            )
        fitted = self.onto_site.map
        log_det = fitted.log_det() - (fitted.prior.log_det() if self.onto_latent else 0)
        return Normal().log_prob(u).sum(-1) - log_det
