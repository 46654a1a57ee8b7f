"""Find what is wrong with a model before, or instead of, fitting it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from .._compile import Staged
from .._coordinates import ModelView, feasible_value
from .._handlers import unwrap
from .._input import listing
from .._numpyro_private import is_jacobian
from .._preflight import check_indices
from .._sampling import Target
from .._types import Arguments, Model

TRIAL_VALUE = 0.1
"""Checks run at this value of every latent, since zero is often a kink."""


def view_with_data(model: Model, args: tuple[Any, ...], kwargs: Arguments) -> ModelView:
    """The model with its float arguments as data, so that new values need no new program.

    A model that needs them as plain numbers, or treats an array differently, keeps them so.
    """
    plain = ModelView(model, args, kwargs)
    if not any(map(_is_float, (*args, *kwargs.values()))):
        return plain

    def as_data(x: Any) -> Any:
        # JAX writes a scalar into the program, but keeps an array apart.
        return jnp.asarray(np.array([x]))[0] if _is_float(x) else x

    def with_data() -> Any:
        return model(*map(as_data, args), **{name: as_data(x) for name, x in kwargs.items()})

    try:
        view = ModelView(with_data, (), {})
        return view if _outline(view.model) == _outline(plain.model) else plain
    except (TypeError, ValueError):
        return plain


def _is_float(x: object) -> bool:
    is_scalar = isinstance(x, np.ndarray | np.generic | jax.Array) and x.ndim == 0
    return isinstance(x, float) or (is_scalar and jnp.issubdtype(jnp.result_type(x), jnp.floating))


def _outline(model: Model) -> list[tuple[Any, ...]]:
    outline = []

    def run() -> None:
        started = handlers.substitute(model, substitute_fn=feasible_value)
        for name, site in handlers.trace(started).get_trace().items():
            outline.append((name, type(unwrap(site.get("fn"))), jnp.shape(site["value"])))

    jax.eval_shape(run)
    return outline


def check_target(potential: Staged, target: Target) -> None:
    point = np.full(target.size, TRIAL_VALUE, target.dtype)
    named = {n: s for n, s in target.site_shapes.items() if n not in target.names.helpers}
    check_indices(potential, (target.blank, point), named)


def explain_no_start(target: Target) -> ValueError:
    """An error that names the first site whose log density, or its gradient, is not finite."""
    names: list[str] = []

    def log_densities(x: Array) -> tuple[Array, Array]:
        sites = target.trace(target.in_coordinates(target.blank), x)
        sites = {n: s for n, s in sites.items() if s["type"] == "sample" and not is_jacobian(s)}
        names[:] = sites
        terms = [
            (s["fn"].log_prob(s["value"]) * (1 if s["scale"] is None else s["scale"])).sum()
            for s in sites.values()
        ]
        return (jnp.stack(terms),) * 2

    point = np.full(target.size, TRIAL_VALUE, target.dtype)
    # Forward differentiation keeps one site's NaN out of the others' slopes.
    values, slopes, _ = jax.jit(lambda x: jax.jvp(log_densities, (x,), (x,), has_aux=True))(point)
    for part, found in (("log density", values), ("gradient", slopes)):
        for name, value in zip(names, np.asarray(found), strict=True):
            if not np.isfinite(value):
                return ValueError(
                    f"The model has no finite start: the {part} of site {name!r} is {value}. Check "
                    "its data for NaN or impossible values, and its parameters for their range."
                )
    return ValueError(
        f"The model has no finite start: the gradient of one of the sites {listing(names, 20)} is "
        "not finite. Look for a NaN that jnp.where or a mask hides, and replace it beforehand."
    )
