"""Fit the coordinates of a model's constrained sites to its data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.arrays import is_concrete
from ..._base.input import as_count, as_key, as_real, by_label, check_choice, listing, require
from ..._base.threads import refuse_forked_child
from ..._base.types import Model, Numeric
from ..._priors.constraints import axes_of
from ..coordinates import EXACT_LIMIT, Information, InformationBySite
from .adapted import AdaptedModel
from .curvature import Measurement, measure, require_dense_site
from .pilot import PILOT_STEPS, find_centre
from .target import PilotTarget, site_kinds

AUTO_DENSE_LIMIT = 150
"""Dense coordinates cost O(K^3) a gradient, so past this K they must be asked for."""


def adapt(
    rng_key: Array,
    model: Model,
    *args: Any,
    information: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    curvature: str = "auto",
    pilot_steps: int = PILOT_STEPS,
    **kwargs: Any,
) -> AdaptedModel:
    """The same model, in coordinates that NUTS samples without a funnel on these data.

    A short pilot fit measures how much the data say about each constrained coefficient. The
    result samples `{name}_adapted` and records `{name}_base` and `name`, so its draws serve the
    original model too. The joint distribution is unchanged whatever the pilot finds.

    Args:
        args, kwargs: the model's arguments, data included.
        information: for any sites, `(h, r)` to use instead of the pilot's, where the log
            likelihood is about the sum of -h x^2/2 + r x over the site's coefficients.
        curvature: "diagonal"; "dense", which also follows correlations, for K up to 256; or
            "auto", which is dense for a small, very collinear site, and diagonal under `jit`.
        pilot_steps: the number of gradients that the pilot takes.

    Returns:
        A callable pytree that pickles if `model` does. If the pilot failed, its `ok` is false,
        its coordinates are the plain ones, and there is a warning (except under `jit`).

    Example:
        >>> def model(y):
        ...     beta = lc.horseshoe("beta", lc.sum_to_zero(3))
        ...     numpyro.sample("y", dist.Normal(beta, 0.5), obs=y)
        >>> adapted = lc.adapt(jax.random.key(0), model, jnp.array([3.0, -1.0, -2.0]))
        >>> adapted.information["beta"].precision.round().tolist()
        [4.0, 4.0, 4.0]
    """
    refuse_forked_child()
    rng_key = as_key(rng_key)
    check_choice("curvature", curvature, ("auto", "diagonal", "dense"))
    pilot_steps = as_count("pilot_steps", pilot_steps, least=100)
    if not callable(model):
        raise TypeError(f"`model` is {model!r:.80}. Call lc.adapt(rng_key, model, *args).")
    model = model.model if isinstance(model, AdaptedModel) else model
    kinds = site_kinds(model, args, kwargs)
    if not kinds.constrained:
        raise ValueError(
            f"The model has no constrained site, only {listing(list(kinds.latents))}. "
            "Use a prior such as lc.horseshoe, or lc.constrain, or run the model as it is."
        )
    target = PilotTarget(model, args, kwargs, kinds)
    given = _check_information(information or {}, target)
    names = [name for name in target.flat_shapes if name not in given]
    if kinds.in_scan:
        warnings.warn(
            f"{listing(kinds.in_scan)} are inside scan, and stay in plain coordinates.",
            stacklevel=2,
        )
    if curvature == "auto" and not is_concrete(rng_key, args, kwargs):
        curvature = "diagonal"
    found, started, measured = _estimate(rng_key, target, names, curvature, pilot_steps)
    if is_concrete(measured) and not measured:
        _warn_of_fallback(
            "the likelihood's curvature is not finite at its centre"
            if started
            else "the log density or its gradient was never finite; check the data for NaN"
        )
    return AdaptedModel(model, {**found, **given}, measured)


def _warn_of_fallback(reason: str) -> None:
    warnings.warn(
        f"The pilot of lc.adapt failed, because {reason}. The model keeps its plain coordinates, "
        "which are exact but may diverge. `information=` needs no pilot.",
        stacklevel=3,
    )


def _estimate(
    rng_key: Array, target: PilotTarget, names: list[str], curvature: str, steps: int
) -> tuple[InformationBySite, Numeric, Numeric]:
    """The information, zero if it failed; whether the pilot started; whether all went well."""
    if not names:
        return {}, True, True
    shapes = {name: target.flat_shapes[name] for name in names}
    if curvature == "dense":
        require_dense_site(shapes)
    limit = {"diagonal": 0, "auto": AUTO_DENSE_LIMIT, "dense": EXACT_LIMIT}[curvature]
    dense = [name for name, shape in shapes.items() if len(shape) == 1 and shape[0] <= limit]

    @jax.jit
    def run(key: Array) -> tuple[dict[str, Measurement], Array, Array]:
        pilot_key = jax.random.split(key)[0]
        centre, started = find_centre(pilot_key, target, steps)
        found = measure(target, centre, names, dense)
        ok = started & jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(found)]).all()
        return jax.tree.map(lambda x: jnp.where(ok, x, 0), found), started, ok

    found, started, ok = run(rng_key)
    return {name: _select(m, curvature) for name, m in found.items()}, started, ok


def _select(found: Measurement, curvature: str) -> Information:
    """Diagonal coordinates fail when one direction holds much of all the curvature.

    Up to a third of it they still do not diverge, and a dense gradient can cost 80 times as much.
    """
    if found.dense is None or found.collinearity is None:
        return found.diagonal
    threshold = max(3, found.diagonal.precision.size / 3)
    is_collinear = is_concrete(found.collinearity) and found.collinearity > threshold
    return found.dense if curvature == "dense" or is_collinear else found.diagonal


def _check_information(information: Mapping[str, Any], target: PilotTarget) -> InformationBySite:
    checked = {}
    for name, pair in information.items():
        label = f"information[{name!r}]"
        if name not in target.flat_shapes and target.names.coordinates_of(name):
            continue  # A handler holds the site, so it keeps its own coordinates.
        if name not in target.flat_shapes:
            raise ValueError(f"`{label}` names no site. Use one of {listing(target.roles.terms)}.")
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"`{label}` is {pair!r:.80}. Pass a tuple (h, r); r = h * estimate.")
        fn = target.traced.parts.priors[name].fn  # type: ignore[union-attr]
        levels: list[Any] = [axis.levels for axis in axes_of(fn.constraint) or ()]
        h, r = (as_real(label, by_label(label, x, *levels or [None])) for x in pair)
        require(label, h, lambda x: x >= 0, "at least 0 in h", "It is a precision.")
        shape = target.traced.shapes[name]
        try:
            full = [jnp.broadcast_to(jnp.asarray(x, target.dtype), shape) for x in (h, r)]
        except ValueError:
            raise ValueError(
                f"`{label}` has the shapes {np.shape(h)} and {np.shape(r)}, but the site has shape "
                f"{shape}. Give scalars or one value per coefficient."
            ) from None
        precision, score = (x.reshape(target.flat_shapes[name]) for x in full)
        checked[name] = Information(precision, score)
    return checked
