"""Run a fitted model on other arguments, and never hand back the past as a prediction."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Collection
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.primitives import Messenger

from ..._base.input import listing
from ..._base.numpyro_private import imputed_sites
from ..._base.pickles import Lost
from ..._base.types import Arguments, Draws, Message, Model, Numeric
from ..._inference.checks import NeedsFloat64, check_indices, check_model
from ..._regression import Regression, specification_of
from .fitted_model import FittedModel, Group, running
from .held import held_parameters
from .memory import check_memory
from .observed import is_factor
from .origin import lost_arguments
from .row_effects import Outline, is_same, outline, stale_sites, summed_out_by_row
from .simulation import FEWER_ROWS, simulate, widened

MANY_SITES = 16
"""With more sites than this, a formula is wide."""


def predict(
    rng_key: Array, fitted: FittedModel, extended: Model, args: tuple[Any, ...], kwargs: Arguments
) -> Group:
    """Every site for each draw. `extended` is the runnable model with any new levels."""
    with ExitStack() as context:
        context.enter_context(running(fitted.origin.in_float64))
        draws, held = fitted.draws, held_parameters(fitted)
        if fitted.regression:
            # A formula checks its own table, and each of its latents is picked by a code.
            slopes = {name: draws.pop(name).copy() for name in _derived_slopes(fitted)}
            hidden = handlers.block(_OtherRows(extended), lambda site: site.get("name") in slopes)
            bound = partial(hidden, *args, **kwargs)
            return simulate(rng_key, bound, draws, fitted.num_draws, held) | slopes
        if not _is_fitted_data(fitted, args, kwargs):
            extended = _OtherRows(extended)
        try:
            args, kwargs = _checked(extended, draws, args, kwargs)
        except NeedsFloat64:
            context.enter_context(running(in_float64=True))
            args, kwargs = _checked(extended, draws, args, kwargs)
            draws = widened(draws)
        bound = partial(extended, *args, **kwargs)
        draws = _kept_draws(rng_key, bound, fitted, draws, _is_fitted_data(fitted, args, kwargs))
        check_indices(bound, draws)
        return simulate(rng_key, bound, draws, fitted.num_draws, held)


def replicated_data(rng_key: Array, fitted: FittedModel) -> Group:
    """The prediction on the arguments that the model was fitted to."""
    return predict(rng_key, fitted, fitted.runnable, fitted.origin.args, fitted.origin.kwargs)


def _derived_slopes(fitted: FittedModel) -> list[str]:
    """In a wide formula, the slopes whose every draw the model gives back from the sampler's sites.

    They need not pass through `Predictive`, where each would add to the time of compiling.
    """
    draws, found = fitted.draws, []
    if not isinstance(fitted.model, Regression) or len(draws) <= MANY_SITES:
        return []

    def compare(name: str, value: Numeric, axes: object) -> None:
        stored = draws.get(name)
        if stored is not None and stored.ndim == 1:
            rounding = 1e-5 * abs(stored).max()
            found.extend([name] if np.allclose(value, stored, rtol=0, atol=rounding) else [])

    specification_of(fitted.model).report(draws, compare, (fitted.num_draws,))
    return found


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
    """The arguments as the model is to get them, once `check_model` has passed them."""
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


def _is_fitted_data(fitted: FittedModel, args: tuple[Any, ...], kwargs: Arguments) -> bool:
    origin = fitted.origin
    try:
        bind = inspect.signature(fitted.runnable).bind_partial
        new, old = bind(*args, **kwargs).arguments, bind(*origin.args, **origin.kwargs).arguments
    except (TypeError, ValueError):
        return False
    return is_same(new, {k: None if isinstance(x, Lost) else x for k, x in old.items()})


def _kept_draws(
    rng_key: Array, bound: Model, fitted: FittedModel, draws: Draws, is_same_data: bool
) -> Draws:
    """The draws that carry over to the `bound` model, with those of the summed-out latents."""
    origin = fitted.origin
    imputed = _imputed_responses(fitted)
    draws = {name: x for name, x in draws.items() if name not in imputed}
    latents = {*draws, *origin.discrete}
    new = outline(bound, latents)

    @cache
    def old() -> Outline | None:
        return None if lost_arguments(origin) else outline(fitted.on_fitted_data(), latents)

    shapes = {name: x.shape[1:] for name, x in draws.items()}
    discrete = [name for name in origin.discrete if name in new.latents]
    by_row = summed_out_by_row(old() or new, discrete) if discrete else []
    shared = [name for name in discrete if name not in by_row]
    shared_key, row_key = (jax.random.fold_in(rng_key, i) for i in range(2))
    if shared:
        purpose = f"Drawing {listing(shared)}, which the fit summed out,"
        inferred = _infer(shared_key, fitted.on_fitted_data(purpose), draws, shared)
        draws = {**draws, **inferred}
        shapes |= {name: x.shape[1:] for name, x in inferred.items()}
    stale = stale_sites(new, old, shapes, is_same_data)
    draws = {
        name: x
        for name, x in draws.items()
        if name not in stale and (name in new.order or name in origin.helpers or x.ndim == 1)
    }
    by_row += [name for name in shared if name in stale]
    if by_row and new.passed:
        size = sum(4 * math.prod(new.latents[name].shape) for name in by_row)
        check_memory(size, fitted.num_draws, f"The draws of {listing(by_row)}", FEWER_ROWS)
        given = _given_responses(bound, new, by_row, stale, set(shared) - stale)
        draws |= _infer(row_key, given, draws, by_row)
    return draws


def _imputed_responses(fitted: FittedModel) -> list[str]:
    """The responses under `obs_mask`. Each is a deterministic site, which holds the fitted data."""
    names = [name for name in fitted.samples if f"{name}_unobserved" in fitted.samples]
    if not names or lost_arguments(fitted.origin):
        return names
    old = outline(fitted.on_fitted_data(), {*fitted.samples, *fitted.origin.discrete})
    return [name for name in imputed_sites(old.order).values() if name not in old.latents]


def _infer(rng_key: Array, model: Model, draws: Draws, sites: list[str]) -> Draws:
    """Draw discrete latents from their law given each draw and the observed sites."""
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
