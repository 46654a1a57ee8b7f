"""NUTS on a batch of data sets."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from jax import Array

from ..._base.types import Model, Values
from ..results import BatchResult
from .job import Method, run_job
from .processes import failing_together
from .runner import Plan
from .sampler import Sampler


@failing_together
def batch_mcmc(
    rng_key: Array,
    model: Model,
    batched: Mapping[str, Any],
    shared: Mapping[str, Any] | None = None,
    *,
    num_warmup: int,
    num_samples: int,
    num_chains: int = 1,
    adapt: bool | str = True,
    chunk_size: int | None = None,
    summarize: Callable[[Values], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress_bar: bool = True,
    target_accept_prob: float = 0.8,
    max_tree_depth: int = 10,
    vectorize: bool | None = None,
    tag: str | None = None,
    min_ess: float | None = None,
) -> BatchResult:
    """Fit any NumPyro model to R data sets by NUTS, compiled once, on all cores or devices.

    Args:
        rng_key: fit i uses `jax.random.fold_in(rng_key, i)`.
        batched: the model's keyword arguments that vary, with a first axis of length R.
        shared: its other keyword arguments.
        adapt: fit the coordinates of constrained sites to each data set during warm-up. "dense"
            also follows correlations within a site, as `curvature="dense"` does for `lc.adapt`.
        chunk_size: how many fits run between saves, rounded up to a multiple of the devices.
        summarize: a JAX function of one fit's draws, by site, of shape (chains, draws, ...).
            Its results come back as `summary`, and the draws are dropped.
        checkpoint: a folder that keeps finished chunks, so that the same call resumes.
        vectorize: whether a device vmaps its fits or loops over them. By default a CPU loops.
        tag: a name for this version of the code. A checkpoint with another tag is refused.
        min_ess: draw on, fit by fit, until it has converged with this ESS, for at most 15 times
            its first run. Every fit then keeps the same number of draws: at least `num_samples`
            a chain, and in all 2,400 or three times `min_ess`. With None, exactly `num_samples`.

    Example:
        >>> def model(y):
        ...     beta = lc.ridge("beta", lc.sum_to_zero(3))
        ...     numpyro.sample("y", dist.Normal(beta, 1.0), obs=y)
        >>> result = lc.batch_mcmc(
        ...     jax.random.key(0), model, {"y": jnp.zeros((5, 3))},
        ...     num_warmup=100, num_samples=50, progress_bar=False,
        ... )
        >>> result.samples["beta"].shape, bool(result.ok.all())
        ((5, 1, 50, 3), True)
    """
    sampler = Sampler.checked(
        num_warmup, num_samples, num_chains, adapt, target_accept_prob, max_tree_depth, min_ess
    )
    plan = Plan(chunk_size, checkpoint, progress_bar, vectorize, tag)
    method = Method(
        fit=lambda key, kwargs, is_plain: sampler.fit(
            key, model, kwargs, plan.is_vectorized, is_plain
        ),
        settings=lambda: ({"algorithm": "nuts", **asdict(sampler)}, {}),
        num_chains=sampler.num_chains,
        num_draws=sampler.num_kept,
        min_ess=sampler.min_ess,
    )
    return run_job(rng_key, model, batched, shared, method, plan, summarize)
