"""Fit a guide with no tuning, draw from it, and check it."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from ..._base.input import listing
from ..._base.types import Arguments, Model
from ..._inference import ScaleField
from ..._inference.coordinates import Subsampled, Target, TracedModel, whole_plates
from ..._inference.diagnostics import Outcome, Verdict
from ..._inference.for_numpyro import refuse_discrete
from ..._inference.sampling import Driver
from .approximation import CHECK_CHAINS, LEAST_CHECKED_DRAWS, check_approximation
from .optimizer import GuideRun
from .precision import Precision
from .problems import nan_problem
from .progress import Progress
from .warm_up import start, warm_up

BLOCK_WORK = 1_000_000
"""A guide takes a fraction of the gradients of NUTS, so it can afford a block of 79 dimensions."""

PILOT_DRAWS, PILOT_DEPTH = 230, 5
"""The warm-up that finds the coordinates has windows of ten draws or more, and short trees."""

APPROACH_RATE, APPROACH_ROUNDS = 0.05, 3
"""The first learning rate, and its number of rounds. Parameters are in units of about one sd, so
the same rates serve every model."""

RATE, LEAST_ROUNDS, MOST_ROUNDS = 0.02, 12, 30
"""The last learning rate, and its rounds. The last two thirds are averaged. The check, and not the
limit, gives the verdict."""

SETTLED = 0.1
"""The fit has settled when the two halves of the average agree to this many sds."""

ATTEMPTS = 2
"""A guide can seem settled while its scales still creep along a ridge, so one that the check finds
biased is optimized further, and checked afresh."""


def on_all_data(
    model: Model, args: tuple[Any, ...], kwargs: Arguments
) -> tuple[Model, TracedModel]:
    """The model given all the data, even if it subsamples, and its trace."""
    try:
        traced = TracedModel(model, args, kwargs)
    except Subsampled as error:
        model = whole_plates(model)
        try:
            traced = TracedModel(model, args, kwargs)
        except (TypeError, ValueError):
            raise ValueError(
                f"The plates {listing(error.plates)} subsample, but the model cannot run on all of "
                "their entries, so no check could be made. Pass the whole data, and pick the rows "
                "inside the plate with numpyro.subsample."
            ) from None
    refuse_discrete(traced.discrete)
    return model, traced


def svi_target(traced: TracedModel) -> Target:
    """The posterior in the coordinates that suit a guide."""
    return Target(traced, BLOCK_WORK, for_guide=True)


def fit_by_svi(
    target: Target,
    seed: np.random.SeedSequence,
    num_samples: int,
    progress: Progress,
    precision: Precision,
) -> Outcome:
    guide_seed, chain_seed = seed.spawn(2)
    with Driver(target, chain_seed, CHECK_CHAINS) as driver:
        driver.compile()
        guide = GuideRun(driver, np.random.default_rng(guide_seed), progress)
        start(driver, precision)
        progress.plan("warm-up", PILOT_DRAWS)
        guide.begin(warm_up(driver, PILOT_DRAWS, progress, precision, PILOT_DEPTH).position)
        for _ in range(APPROACH_ROUNDS):
            guide.optimize(APPROACH_RATE)
        # In a model with no Gaussian latents, the scales are what is being estimated.
        scales = set(target.roles.scales if target.is_adaptive else ())
        for _ in range(ATTEMPTS):
            _settle(guide)
            points = guide.draw(max(num_samples, LEAST_CHECKED_DRAWS))
            sites = driver.postprocess(points, driver.rng)[0]
            check = check_approximation(driver, points, sites, scales, progress)
            if not check.is_biased:
                break
    samples = {name: x[None, :num_samples] for name, x in sites.items()}
    precision.check_draws(samples, target)
    verdict = Verdict.of(samples, 0)
    diagnostics = verdict.diagnostics() | {
        "num_steps": guide.num_steps,
        "mean_error": check.mean_error,
        "sd_ratio": check.sd_ratio,
    }
    return Outcome(
        samples=samples,
        problem=nan_problem(samples) or check.problem,
        diagnostics=diagnostics,
        checks=verdict.by_site,
        statistics={},
        information=driver.refit.information,
    )


def _settle(guide: GuideRun) -> None:
    """Optimize until the shared scales and the intercepts, which are the slowest, have settled."""
    history: list[ScaleField] = []
    while len(history) < MOST_ROUNDS:
        history += [guide.optimize(RATE) for _ in range(3)]
        third = len(history) // 3
        first, second = _mean(history[third : 2 * third]), _mean(history[2 * third :])
        gaps = np.stack([first.loc - second.loc, first.log_sd - second.log_sd])[
            :, : guide.num_leaders
        ]
        if len(history) >= LEAST_ROUNDS and (gaps**2).sum() <= SETTLED**2 * gaps.size:
            break
    guide.parameters = _mean(history[third:])


def _mean(history: list[ScaleField]) -> ScaleField:
    return jax.tree.map(lambda *x: np.mean(x, 0), *history)
