"""NUTS on one data set, as a pure function, and on a batch of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS
from numpyro.infer.util import initialize_model

from .._checks import as_count, as_probability, check_choice
from .._fusion import as_one_kernel
from .._inference import adapt_traced, convergence
from .._types import Arguments, Model, Values
from .devices import over_rows
from .job import run_job
from .processes import failing_together
from .result import BAD_START, NOT_FINITE, OK, STUCK, BatchResult, has_nan
from .runner import Plan


@dataclass(frozen=True)
class Sampler:
    """The settings of one NUTS fit."""

    num_warmup: int
    num_samples: int
    num_chains: int
    adapt: bool | str
    target_accept_prob: float
    max_tree_depth: int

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
        run = partial(self._chains, rng_key, model, kwargs, vectorize)
        samples, started, moved, divergences, steps, adapted = (
            run() if vectorize else as_one_kernel(run)
        )
        columns = [x.reshape(*x.shape[:2], -1).astype(float) for x in samples.values() if x.size]
        r_hat, ess, tail_ess = convergence(jnp.concatenate(columns, -1).transpose(2, 0, 1))
        failures = [~started.all(), has_nan(samples), ~moved.all()]
        return samples, {
            "status": jnp.select(failures, [BAD_START, NOT_FINITE, STUCK], OK).astype(jnp.int32),
            "divergences": divergences.sum(),
            "r_hat": jnp.nanmax(r_hat),
            "ess": jnp.nanmin(ess),
            "tail_ess": jnp.nanmin(tail_ess),
            "num_steps": steps.sum(),
            "adapted": adapted,
        }

    def _chains(
        self, rng_key: Array, model: Model, kwargs: Arguments, vectorize: bool
    ) -> tuple[Any, ...]:
        pilot_key, chain_key = jax.random.split(rng_key)
        fitted = (
            adapt_traced(pilot_key, model, kwargs, self.adapt == "dense") if self.adapt else None
        )
        chains = over_rows(lambda key: self._chain(key, fitted or model, kwargs), vectorize)
        samples, *records = chains(jax.random.split(chain_key, self.num_chains))
        for name in fitted.information if fitted else ():
            samples.pop(f"{name}_adapted", None)
        return samples, *records, jnp.asarray(fitted.ok if fitted else False)

    def _chain(self, key: Array, model: Model, kwargs: Arguments) -> tuple[Any, ...]:
        """NUTS on one flat vector, as its bookkeeping costs the same again for every array."""
        start_key, run_key = jax.random.split(key)
        first, potential, postprocess, _ = initialize_model(start_key, model, model_kwargs=kwargs)
        point, unravel = ravel_pytree(first.z)
        kernel = NUTS(
            potential_fn=lambda x: potential(unravel(x)),
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
        )
        flat = first._replace(z=point, z_grad=ravel_pytree(first.z_grad)[0])
        start = kernel.init(run_key, self.num_warmup, flat)

        def advance(i: Array, carry: Any) -> Any:
            state = kernel.sample(carry[0], (), {})
            slot = jnp.maximum(i - self.num_warmup, 0)
            return state, jax.tree.map(lambda xs, x: xs.at[slot].set(x), carry[1], record(state))

        def record(state: Any) -> Any:
            return state.z, state.diverging, state.num_steps

        empty = jax.tree.map(
            lambda x: jnp.zeros((self.num_samples, *x.shape), x.dtype), record(start)
        )
        length = self.num_warmup + self.num_samples
        points, diverging, steps = jax.lax.fori_loop(0, length, advance, (start, empty))[1]
        moved = (points != points[0]).any() | (self.num_samples < 10 or point.size == 0)
        samples = jax.vmap(lambda x: postprocess(unravel(x)))(points)
        return samples, jnp.isfinite(start.potential_energy), moved, diverging.sum(), steps.sum()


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
        adapt: run `adapt` on each data set, if the model has a constrained site. "dense" gives
            it `curvature="dense"`.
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
