"""Find what is wrong with a model before, or instead of, fitting it."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from numpyro import handlers

from .._checks import listing
from .._handlers import unwrap
from .._inference import ModelView, feasible_value
from .._numpyro_private import is_jacobian
from .._programs import all_steps, inner_programs
from .._sampling import Target
from .._staging import Staged, compile_in
from .._types import Arguments, Draws, Model, PyTree, Shape, Values
from .export import predict_all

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


def _clamps(step: Any) -> bool:
    """Whether this is plain indexing. Who asks for mode="clip" or "fill" means it."""
    if step.primitive.name == "gather":
        return step.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return step.primitive.name == "dynamic_slice"


def _indexed_shapes(step: Any) -> list[Shape]:
    steps = [step, *(s for program in inner_programs(step) for s in all_steps(program))]
    return [s.invars[0].aval.shape for s in steps if _clamps(s)]


def check_indices(function: Staged, inputs: PyTree, sites: Mapping[str, Shape]) -> None:
    """Raise if the model indexes out of range, which JAX would clamp without a word."""
    steps = [step for step in function.steps if _indexed_shapes(step)]
    if not steps:
        return

    def errors(*inputs: PyTree) -> list[checkify.Error]:
        calls = function.calls(steps, *inputs)
        return [checkify.checkify(call, checkify.index_checks)()[0] for call in calls]

    def flags(*inputs: PyTree) -> Array:
        leaves = jax.tree.leaves(errors(*inputs))
        return jnp.array([False, *(x for x in leaves if x.dtype == bool)])

    inputs = function.constants, *inputs
    with ThreadPoolExecutor(1) as pool:
        if not np.asarray(
            compile_in(pool, flags, *inputs, known_by=function).result()(*inputs)
        ).any():
            return
    for step, error in zip(steps, jax.jit(errors)(*inputs), strict=True):
        message = (error.get() or "").strip()
        for shape in _indexed_shapes(step):
            if f"shape {shape}" in message:
                suspects = [name for name, found in sites.items() if found == shape]
                raise IndexOutOfRange(
                    f"The model has {message} JAX would silently use the nearest entry. "
                    + (f"The sites of that shape are {listing(suspects)}. " if suspects else "")
                    + "Count codes from 0, as lc.Factor does. To predict new levels, pass `extend`."
                )


def check_target(potential: Staged, target: Target) -> None:
    point = np.full(target.size, TRIAL_VALUE, target.dtype)
    named = {n: s for n, s in target.site_shapes.items() if n not in target.names.helpers}
    check_indices(potential, (target.blank, point), named)


def check_prediction(model: Model, draws: Draws, args: tuple[Any, ...], kwargs: Arguments) -> None:
    """`check_indices` for new arguments, on the first of the draws."""

    def predict(draws: Draws) -> Values:
        return predict_all(jax.random.key(0), model, draws, args, kwargs)

    first = {name: x[:1] for name, x in draws.items()}
    staged = Staged(predict, first)
    check_indices(staged, (first,), {name: x.shape[1:] for name, x in staged.outputs.items()})


class IndexOutOfRange(IndexError, ValueError):
    """An index in the data does not fit the array that it reads."""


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
