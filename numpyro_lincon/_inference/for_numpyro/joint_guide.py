"""The joint family as a NumPyro guide: its parameters, and the model's own latent sites."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import Distribution, Normal
from numpyro.distributions.transforms import biject_to

from ..._base.arrays import is_concrete
from ..._base.types import Arguments, Message, Model, Values
from ..._priors.distributions import FittedPrior, base_of, coordinates_of, transform_of
from ..._priors.handlers import Site, stack
from ..coordinates import Stacking, whole_plates
from .family import Parameters, draw_latents, first_parameters
from .joint import Quadratic
from .quadratic import measure_quadratic, quadratic_shapes, run_pilot
from .split import FittedRun, Split, run_fitted, split_latents
from .target import PilotTarget, SiteKinds, site_kinds


def joint_guide(
    model: Model,
    args: tuple[Any, ...],
    kwargs: Arguments,
    kinds: SiteKinds,
    prefix: str,
    init_scale: float,
) -> JointGuide | None:
    """The guide, or None if a pilot cannot see the whole posterior, or has nothing to measure."""
    whole: Model = whole_plates(model)
    try:
        of_whole = site_kinds(whole, args, kwargs) if kinds.subsampled else kinds
        if of_whole.partial or not kinds.latents or of_whole.latents != kinds.latents:
            return None
        target = PilotTarget(whole, args, kwargs, of_whole)
    except (TypeError, ValueError):
        if not kinds.subsampled:
            raise
        return None  # The model was given only one minibatch.
    split = split_latents(target)
    if not split.coordinates.size:
        return None
    return JointGuide(model, split, quadratic_shapes(target, split), prefix, init_scale)


@dataclass(frozen=True, eq=False)
class JointGuide:
    """It holds only shapes. All numbers are parameters, which serve any copy of the guide."""

    model: Model
    split: Split
    shapes: Quadratic
    prefix: str
    init_scale: float

    @property
    def pilot_name(self) -> str:
        return f"{self.prefix}_pilot"

    def _packing(self) -> Stacking:
        return Stacking({str(i): x.shape for i, x in enumerate(jax.tree.leaves(self.shapes))})

    def _pilot(self, args: tuple[Any, ...], kwargs: Arguments, rng_key: Array) -> Array:
        @jax.jit
        def run(key: Array) -> Array:
            whole: Model = whole_plates(self.model)
            target = PilotTarget(whole, args, kwargs, site_kinds(whole, args, kwargs))
            centre, has_started = run_pilot(key, target, self.split)
            quadratic = measure_quadratic(target, self.split, centre)
            numbers = jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(quadratic)), jnp.ones(1)])
            # Any quadratic gives a valid guide, so what is not finite can be zero.
            return jnp.where(has_started, jnp.where(jnp.isfinite(numbers), numbers, 0), jnp.nan)

        with handlers.block():
            packed = run(rng_key)
            if is_concrete(packed) and np.isnan(packed[-1]):
                raise RuntimeError(
                    "Cannot find valid initial parameters: the model's log density was never "
                    "finite. Check the data for NaN; lc.fit names the site at fault."
                )
        return packed

    def _read(self, param: Callable[[str, Any], Array], pilot: Any) -> tuple[Quadratic, Parameters]:
        # The pilot's numbers end in a 1, by which they are divided to undo any weight decay.
        packed = lax.stop_gradient(param(self.pilot_name, pilot))
        parts = self._packing().split(packed[:-1] / packed[-1])
        quadratic = jax.tree.unflatten(jax.tree.structure(self.shapes), list(parts.values()))
        first = first_parameters(self.split, quadratic.latents, self.init_scale)

        def learned(label: str, group: Any) -> Any:
            fields = group._asdict().items()
            return type(group)(
                *(param(f"{self.prefix}_{label}_{n}", jnp.asarray(x)) for n, x in fields)
            )

        return quadratic, Parameters(
            learned("scales", first.scales), learned("joint", first.correction)
        )

    def _run(
        self, model: Model, quadratic: Quadratic, parameters: Parameters, noise: Array, bases: bool
    ) -> tuple[FittedRun, Values, Array]:
        latents, log_density = draw_latents(model, self.split, quadratic, parameters, noise)
        information = {name: quadratic.information[name] for name in self.split.fitted}
        return run_fitted(model, information, latents, bases), latents, log_density

    def _bound(self, args: tuple[Any, ...], kwargs: Arguments, params: Values) -> Model:
        """The model with its arguments, and the current values of its own `numpyro.param` sites."""

        def param(site: Message) -> Array | None:
            return params.get(site["name"]) if site["type"] == "param" else None

        model = handlers.substitute(whole_plates(handlers.seed(self.model, 0)), substitute_fn=param)
        return partial(model, *args, **kwargs)

    @property
    def _size(self) -> int:
        return self.split.scales.size + self.split.coordinates.size

    def __call__(self, args: tuple[Any, ...], kwargs: Arguments) -> Values:
        quadratic, parameters = self._read(numpyro.param, partial(self._pilot, args, kwargs))
        standard = Normal().expand((self._size,)).to_event(1).mask(False)
        noise = numpyro.sample(f"_{self.prefix}_latent", standard, infer={"is_auxiliary": True})
        held = [h.data for h in stack.active(handlers.substitute) if h.data is not None]
        model = self._bound(args, kwargs, {n: x for d in held for n, x in d.items()})

        event_dims: dict[str, int] = {}

        @jax.jit
        def draw(
            quadratic: Quadratic, parameters: Parameters, noise: Array
        ) -> tuple[Values, Array]:
            run, latents, log_density = self._run(model, quadratic, parameters, noise, False)
            values, found, log_jacobian = _own_latents(run, latents)
            event_dims.update(found)
            return values, log_density - log_jacobian

        with handlers.block():
            values, log_density = draw(quadratic, parameters, noise)
        for i, (name, value) in enumerate(values.items()):
            # The first site carries the whole density, shared among its batch.
            count = math.prod(value.shape[: value.ndim - event_dims[name]])
            numpyro.sample(
                name, dist.Delta(value, 0.0 if i else log_density / count, event_dims[name])
            )
        return values

    def sample_sites(
        self, rng_key: Array, params: Values, args: tuple[Any, ...], kwargs: Arguments
    ) -> Values:
        """One draw of every latent and deterministic site."""
        quadratic, parameters = self._read(lambda name, _: params[name], None)
        noise = jax.random.normal(rng_key, (self._size,))
        with handlers.block():
            model = self._bound(args, kwargs, params)
            run, latents, _ = self._run(model, quadratic, parameters, noise, True)
        hidden = {f"{name}_adapted" for name in run.fitted}
        return {
            name: site["value"]
            for name, site in run.sites.items()
            if (name in latents or site["type"] == "deterministic") and name not in hidden
        }


def _own_latents(run: FittedRun, latents: Values) -> tuple[Values, dict[str, int], Array]:
    """The values and event axes of the model's own latents, and the log Jacobian to them."""
    values, event_dims, log_jacobian = {}, {}, jnp.zeros(())
    for name, x in latents.items():
        key = name.removesuffix("_adapted")
        event_dims[name] = run.sites[name]["fn"].event_dim
        if key not in run.fitted:
            values[name] = run.sites[name]["value"]
            onto_support = biject_to(run.sites[name]["fn"].support)
            log_jacobian += onto_support.log_abs_det_jacobian(x, values[name]).sum()
            continue
        # The same prior in two sets of coordinates differs by the Jacobian between them.
        site, transform = run.fitted[key], run.prior_of(key).transform
        log_jacobian += FittedPrior(site.fn, transform, None, True).log_prob(x).sum()
        for own, (fn, value) in _stand_ins(run, site, transform(x)).items():
            values[own], event_dims[own] = value, event_dims[name] - 1 + fn.event_dim
            log_jacobian -= fn.log_prob(value).sum()
    return values, event_dims, log_jacobian


def _stand_ins(run: FittedRun, site: Site, value: Array) -> dict[str, tuple[Distribution, Array]]:
    if site.method == "centered":
        return {site.key: (site.fn, value)}
    names = {f"{site.key}_{suffix}": fn for suffix, fn in site.latents.items()}
    if site.method != "kriging" and names.keys() <= run.sites.keys():
        return {name: (fn, run.sites[name]["value"]) for name, fn in names.items()}
    # A model that replays this site of a large table draws the table by kriging.
    z = coordinates_of(transform_of(site.fn, "kriging"), value)
    return {f"{site.key}_kriging": (base_of(site.fn, "kriging"), z)}
