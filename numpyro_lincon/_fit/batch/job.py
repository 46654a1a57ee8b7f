"""What `batch_mcmc` and `batch_svi` share: from the user's arguments to a `BatchResult`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._base.threads import tracing
from ..._base.types import Arguments, Model, PyTree, Values
from ..._inference.checks import check_batch
from ..._priors.handlers import SiteNames
from ..results import BAD_INDEX, BatchResult, collect
from .identity import (
    Fingerprints,
    Identity,
    describe,
    evaluate_model,
    evaluate_summary,
    fingerprints,
    small_constants,
)
from .inputs import bytes_per_draw, check_inputs, warn_of_far_responses
from .runner import Plan, run_batch


class Method(NamedTuple):
    """A way to fit one data set.

    Attributes:
        fit: from a key, the model's arguments and whether to take plain coordinates, to samples
            and diagnostics.
        settings: what a checkpoint knows it by.
        fits_params: whether it optimizes `numpyro.param` and renews `numpyro.prng_key`.
    """

    fit: Callable[[Array, Arguments, bool], tuple[Values, Values]]
    settings: Callable[[], tuple[dict[str, Any], Fingerprints]]
    num_chains: int
    num_draws: int
    min_ess: float | None = None
    fits_params: bool = False


def run_job(
    rng_key: Array,
    model: Model,
    batched: PyTree,
    given: Mapping[str, Any] | None,
    method: Method,
    plan: Plan,
    summarize: Callable[[Values], PyTree] | None,
) -> BatchResult:
    """Fit each data set. `given` holds the shared arguments as the user passed them."""
    if summarize is not None and not callable(summarize):
        raise TypeError(f"`summarize` is {summarize!r:.80}. Pass a function of a fit's draws.")
    batched, given = check_inputs(model, batched, given)
    shared, misindexed = check_batch(model, batched, given, method.fits_params)
    warn_of_far_responses(model, batched)
    shapes: dict[str, jax.ShapeDtypeStruct] = {}

    def fit_and_reduce(key: Array, row: Arguments, is_plain: bool) -> dict[str, Any]:
        samples, diagnostics = method.fit(key, {**shared, **row}, is_plain)
        if summarize is None:
            return {"samples": samples, "diagnostics": diagnostics}
        shapes.update({n: jax.ShapeDtypeStruct(x.shape, x.dtype) for n, x in samples.items()})
        return {"summary": summarize(samples), "diagnostics": diagnostics}

    def identify(version: int) -> Identity:
        settings, found = method.settings()
        ends = jax.tree.map(lambda x: x[[0, -1]], batched)
        each_end = jax.vmap(lambda row: evaluate_model(model, {**shared, **row}, version))
        programs: dict[str, tuple[Model, PyTree]] = {"model": (each_end, (ends,))}
        if summarize is not None:
            programs["summarize"] = partial(evaluate_summary, summarize, shapes, version), ()
        numbers = {}
        for label, (function, arguments) in programs.items():
            with tracing():
                traced = jax.jit(function).trace(*arguments)
            found |= fingerprints(label, traced.lower().compile()(*arguments))
            numbers[label] = small_constants(traced.jaxpr)
        return Identity({**settings, "shared": describe(given, version)}, found, numbers)

    first = jax.tree.map(lambda x: x[0], batched)
    names = SiteNames(model)
    size = method.num_chains * method.num_draws * bytes_per_draw(names, first, shared)
    outputs = run_batch(rng_key, fit_and_reduce, batched, plan, size, identify)
    outputs["diagnostics"]["status"][misindexed] = BAD_INDEX
    return collect(outputs, model, method.num_chains, method.min_ess, names.axes)
