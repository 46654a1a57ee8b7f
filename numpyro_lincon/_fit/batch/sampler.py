"""NUTS on one data set of a batch, as a pure function that also judges its draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.arrays import choose
from ..._base.input import as_count, as_positive, as_probability, check_choice
from ..._base.types import Arguments, Model, Numeric, PyTree, Values
from ..._inference.coordinates import PlainTarget, Refit, Target, TracedModel, evaluated_both_ways
from ..._inference.diagnostics import (
    LEAST_TO_MOVE,
    convergence,
    frozen_chains,
    is_unresolved,
    misses_neck,
    piles_up,
)
from ..._inference.for_numpyro import AdaptedModel
from ..._inference.sampling import Settings, State, TracedRun, any_lane
from ..results import BAD_START, NOT_FINITE, OK, STUCK, has_converged, has_nan
from ..single import evidence_on_defaults
from .runner import COMPARISON
from .targets import DENSE_WORK, check_dense_request, usual_target

JUDGED_DRAWS, DRAWS_PER_ESS = 2400, 3
"""A fit that draws on keeps at least this many draws, and this many for each that is to be
effective. With 500, even independent ones would put some entry's R-hat over 1.01 in most models."""

ATTEMPTS = 4
"""Each lasts twice as long as the one before, so a fit costs at most 15 times its first."""


class _Attempt(NamedTuple):
    state: State
    samples: Values
    diagnostics: Values


class _Progress(NamedTuple):
    number: Array
    latest: _Attempt
    is_done: Array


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

    @property
    def num_kept(self) -> int:
        """The draws that each chain returns."""
        if self.min_ess is None:
            return self.num_samples
        total = max(JUDGED_DRAWS, DRAWS_PER_ESS * self.min_ess)
        return max(self.num_samples, math.ceil(total / self.num_chains))

    def fit(
        self,
        rng_key: Array,
        model: Model,
        kwargs: Arguments,
        vectorize: bool,
        is_plain: bool = False,
    ) -> tuple[Values, Values]:
        """Fit one data set, and return its draws of shape (chains, draws, ...) and diagnostics.

        It takes plain coordinates if `is_plain`, or if fitted ones cannot be computed.
        """
        model = model.model if self.adapt and isinstance(model, AdaptedModel) else model
        traced = TracedModel(model, (), kwargs, bool(self.adapt), record_bases=True)
        if is_dense := self.adapt == "dense":
            check_dense_request(traced)
        if not is_plain:
            with suppress(Exception):  # A fault of the model itself is met again below.
                target = Target(traced, DENSE_WORK) if is_dense else usual_target(traced)
                return self._sample(rng_key, target, vectorize)
        samples, diagnostics = self._sample(rng_key, PlainTarget(model, (), kwargs), vectorize)
        # Fits in either coordinates fill the same arrays, so they must report the same sites.
        return {name: samples[name] for name in sorted(traced.site_shapes)}, diagnostics

    def _sample(self, rng_key: Array, target: Target, vectorize: bool) -> tuple[Values, PyTree]:
        traced = target.traced

        def has_unfit_default(refit: Refit) -> Array:
            found = evidence_on_defaults(target.names, refit.information)
            return jnp.array([False, *(x.is_far for x in found.values())]).any()

        run = TracedRun(target, self, self.num_kept, vectorize, has_unfit_default)
        # A constraint may rightly pin some of its coefficients.
        free = [name for name in traced.order if name not in traced.methods]
        free = [name for name in free if math.prod(traced.shapes[name])]

        def attempt(state: State, number: Numeric, is_idle: Numeric) -> _Attempt:
            chain_key, site_key = jax.random.split(jax.random.fold_in(rng_key, number))
            state = run.finish(chain_key, state, 1 << number, is_idle)
            samples = run.sites(site_key, state)
            latents = [samples[name] for name in free if name in samples]
            return _Attempt(state, samples, _diagnostics(state, samples, latents))

        if self.min_ess is None:
            state, samples, found = attempt(run.first_state(), 0, False)
        else:
            state, samples, found = self._draw_on(attempt, run)
        both = evaluated_both_ways(target, state.chains.coordinates, state.kept.positions)
        return samples, found | {"plain": jnp.array(target.is_plain), COMPARISON: both}

    def _draw_on(self, attempt: Callable[..., _Attempt], run: TracedRun) -> _Attempt:
        """Longer and longer attempts, until one can be reported.

        The first to diverge halves the step. A second is taken for a fault in the model.
        """

        def once(progress: _Progress) -> _Progress:
            before = progress.latest.diagnostics
            new = attempt(progress.latest.state, progress.number, progress.is_done)
            discarded = before["discarded_divergences"] + before["divergences"]
            found = new.diagnostics | {"discarded_divergences": discarded}
            diverges, is_ok = found["divergences"] > 0, found["status"] == OK
            ends = has_converged(found, self.num_chains, self.min_ess) | ~is_ok
            state = run.again(new.state, jnp.where(diverges, 0.5, 1).astype(float))
            kept = choose(progress.is_done, progress.latest[1:], (new.samples, found))
            return _Progress(
                number=progress.number + 1,
                latest=_Attempt(state, *kept),
                is_done=progress.is_done | ends | (diverges & (discarded > 0)),
            )

        def blank(state: State) -> tuple[Values, Values]:
            samples = run.sites(jax.random.key(0), state)
            found = _diagnostics(state, samples, [])
            return samples, found | {"discarded_divergences": found["divergences"]}

        state = run.first_state()
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(blank, state))
        first = _Progress(jnp.zeros((), jnp.int32), _Attempt(state, *zeros), jnp.array(False))
        last = lax.while_loop(lambda x: (x.number < ATTEMPTS) & any_lane(~x.is_done), once, first)
        return last.latest


def _diagnostics(state: State, samples: Values, latents: list[Array]) -> Values:
    """Measure one fit's draws. `latents` are those of the sites that no constraint can pin."""
    columns = [x.reshape(*x.shape[:2], -1).astype(float) for x in samples.values() if x.size]
    r_hat, ess, tail_ess = convergence(jnp.concatenate(columns, -1).transpose(2, 0, 1))
    potentials, tally = state.kept.potentials, state.kept.tally
    are_coarse = (is_unresolved(x) | piles_up(x) | (x == x[0, 0]).all() for x in latents)
    is_stuck = jnp.array([frozen_chains(potentials).any(), *are_coarse]).any()
    failures = {
        BAD_START: ~state.search.is_settled.any(),
        NOT_FINITE: has_nan(samples),
        STUCK: (potentials.shape[1] >= LEAST_TO_MOVE) & is_stuck,
    }
    return {
        "status": jnp.select([*failures.values()], [*failures], OK).astype(jnp.int32),
        "divergences": tally.divergences.astype(int),
        "r_hat": jnp.nanmax(r_hat),
        "ess": jnp.nanmin(ess),
        "tail_ess": jnp.nanmin(tail_ess),
        "bfmi": state.kept.bfmi,
        "misses_neck": misses_neck(state.kept.bfmi, potentials, state.kept.acceptance),
        "max_tree_depth_share": (tally.full_trees / tally.draws).astype(float),
        "num_steps": tally.num_steps.astype(int),
        "adapted": state.is_adapted,
        "rough": state.is_rough,
        "far_from_default_scale": state.is_flagged,
    }
