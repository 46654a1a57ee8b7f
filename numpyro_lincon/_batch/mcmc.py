"""NUTS on one data set, as a pure function, and on a batch of them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import choose
from .._coordinates import AdaptedModel, Blueprint, Target, dense_sites
from .._diagnostics import R_HAT_LIMIT, convergence
from .._handlers import total_density_only
from .._input import as_count, as_positive, as_probability, check_choice
from .._results import BAD_START, ESS_PER_CHAIN, NOT_FINITE, OK, STUCK, BatchResult, has_nan
from .._sampling import Settings, State, TracedRun, any_lane
from .._types import Arguments, Model, Numeric, Values
from .job import run_job
from .processes import failing_together
from .runner import Plan

LEAST_TO_MOVE = 10
"""A healthy chain can stay in place for a few draws, but not for this many."""


JUDGED_DRAWS = 2400
"""A fit that draws on is judged on at least this many draws. With 500, even independent ones would
put the R-hat of most models over 1.01 in some entry."""

ATTEMPTS = 4

DENSE_WORK = 2 * 300**3
"""`adapt="dense"` allows a block of 300 dimensions, which holds a site of 256 and some others."""


class _Attempt(NamedTuple):
    state: State
    samples: Values
    diagnostics: Values


@dataclass(frozen=True)
class Sampler(Settings):
    """The settings of one NUTS fit."""

    min_ess: float | None = None

    @staticmethod
    def checked(
        warmup: Any,
        samples: Any,
        chains: Any,
        adapt: Any,
        accept: Any,
        depth: Any,
        min_ess: Any = None,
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
            None if min_ess is None else float(as_positive("min_ess", min_ess, "Try 100.")),
        )

    def fit(
        self, rng_key: Array, model: Model, kwargs: Arguments, vectorize: bool
    ) -> tuple[Values, Values]:
        """Draws of shape (chains, draws, ...) at the original model's sites, and diagnostics."""
        model = model.model if self.adapt and isinstance(model, AdaptedModel) else model
        blueprint = Blueprint(
            total_density_only(model), (), kwargs, bool(self.adapt), record_bases=True
        )
        target = dense_target(blueprint) if self.adapt == "dense" else Target(blueprint)
        every = (
            1
            if self.min_ess is None
            else math.ceil(JUDGED_DRAWS / self.num_chains / self.num_samples)
        )
        run = TracedRun(target, self, every * self.num_samples, vectorize)

        def attempt(state: State, number: Numeric, is_idle: Numeric) -> _Attempt:
            chain_key, site_key = jax.random.split(jax.random.fold_in(rng_key, number))
            state = run.finish(chain_key, state, 1 << number, is_idle)
            samples = run.sites(site_key, state)
            kept = {name: x[:, ::every] for name, x in samples.items()}
            return _Attempt(state, kept, self._diagnostics(state, samples))

        if self.min_ess is None:
            return attempt(run.first_state(), 0, False)[1:]
        return self._draw_on(attempt, run)

    def _diagnostics(self, state: State, samples: Values) -> Values:
        columns = [x.reshape(*x.shape[:2], -1).astype(float) for x in samples.values() if x.size]
        r_hat, ess, tail_ess = convergence(jnp.concatenate(columns, -1).transpose(2, 0, 1))
        positions = state.kept.positions
        has_moved = (positions != positions[:, :1]).any((1, 2)).all()
        failures = [
            ~state.search.is_settled.any(),
            has_nan(samples),
            (positions.shape[1] >= LEAST_TO_MOVE) & ~has_moved,
        ]
        return {
            "status": jnp.select(failures, [BAD_START, NOT_FINITE, STUCK], OK).astype(jnp.int32),
            "divergences": state.kept.divergences.astype(int),
            "r_hat": jnp.nanmax(r_hat),
            "ess": jnp.nanmin(ess),
            "tail_ess": jnp.nanmin(tail_ess),
            "num_steps": state.kept.num_steps.astype(int),
            "adapted": state.is_adapted,
        }

    def _draw_on(self, attempt: Callable[..., _Attempt], run: TracedRun) -> tuple[Values, Values]:
        """Attempts that each last twice as long as the one before, until one can be reported.

        The first divergence halves the step. A second is taken for a fault in the model.
        """

        def once(
            carry: tuple[Array, _Attempt, Array, Array],
        ) -> tuple[Array, _Attempt, Array, Array]:
            number, latest, is_done, has_diverged = carry
            new = attempt(latest.state, number, is_done)
            found = new.diagnostics
            diverges = found["divergences"] > 0
            is_enough = jnp.fmin(found["ess"], found["tail_ess"]) >= least_ess
            has_converged = is_enough & (found["r_hat"] < R_HAT_LIMIT) & ~diverges
            ends = has_converged | (found["status"] != OK) | (diverges & has_diverged)
            state = run.again(new.state, jnp.where(diverges, 0.5, 1).astype(float))
            kept = choose(is_done, latest[1:], new[1:])
            return number + 1, _Attempt(state, *kept), is_done | ends, has_diverged | diverges

        least_ess = max(self.min_ess or 0, ESS_PER_CHAIN * self.num_chains)
        state, no = run.first_state(), jnp.array(False)
        shapes = jax.eval_shape(lambda state: run.sites(jax.random.key(0), state), state)
        samples = {name: jnp.zeros(x.shape, x.dtype) for name, x in shapes.items()}
        shapes = jax.eval_shape(self._diagnostics, state, samples)
        blank = _Attempt(
            state,
            {name: x[:, : self.num_samples] for name, x in samples.items()},
            {name: jnp.zeros(x.shape, x.dtype) for name, x in shapes.items()},
        )
        first = jnp.zeros((), jnp.int32), blank, no, no
        return lax.while_loop(lambda x: (x[0] < ATTEMPTS) & any_lane(~x[2]), once, first)[1][1:]


def dense_target(blueprint: Blueprint) -> Target:
    """The posterior with every site that can join it in the dense block."""
    priors = blueprint.parts.priors
    shapes = {name: blueprint.shapes[name] for name in blueprint.methods}
    dense_sites(
        {
            n: (*s[: -priors[n].fn.event_dim], priors[n].fn.constraint.size)
            for n, s in shapes.items()
        }
    )  # type: ignore[union-attr]
    return Target(blueprint, DENSE_WORK)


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
        min_ess: draw on, fit by fit, until it has converged with this ESS, for at most 15 times
            its first run. The diagnostics describe the whole last run, of which `num_samples`
            evenly spaced draws are kept. With None, each chain makes exactly `num_samples` draws.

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
