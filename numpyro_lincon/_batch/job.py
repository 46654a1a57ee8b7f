"""What `batch_mcmc` and `batch_svi` share: from the user's arguments to a `BatchResult`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._types import Arguments, Model, PyTree, Values
from .identity import Fingerprints, describe, pattern, probe_model, sketch
from .inputs import bytes_per_draw, check_inputs
from .result import BatchResult, collect
from .runner import Plan, run_batch


def run_job(
    rng_key: Array,
    model: Model,
    batched: PyTree,
    shared: Any,
    *,
    fit: Callable[[Array, dict[str, Any]], tuple[Values, Values]],
    plan: Plan,
    summarize: Callable[[Values], Any] | None,
    draws: tuple[int, int],
    settings: Callable[[], tuple[dict[str, Any], Fingerprints]],
) -> BatchResult:
    """Run `fit`, which returns `draws` samples and diagnostics, on each data set."""
    if summarize is not None and not callable(summarize):
        raise TypeError(f"`summarize` is {summarize!r:.80}. Pass a function of a fit's draws.")
    batched, shared = check_inputs(model, batched, shared)
    stand_ins: dict[str, np.ndarray] = {}

    def fit_and_reduce(key: Array, row: Arguments) -> dict[str, Any]:
        samples, diagnostics = fit(key, {**shared, **row})
        if summarize is None:
            return {"samples": samples, "diagnostics": diagnostics}
        if plan.checkpoint is not None:
            stand_ins.update(
                {n: (1.5 + pattern(n, x.shape)).astype(x.dtype) for n, x in samples.items()}
            )
        return {"summary": summarize(samples), "diagnostics": diagnostics}

    def identify() -> tuple[dict[str, Any], Fingerprints]:
        identity, probes = settings()
        ends = jax.tree.map(lambda x: x[[0, -1]], batched)
        probes |= sketch(
            "model", jax.jit(jax.vmap(lambda row: probe_model(model, {**shared, **row})))(ends)
        )
        if summarize is not None:
            probes |= sketch("summarize", jax.jit(summarize)(stand_ins))
        return {**identity, "shared": describe(shared)}, probes

    first = jax.tree.map(lambda x: x[0], batched)
    size = draws[0] * draws[1] * bytes_per_draw(model, first, shared)
    return collect(run_batch(rng_key, fit_and_reduce, batched, plan, size, identify))
