"""What `batch_mcmc` and `batch_svi` share: from the user's arguments to a `BatchResult`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
from jax import Array

from .._results import BatchResult, collect
from .._types import Arguments, Model, PyTree, Values
from .identity import (
    Fingerprints,
    Identity,
    describe,
    evaluate_model,
    evaluate_summary,
    fingerprints,
    small_constants,
)
from .inputs import bytes_per_draw, check_inputs
from .runner import Plan, run_batch


def run_job(
    rng_key: Array,
    model: Model,
    batched: PyTree,
    shared: Mapping[str, Any] | None,
    *,
    fit: Callable[[Array, Arguments], tuple[Values, Values]],
    plan: Plan,
    summarize: Callable[[Values], PyTree] | None,
    draws: tuple[int, int],
    settings: Callable[[], tuple[dict[str, Any], Fingerprints]],
) -> BatchResult:
    """Run `fit`, which returns `draws` samples and diagnostics, on each data set."""
    if summarize is not None and not callable(summarize):
        raise TypeError(f"`summarize` is {summarize!r:.80}. Pass a function of a fit's draws.")
    batched, shared = check_inputs(model, batched, shared)
    shapes: dict[str, jax.ShapeDtypeStruct] = {}

    def fit_and_reduce(key: Array, row: Arguments) -> dict[str, Any]:
        samples, diagnostics = fit(key, {**shared, **row})
        if summarize is None:
            return {"samples": samples, "diagnostics": diagnostics}
        shapes.update({n: jax.ShapeDtypeStruct(x.shape, x.dtype) for n, x in samples.items()})
        return {"summary": summarize(samples), "diagnostics": diagnostics}

    def identify(version: int) -> Identity:
        given, found = settings()
        ends = jax.tree.map(lambda x: x[[0, -1]], batched)
        each_end = jax.vmap(lambda row: evaluate_model(model, {**shared, **row}, version))
        programs: dict[str, tuple[Model, PyTree]] = {"model": (each_end, (ends,))}
        if summarize is not None:
            programs["summarize"] = partial(evaluate_summary, summarize, shapes, version), ()
        numbers = {}
        for label, (function, arguments) in programs.items():
            traced = jax.jit(function).trace(*arguments)
            found |= fingerprints(label, traced.lower().compile()(*arguments))
            numbers[label] = small_constants(traced.jaxpr)
        return Identity({**given, "shared": describe(shared, version)}, found, numbers)

    first = jax.tree.map(lambda x: x[0], batched)
    size = draws[0] * draws[1] * bytes_per_draw(model, first, shared)
    return collect(run_batch(rng_key, fit_and_reduce, batched, plan, size, identify), draws[0])
