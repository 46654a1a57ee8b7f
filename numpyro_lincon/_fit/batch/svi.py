"""SVI on a batch of data sets."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoGuide

from ..._base.input import as_count
from ..._base.types import Arguments, Model, Values
from ..._inference.for_numpyro import AutoShrinkage
from ..results import NOT_FINITE, OK, BatchResult, has_nan
from .identity import Fingerprints, fingerprints, pattern
from .job import Method, run_job
from .processes import failing_together
from .runner import Plan

LOSS_WINDOW = 50
"""One step's loss is noisy, so the last this many are averaged."""


@failing_together
def batch_svi(
    rng_key: Array,
    model: Model,
    batched: Mapping[str, Any],
    shared: Mapping[str, Any] | None = None,
    *,
    num_steps: int,
    num_samples: int,
    guide: Callable[..., AutoGuide] = AutoShrinkage,
    optimizer: Any = None,
    num_particles: int = 1,
    chunk_size: int | None = None,
    summarize: Callable[[Values], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress_bar: bool = True,
    vectorize: bool | None = True,
    tag: str | None = None,
) -> BatchResult:
    """Fit any NumPyro model to R data sets by SVI, and draw from each fitted guide.

    The draws have one chain, and the diagnostic "loss" is the mean over the last 50 steps.
    Options that are not listed are those of `batch_mcmc`.

    Args:
        guide: an autoguide's class, or another function from the model to an autoguide.
        optimizer: from optax or NumPyro. The default is Adam, decaying from 0.05 on a cosine.
        num_particles: for `Trace_ELBO`.
    """
    num_steps, num_samples = as_count("num_steps", num_steps), as_count("num_samples", num_samples)
    elbo = Trace_ELBO(as_count("num_particles", num_particles))
    if isinstance(guide, AutoGuide) or not callable(guide):
        raise TypeError(
            f"`guide` must build a new guide for each fit, but got {guide!r:.80}. "
            "Pass a class such as AutoNormal, or a functools.partial of one."
        )
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps, 0.01))

    def fit(key: Array, kwargs: Arguments, _: bool) -> tuple[Values, Values]:
        """NumPyro's ELBO runs the model as it was written, so there is nothing to fall back on."""
        fit_key, draw_key = jax.random.split(key)
        svi = SVI(model, guide(model), optimizer, elbo)
        state, losses = jax.lax.scan(
            lambda state, _: svi.stable_update(state, **kwargs),
            svi.init(fit_key, **kwargs),
            length=num_steps,
        )
        params = svi.get_params(state)
        samples = svi.guide.sample_posterior(
            draw_key, params, sample_shape=(1, num_samples), **kwargs
        )
        last = losses[-LOSS_WINDOW:]
        failed = (jnp.isfinite(last).mean() < 0.5) | has_nan(samples)
        status = jnp.where(failed, NOT_FINITE, OK).astype(jnp.int32)
        return samples, {"status": status, "loss": last.mean(where=jnp.isfinite(last))}

    def settings() -> tuple[dict[str, Any], Fingerprints]:
        svi = SVI(model, guide(model), optimizer, elbo)
        found = {"algorithm": "svi", "num_steps": num_steps, "num_samples": num_samples}
        found |= {"num_particles": int(num_particles), **_describe_guide(svi.guide)}
        return found, fingerprints("optimizer", _exercise(svi.optim, num_steps))

    method = Method(fit, settings, num_chains=1, num_draws=num_samples, fits_params=True)
    plan = Plan(chunk_size, checkpoint, progress_bar, vectorize, tag)
    return run_job(rng_key, model, batched, shared, method, plan, summarize)


def _describe_guide(guide: Any) -> dict[str, Any]:
    start = getattr(guide, "init_loc_fn", None)
    options = {key: x for key, x in vars(guide).items() if isinstance(x, int | float | str)}
    options["init_loc_fn"] = getattr(getattr(start, "func", start), "__name__", "")
    return {"guide": type(guide).__name__, **{f"guide.{key}": x for key, x in options.items()}}


def _exercise(optimizer: Any, num_steps: int) -> Array:
    """Where an optimizer goes on fixed gradients, which tells its kind and its schedule."""
    sizes = jnp.array([1e-3, 1.0, 1e3])

    def step(state: Any, wobble: Array) -> tuple[Any, None]:
        return optimizer.update(sizes * (1 + wobble), state, value=wobble), None

    wobbles = jnp.asarray(pattern("optimizer", (num_steps,)))
    return optimizer.get_params(jax.lax.scan(step, optimizer.init(0 * sizes), wobbles)[0])
