"""NUTS on one data set, as a pure function, and on a batch of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._coordinates import AdaptedModel, ModelView
from .._diagnostics import convergence
from .._input import as_count, as_probability, check_choice
from .._results import BAD_START, NOT_FINITE, OK, STUCK, BatchResult, has_nan
from .._sampling import Settings, Target, sample_traced
from .._types import Arguments, Model, Values
from .job import run_job
from .processes import failing_together
from .runner import Plan

LEAST_TO_MOVE = 10
"""A healthy chain can stay in place for a few draws, but not for this many."""


@dataclass(frozen=True)
class Sampler(Settings):
    """The settings of one NUTS fit."""

    @staticmethod
    def checked(
        warmup: Any, samples: Any, chains: Any, adapt: Any, accept: Any, depth: Any
    ) -> Sampler:
        check_choice("adapt", adapt, (True, False, "dense"))
        accept = as_probability("target_accept_prob", accept, "Try 0.9.")
        return Sampler(
            as_count("num_warmup", warmup, least=0),
            as_count("num_samples", samples),
            as_count("num_chains", chains),
            adapt if isinstance(adapt, str) else bool(adapt),
            float(accept),
            as_count("max_tree_depth", depth),
        )

    def fit(
        self, rng_key: Array, model: Model, kwargs: Arguments, vectorize: bool
    ) -> tuple[Values, Values]:
        """Draws of shape (chains, draws, ...) at the original model's sites, and diagnostics."""
        model = model.model if self.adapt and isinstance(model, AdaptedModel) else model
        target = Target(ModelView(model, (), kwargs), self.adapt, record_bases=True)
        chains = sample_traced(rng_key, target, self, vectorize)
        samples = chains.samples
        columns = [x.reshape(*x.shape[:2], -1).astype(float) for x in samples.values() if x.size]
        r_hat, ess, tail_ess = convergence(jnp.concatenate(columns, -1).transpose(2, 0, 1))
        must_move = self.num_samples >= LEAST_TO_MOVE and target.size > 0
        failures = [
            ~chains.has_started.all(),
            has_nan(samples),
            must_move & ~chains.has_moved.all(),
        ]
        return samples, {
            "status": jnp.select(failures, [BAD_START, NOT_FINITE, STUCK], OK).astype(jnp.int32),
            "divergences": chains.divergences,
            "r_hat": jnp.nanmax(r_hat),
            "ess": jnp.nanmin(ess),
            "tail_ess": jnp.nanmin(tail_ess),
            "num_steps": chains.num_steps,
            "adapted": chains.is_adapted,
        }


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
) -> BatchResult:
    """Fit any NumPyro model to R data sets by NUTS, compiled once, on all devices.

    Args:
        rng_key: fit i uses `jax.random.fold_in(rng_key, i)`.
        batched: the model's keyword arguments that vary, with a first axis of length R.
        shared: its other keyword arguments.
        adapt: fit the coordinates of constrained sites to each data set during warm-up. "dense"
            also follows correlations within a site, as `curvature="dense"` does for `lc.adapt`.
        chunk_size: how many fits are on the devices at once, rounded up to a multiple of them.
        summarize: a JAX function of one fit's draws, by site, of shape (chains, draws, ...).
            Its results come back as `summary`, and the draws are dropped.
        checkpoint: a folder that keeps finished chunks, so that the same call resumes.
        vectorize: whether a device vmaps its fits or loops over them. By default a CPU loops.
        tag: a name for this version of the code. A checkpoint with another tag is refused.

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
        num_warmup, num_samples, num_chains, adapt, target_accept_prob, max_tree_depth
    )
    plan = Plan(chunk_size, checkpoint, progress_bar, vectorize, tag)
    return run_job(
        rng_key,
        model,
        batched,
        shared,
        fit=lambda key, kwargs: sampler.fit(key, model, kwargs, plan.is_vectorized),
        plan=plan,
        summarize=summarize,
        draws=(sampler.num_chains, sampler.num_samples),
        settings=lambda: ({"algorithm": "nuts", **asdict(sampler)}, {}),
    )
