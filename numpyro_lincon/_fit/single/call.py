"""One call from a model to a posterior that has been checked."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._base.arrays import is_concrete
from ..._base.input import as_count, as_key, as_positive, check_choice
from ..._base.threads import refuse_forked_child
from ..._base.types import Model
from ..._inference.checks import NeedsFloat64, check_model
from ..._inference.coordinates import PlainTarget, Target, TracedModel
from ..._inference.diagnostics import Outcome
from ..._inference.for_numpyro import AdaptedModel
from ..._inference.sums import quick_targets
from ..._priors.handlers import krige_large_tables
from ..._priors.polyhedra import remap_dirichlets
from ..._regression import regression_in, slopes_apart, slopes_together
from ..results import Fit, Origin, remedies_for
from .default_scales import default_scale_warnings
from .nuts import SlowRoute, fit_by_nuts
from .precision import Precision, in_enough_precision
from .pressed import notes_on_bounds
from .progress import Progress
from .svi import fit_by_svi, on_all_data, svi_target
from .warm_up import Misread

LEAST_SAMPLES = 4
"""R-hat splits each chain in two, and needs a variance from each half."""


def fit(
    rng_key: Array,
    model: Model,
    *args: Any,
    method: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    min_ess: float | None = 400,
    progress_bar: bool = True,
    **kwargs: Any,
) -> Fit:
    """Fit any NumPyro model, and go on until the result can be reported.

    Warm-up fits the coordinates of constrained sites and a metric that undoes correlations. NUTS
    then draws, on all cores, until R-hat is below 1.01 and the ESS reaches `min_ess`, with no
    divergence. If ten times `num_samples` do not get there, `converged` is false and one warning
    says why.

    Args:
        rng_key: a JAX key or an integer seed, which alone decides the draws.
        args, kwargs: the model's arguments. Pass by position any that is named like an option.
        method: "nuts", or "svi" for one chain of independent draws from a fitted guide.
        num_samples: the least number of draws that each chain keeps.
        min_ess: the least bulk and tail ESS of any entry of any site. With None, each chain keeps
            exactly `num_samples` draws.

    Example:
        >>> def model(y):
        ...     beta = lc.horseshoe("beta", lc.sum_to_zero(3))
        ...     numpyro.sample("y", dist.Normal(beta, 0.1), obs=y)
        >>> fit = lc.fit(0, model, np.array([3.0, -1.0, -2.0]), progress_bar=False)
        >>> fit.converged, round(fit.summary()["beta[0]"].mean, 1)
        (True, 3.0)
    """
    refuse_forked_child()
    if not callable(model):
        raise TypeError(f"`model` is {model!r:.80}. Call lc.fit(rng_key, model, *args).")
    if not is_concrete(rng_key, args, kwargs):
        raise TypeError(
            "lc.fit compiles itself. Call it outside jit and vmap, or use lc.batch_mcmc."
        )
    entropy = np.asarray(jax.random.key_data(as_key(rng_key))).tolist()
    check_choice("method", method, ("nuts", "svi"))
    num_chains = as_count("num_chains", num_chains)
    num_samples = as_count("num_samples", num_samples, least=LEAST_SAMPLES)
    if min_ess is not None:
        min_ess = float(as_positive("min_ess", min_ess, "Pass None to ask for no ESS."))
    model = model.model if isinstance(model, AdaptedModel) else model
    progress = Progress(progress_bar)
    notes: list[str] = []

    def run(target: Target, may_widen: bool) -> Outcome:
        precision, seed = Precision(may_widen), np.random.SeedSequence(entropy)
        if method == "nuts":
            outcome = fit_by_nuts(
                target,
                seed,
                num_chains,
                num_samples,
                min_ess,
                progress,
                precision,
                remedies_for(model),
            )
        else:
            outcome = fit_by_svi(target, seed, num_samples, progress, precision)
        return outcome._replace(problem=precision.with_faults(outcome.problem))

    def attempt(may_widen: bool) -> Fit:
        own_args, own_kwargs = check_model(slopes_together(model), args, kwargs, purpose=method)
        fitted: Model = remap_dirichlets(krige_large_tables(slopes_together(model)))
        if method == "nuts":
            traced = TracedModel(fitted, own_args, own_kwargs)
        else:
            fitted, traced = on_all_data(fitted, own_args, own_kwargs)
        fallback, target_of = [], Target if method == "nuts" else svi_target
        try:
            target, outcome = _first_to_pass(
                partial(run, may_widen=may_widen),
                quick_targets(traced, target_of, may_sweep=method == "nuts"),
            ) or (target := target_of(traced), run(target, may_widen))
        except NeedsFloat64:
            raise
        except Exception as error:  # A fault of the model itself is met again below.
            fallback = [_why_plain(error)]
        if fallback:
            target = PlainTarget(fitted, own_args, own_kwargs)
            outcome = run(target, may_widen)
        problem = outcome.problem
        cautions.extend([f"The fit has not converged: {problem}"] if problem else [])
        cautions.extend(default_scale_warnings(target.names, outcome.information))
        pressed = notes_on_bounds(
            lambda: fitted(*own_args, **own_kwargs), regression_in(model), target, outcome.samples
        )
        order = [name for name in target.traced.site_shapes if name in outcome.samples]
        samples = slopes_apart({name: outcome.samples[name] for name in order}, target.names.axes)
        origin = Origin(
            args=own_args,
            kwargs=own_kwargs,
            order=list(samples),
            axes=target.names.axes,
            helpers=target.names.roles,
            discrete=target.traced.discrete,
            notes=(*notes, *fallback, *cautions, *pressed),
            in_float64=bool(notes),
            walks=target.names.walks,
        )
        return Fit(
            samples=samples,
            converged=not problem,
            diagnostics=outcome.diagnostics,
            method=method,
            model=model,
            _origin=origin,
            _checks=slopes_apart(outcome.checks, target.names.axes),
            _statistics=outcome.statistics,
        )

    cautions: list[str] = []
    try:
        result = in_enough_precision(attempt, notes)
        progress.finish("converged" if result.converged else "not converged")
    finally:
        progress.close()
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return result


def _first_to_pass(
    run: Callable[[Target], Outcome], targets: Iterator[Target]
) -> tuple[Target, Outcome] | None:
    """The first of the quick targets that gives the model's density, and mixes well enough.

    After any other fault the rows are still there, and a fault of the model is met again on them.
    """
    try:
        for target in targets:
            with suppress(Misread, SlowRoute):
                return target, run(target)
    except NeedsFloat64:
        raise
    except Exception:
        return None
    return None


def _why_plain(error: Exception) -> str:
    if isinstance(error, Misread):
        return f"Fitted in plain coordinates, because in fitted ones {error}."
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return f"Fitted in plain coordinates, because fitted ones could not be computed ({cause:.200})."
