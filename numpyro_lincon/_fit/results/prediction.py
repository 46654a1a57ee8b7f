"""Run a fitted model on other arguments, and never hand back the past as a prediction."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.primitives import Messenger

from ..._base.input import listing
from ..._base.numpyro_private import HANDLER_LOCK, was_scanned
from ..._base.pickles import Lost
from ..._base.tracing import Staged
from ..._base.types import Arguments, Draws, Message, Model
from ..._inference.checks import NeedsFloat64, check_indices, check_model
from .observed import is_factor, observed_sites, replicate, unmasked
from .origin import Origin
from .row_effects import Outline, is_same, outline, stale_sites, summed_out_by_row

REPLICATE, SCANNED = "replicate of ", "replicate in scan of "
"""The prefixes of the sites that carry replicates out of `Predictive`."""


@contextmanager
def running(in_float64: bool) -> Iterator[None]:
    """The setting in which a fitted model is run again."""
    with HANDLER_LOCK, jax.enable_x64(True) if in_float64 else nullcontext():
        yield


def lost_arguments(origin: Origin) -> dict[Any, Lost]:
    """By position or name, the arguments that did not survive pickling."""
    every = [*enumerate(origin.args), *origin.kwargs.items()]
    return {key: value for key, value in every if isinstance(value, Lost)}


def with_fitted_arguments(model: Model, origin: Origin, purpose: str) -> Model:
    for key, lost in lost_arguments(origin).items():
        name = repr(key) if isinstance(key, str) else f"at position {key}"
        raise ValueError(
            f"{purpose} needs the arguments that the model was fitted to, but the one {name} "
            f"{lost.reason}. Do this before saving the fit, or define that argument at the top "
            "level of a module."
        )
    return partial(model, *origin.args, **origin.kwargs)


def predict(
    rng_key: Array,
    model: Model,
    extended: Model,
    draws: Draws,
    origin: Origin,
    args: tuple[Any, ...],
    kwargs: Arguments,
) -> dict[str, np.ndarray]:
    """Every site for each draw. `extended` is the fitted `model` with any new levels."""
    with running(origin.in_float64):
        if not _is_fitted_data(model, origin, args, kwargs):
            extended = _OtherRows(extended)
        try:
            args, kwargs = _checked(extended, draws, args, kwargs)
            needs_float64 = False
        except NeedsFloat64:
            needs_float64 = True
        with running(needs_float64):
            if needs_float64:
                args, kwargs = _checked(extended, draws, args, kwargs)
                draws = {n: x.astype(float) if x.dtype.kind == "f" else x for n, x in draws.items()}
            is_same_data = _is_fitted_data(model, origin, args, kwargs)
            bound = partial(extended, *args, **kwargs)
            return _predict(rng_key, bound, model, draws, origin, is_same_data)


class _OtherRows(Messenger):
    """Lets go of a response that has other rows than its distribution.

    A model that reads its data from a closure, or from `condition`, holds them in a prediction too.
    """

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["is_observed"] and not is_factor(msg):
            wanted, held = msg["fn"].shape(), np.shape(msg["value"])
            if msg["fn"].batch_shape and len(wanted) == len(held) and wanted[0] != held[0]:
                msg.update(value=None, is_observed=False)


def _checked(
    model: Model, draws: Draws, args: tuple[Any, ...], kwargs: Arguments
) -> tuple[tuple[Any, ...], Arguments]:
    try:
        return check_model(model, args, kwargs, purpose="predict")
    except IndexError:
        # A model that counts its groups from the codes has fewer here than its draws hold.
        def is_resized(site: Message) -> bool:
            is_held = site["type"] == "sample" and not site["is_observed"] and site["name"] in draws
            return is_held and site["fn"].shape() != draws[site["name"]].shape[1:]

        def first_draw(site: Message) -> Any:
            return jnp.asarray(draws[site["name"]][0]) if is_resized(site) else None

        fitted = handlers.block(handlers.substitute(model, substitute_fn=first_draw), is_resized)
        return check_model(fitted, args, kwargs, purpose="predict")


def _is_fitted_data(model: Model, origin: Origin, args: tuple[Any, ...], kwargs: Arguments) -> bool:
    try:
        bind = inspect.signature(model).bind_partial
        new, old = bind(*args, **kwargs).arguments, bind(*origin.args, **origin.kwargs).arguments
    except (TypeError, ValueError):
        return False
    return is_same(new, {k: None if isinstance(x, Lost) else x for k, x in old.items()})


def _predict(
    rng_key: Array, bound: Model, model: Model, draws: Draws, origin: Origin, is_same_data: bool
) -> dict[str, np.ndarray]:
    # Under `obs_mask` the response is a deterministic site, which holds the fitted data.
    draws = {name: x for name, x in draws.items() if f"{name}_unobserved" not in draws}
    latents = {*draws, *origin.discrete}
    new = outline(bound, latents)

    @cache
    def fitted() -> Outline | None:
        if lost_arguments(origin):
            return None
        return outline(with_fitted_arguments(model, origin, "`predict`"), latents)

    shapes = {name: x.shape[1:] for name, x in draws.items()}
    discrete = [name for name in origin.discrete if name in new.latents]
    by_row = summed_out_by_row(fitted() or new, discrete) if discrete else []
    shared = [name for name in discrete if name not in by_row]
    shared_key, row_key = (jax.random.fold_in(rng_key, i) for i in range(2))
    if shared:
        purpose = f"Drawing {listing(shared)}, which the fit summed out,"
        inferred = _infer(shared_key, with_fitted_arguments(model, origin, purpose), draws, shared)
        draws = {**draws, **inferred}
        shapes |= {name: x.shape[1:] for name, x in inferred.items()}
    stale = stale_sites(new, fitted, shapes, is_same_data)
    draws = {
        name: x
        for name, x in draws.items()
        if name not in stale and (name in new.order or name in origin.helpers or x.ndim == 1)
    }
    by_row += [name for name in shared if name in stale]
    if by_row and new.passed:
        given = _given_responses(bound, new, by_row, stale, set(shared) - stale)
        draws |= _infer(row_key, given, draws, by_row)
    _check_prediction(bound, draws)
    # The copies keep an edit of the prediction from reaching the fit.
    return {**{n: np.array(x) for n, x in draws.items()}, **with_replicates(rng_key, bound, draws)}


def _check_prediction(model: Model, draws: Draws) -> None:
    first = {name: x[:1] for name, x in draws.items()}
    staged = Staged(lambda x: {**x, **Predictive(model, x)(jax.random.key(0))}, first)
    check_indices(staged, (first,), {name: x.shape[1:] for name, x in staged.outputs.items()})


def _infer(rng_key: Array, model: Model, draws: Draws, sites: list[str]) -> Draws:
    """Discrete latents from their law given each draw and the observed sites."""
    predictive = Predictive(model, draws, infer_discrete=True, return_sites=sites)
    with warnings.catch_warnings():
        # funsor asks for float64 for an indicator, which needs no such precision.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        return jax.device_get(predictive(rng_key))


def _given_responses(
    model: Model, found: Outline, sites: list[str], stale: set[str], known: set[str]
) -> Model:
    """The model as far as its last observed site, with the `known` discrete sites held."""
    last = max(map(found.order.index, found.passed))
    unknown = [*found.left_out, *(stale - set(sites))]
    earlier = [name for name in unknown if found.order.index(name) < last]
    if earlier:
        raise ValueError(
            f"The fit summed out {listing(sites)}, which cannot be drawn given "
            f"{listing(found.passed)} while {listing(earlier)} is unknown. Pass the fitted rows "
            "with all their responses, or leave every response out."
        )
    return _Held(handlers.block(handlers.seed(model, 0), hide=unknown), known)


class _Held(Messenger):
    """Keeps sites from being enumerated, since `Predictive` has values for them."""

    def __init__(self, fn: Model, names: Collection[str]) -> None:
        super().__init__(fn)
        self._names = names

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["name"] in self._names:
            msg.update(is_observed=True, infer={**msg["infer"], "enumerate": None})


def with_replicates(
    rng_key: Array, model: Model, draws: Draws | None, num_samples: int | None = None
) -> dict[str, np.ndarray]:
    """What `Predictive` returns, with a fresh draw in place of each observed site.

    The model itself goes on with the observed value, so that a site which is both modelled and
    used as a predictor, or a response's own lag, is still the one that was passed.
    """
    undrawable: set[str] = set()

    def replicated() -> None:
        sites = handlers.trace(model).get_trace()
        for name, site in observed_sites(sites).items():
            drawn = replicate(site)
            if drawn is None:
                undrawable.add(name)
                continue
            numpyro.deterministic((SCANNED if was_scanned(site) else REPLICATE) + name, drawn)
            whole = name.removesuffix("_observed")
            if f"{whole}_unobserved" in sites and whole in sites:
                mixed = jnp.where(unmasked(site, but_for_all=True), drawn, sites[whole]["value"])
                numpyro.deterministic(REPLICATE + whole, mixed)

    found = jax.device_get(Predictive(replicated, draws, num_samples=num_samples)(rng_key))
    for label in [name for name in found if name.startswith((REPLICATE, SCANNED))]:
        drawn, name = found.pop(label), label.removeprefix(REPLICATE).removeprefix(SCANNED)
        if label.startswith(SCANNED) and found[name].shape == drawn.shape:
            # Past the end of the data `scan` has drawn a path already, and its steps stay together.
            drawn = np.where((found[name] == found[name][0]).all(0), drawn, found[name])
        found[name] = drawn
    if undrawable:
        warnings.warn(
            f"The prediction leaves out {listing(sorted(undrawable))}, whose distribution has no "
            "`sample` method. Give it one to have the response drawn.",
            stacklevel=5,
        )
    return {name: x for name, x in found.items() if name not in undrawable}
