"""A model seen as a function of its unconstrained latents and its constrained sites."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy

from .._constraints import LinearConstraint, flatten, system_of
from .._distributions import SubspaceDistribution
from .._handlers import HELPER, CoordinateHandler, Site, unwrap
from .._types import Arguments, Message, Model, Shape, Values


class _Recorder(CoordinateHandler):
    """Draws each site in Householder coordinates, and records it or swaps in `replacements`."""

    def __init__(self, fn: Model, replacements: Values) -> None:
        super().__init__(fn)
        self.replacements = replacements
        self.values: Values = {}
        self.constraints: dict[str, LinearConstraint] = {}
        self.earlier: dict[str, list[str]] = {}
        self._seen: list[str] = []
        self._drawing = False

    def draw(self, site: Site) -> Array:
        self.constraints[site.key], self.earlier[site.key] = site.fn.constraint, list(self._seen)
        self._drawing = True
        value = replace(site, method="householder").draw_plainly()
        self._drawing = False
        self._seen.append(site.key)
        self.values[site.key] = value
        return self.replacements.get(site.key, value)

    def postprocess_message(self, msg: Message) -> None:
        if is_latent(msg) and is_unbounded(msg) and not self._drawing:
            self._seen.append(msg["name"])


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_unbounded(site: Message) -> bool:
    support = site["fn"].support
    return getattr(support, "base_constraint", support) is constraints.real


class ModelView:
    """Traces a model once without computing, and then evaluates it at any point.

    Attributes:
        latents: the shape and dtype of each latent site, unconstrained.
        sites: the same for the value of each site whose coordinates can be chosen.
        flat_shapes: their shapes with the constraint's axes as one.
        earlier: for each of those, the unbounded latents and such sites that precede it.
        unbounded: the latents whose size says nothing of their prior's width.
        discrete: the latents that have no gradient.
        is_constrained: whether any site at all is on a subspace.
        in_scan: the latents of such sites that `scan` hides from outer handlers.
    """

    def __init__(self, model: Model, args: tuple[Any, ...], kwargs: Arguments) -> None:
        self._model = lambda: handlers.seed(model, 0)(*args, **kwargs)
        self.latents, self.sites = jax.eval_shape(self._survey)

    def _survey(self) -> tuple[Values, Values]:
        recorder = _Recorder(self._model, {})
        initialized = handlers.substitute(recorder, substitute_fn=feasible_value)
        trace = handlers.trace(initialized).get_trace()
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        self.discrete = [name for name, site in latent.items() if site["fn"].support.is_discrete]
        self.unbounded = {name for name, site in latent.items() if is_unbounded(site)}
        self.unbounded -= {f"{name}_base" for name in recorder.values}
        self.earlier = recorder.earlier
        self.flat_shapes = {
            name: flatten(c, recorder.values[name]).shape
            for name, c in recorder.constraints.items()
        }
        on_subspace = [
            name
            for name, site in latent.items()
            if isinstance(unwrap(site["fn"])[0], SubspaceDistribution) or site["infer"].get(HELPER)
        ]
        self.is_constrained = bool(on_subspace)
        self.in_scan = [name for name in on_subspace if latent[name].get("_control_flow_done")]
        continuous = {name: site for name, site in latent.items() if name not in self.discrete}
        free = {name: biject_to(s["fn"].support).inv(s["value"]) for name, s in continuous.items()}
        return free, recorder.values

    def potential(
        self, latents: Values, replacements: Values | None = None
    ) -> tuple[Array, Values]:
        """The negative log density, and the sites' values before any are replaced."""
        recorder = _Recorder(self._model, replacements or {})
        return potential_energy(recorder, (), {}, latents), recorder.values

    def projectors(self, latents: Values) -> dict[str, Callable[[Array], Array]]:
        """For each site, the orthogonal projection of a value onto the null space of A."""
        recorder = _Recorder(self._model, {})
        potential_energy(recorder, (), {}, latents)

        def projector(c: LinearConstraint) -> Callable[[Array], Array]:
            def project(x: Array) -> Array:
                flat = flatten(c, x)
                sqrt_cov = system_of(c).unit_sqrt(x.dtype)
                return sqrt_cov.project(flat, jnp.zeros_like(flat)).reshape(x.shape)

            return project

        return {name: projector(c) for name, c in recorder.constraints.items()}


def feasible_value(site: Message, unconstrained: Callable[[Shape], Any] = jnp.zeros) -> Any:
    """A value for a continuous latent, even one that cannot be sampled."""
    if not is_latent(site) or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
    return transform(unconstrained(shape))
