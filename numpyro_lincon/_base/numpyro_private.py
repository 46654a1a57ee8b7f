"""Every use of a part of NumPyro that is not public.

NumPyro offers no public way to do any of these. tests/base/test_numpyro_private.py states what each
one relies on, and fails if NumPyro changes it.
"""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, constraints
from numpyro.infer.autoguide import AutoGuide
from numpyro.primitives import _PYRO_STACK, Messenger

from .types import Message, Numeric, Shape, Values

HANDLER_LOCK = threading.RLock()
"""NumPyro has one stack of handlers for all threads, so whoever runs a model holds this."""


def _attach_submodules() -> None:
    """Mend NumPyro's packages, if a lazy import has left them without their modules.

    ArviZ 1.x imports NumPyro lazily. If a subpackage is then the first thing that anyone imports,
    Python runs it twice, and the second copy lacks the attribute that `numpyro.factor` reads.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_attach_submodules()


def handler_stack() -> list[Messenger]:
    """The active handlers, outermost first. Changing the list changes what is active."""
    return _PYRO_STACK


def is_plate(handler: Messenger) -> bool:
    """Under enumeration `numpyro.plate` builds an object of an unrelated class."""
    return all(hasattr(handler, name) for name in ("dim", "size", "subsample_size"))


def plate_shape(plates: Iterable[Messenger]) -> Shape:
    """The batch shape that plates give a site."""
    return np.broadcast_shapes(*((p.subsample_size,) + (1,) * (-1 - p.dim) for p in plates))


def first_enumerated_dim() -> int | None:
    """Where the axes of enumerated latents begin, or None if nothing is being enumerated."""
    dims = (getattr(handler, "first_available_dim", None) for handler in _PYRO_STACK)
    return next((dim for dim in dims if dim is not None), None)


def was_scanned(site: Message) -> bool:
    """Whether `scan` has sampled the site already, and is only reporting it."""
    return bool(site.get("_control_flow_done"))


def is_jacobian(site: Message) -> bool:
    """Whether this is the factor that NumPyro adds for a latent that it has unconstrained."""
    return bool(site["infer"].get("is_auxiliary")) and site["name"].endswith("_log_det")


def imputed_sites(order: Iterable[str]) -> dict[str, str]:
    """For each latent that `obs_mask` made, the name that the user gave, from the sites in order.

    NumPyro makes three sites in a row. A user's own pair with such names lacks the third.
    """
    place = {name: i for i, name in enumerate(order)}
    return {
        f"{name}_unobserved": name
        for name, i in place.items()
        if place.get(f"{name}_observed", i) < place.get(f"{name}_unobserved", i) < i
    }


def is_scan_step(handler: Messenger) -> bool:
    """Whether this is the handler that `scan` puts around its step function."""
    config = getattr(handler, "config_fn", None)
    return getattr(config, "__qualname__", "").startswith("scan_")


def substitution_source(handler: Messenger) -> Any:
    """The dict or function that a `substitute` was given, from under the wrapper of `scan`."""
    if not isinstance(handler, handlers.substitute):
        return None
    source = handler.substitute_fn if handler.data is None else handler.data
    in_scan = (
        isinstance(source, partial) and getattr(source.func, "__name__", "") == "_subs_wrapper"
    )
    return source.args[0] if in_scan else source


def substituted_value(handler: handlers.substitute, site: Message) -> Numeric | None:
    """What a `substitute` holds for a site."""
    if handler.data is not None:
        return handler.data.get(site["name"])
    try:
        return handler.substitute_fn(site)
    except AssertionError:
        # A scan that is longer than the given draws insists on a key, to draw the later steps.
        kwargs = {**site["kwargs"], "rng_key": numpyro.prng_key()}
        return handler.substitute_fn({**site, "kwargs": kwargs})


def is_predictive(source: object) -> bool:
    """Whether a `substitution_source` is how `Predictive` hands one draw to the model."""
    return getattr(source, "__name__", "") == "_samples_wo_deterministic"


def posterior_draws() -> Mapping[str, Numeric] | None:
    """All the draws of the `Predictive` or `log_likelihood` call that is running the model.

    The model sees one draw at a time as a tracer, and no error can be raised on a tracer's value.
    """
    draws = _caller_variables("_predictive", "log_likelihood").get("posterior_samples")
    return draws if isinstance(draws, Mapping) else None


def requested_sites() -> Collection[str]:
    """The `return_sites` of the `Predictive` call that is running the model, if there is one.

    NumPyro picks them out of the finished trace, so the model can learn of them in no other way.
    """
    return _caller_variables("_predictive").get("return_sites") or ()


def _caller_variables(*functions: str) -> Mapping[str, Any]:
    frame = inspect.currentframe()
    while frame is not None:
        is_numpyro = frame.f_globals.get("__name__") == "numpyro.infer.util"
        if is_numpyro and frame.f_code.co_name in functions:
            return frame.f_locals
        frame = frame.f_back
    return {}


def mask_of(fn: MaskedDistribution) -> Numeric:
    return fn._mask


class ChangingSupport(constraints.greater_than):
    """A support that MCMC looks up again for every draw, if it holds an array.

    MCMC maps all draws through the support of its first trace, unless that support is a
    `greater_than` or an `interval` with an array for a bound. Posing as one makes it follow a b or
    an A that changes.
    """

    @property
    def lower_bound(self) -> Numeric:
        return np.array(-np.inf) if jax.tree.leaves(self) else -np.inf


class GuideBase(AutoGuide):
    """`AutoGuide`, with public names for what it keeps for its subclasses."""

    def prepare(self, start: Values, /, *args: Any, **kwargs: Any) -> None:
        """Called once `prototype_trace` is set, with an unconstrained start for each latent."""
        raise NotImplementedError

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        self.prepare(self._init_locs, *args, **kwargs)

    def plates(self, *args: Any, **kwargs: Any) -> dict[str, numpyro.plate]:
        """The plates of the latent sites. The first call traces the model."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        return self._create_plates(*args, **kwargs)
