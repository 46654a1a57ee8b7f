"""Fit the joint guide with no tuning, draw from it, and check it."""

from __future__ import annotations

import jax
import numpy as np

from .._diagnostics import Outcome, Verdict
from .._guide import Parameters
from .._sampling import Driver, Target
from .approximation import CHECK_CHAINS, LEAST_CHECKED_DRAWS, check_approximation
from .optimizer import STEPS_PER_CALL, GuideRun
from .preflight import check_target
from .progress import Progress

APPROACH_RATE, APPROACH_CALLS = 0.1, 2
"""The first learning rate, and the least calls in each of its phases. Parameters are in units of
about one sd, so the same rates serve every model."""

RATE, LEAST_CALLS = 0.03, 9
"""The last learning rate, and its least number of calls. The last two thirds are averaged."""

MOST_CALLS = 24
"""The most calls in one phase. The check, and not this limit, gives the verdict."""

DRIFT = 0.4
"""Adam moves by about its rate in a step. An early phase goes on while any parameter travels more
than this share of that in a call, which noise does not do."""

SETTLED = 0.1
"""The fit has settled when the two halves of the average agree to this many sds."""

ATTEMPTS = 2
"""A guide can seem settled while its scales still creep along a ridge, so one that the check finds
biased is optimized further, and checked afresh."""


def fit_by_svi(
    target: Target, seed: np.random.SeedSequence, num_samples: int, progress: Progress
) -> Outcome:
    guide_seed, check_seed = seed.spawn(2)
    with Driver(target, check_seed, CHECK_CHAINS) as driver:
        guide = GuideRun(driver, np.random.default_rng(guide_seed), progress)
        check_target(driver.compile(measures=False), target)
        guide.start()
        # The shared scales go first, or the local ones would stand in for them and then be slow to
        # give that up. The likelihood is measured again once the guide has found the signals.
        _approach(guide, moves_local_scales=False)
        _approach(guide, moves_local_scales=True)
        guide.measure_again()
        # In a model with no Gaussian latents, the scales are what is being estimated.
        scales = set(guide.split.scales.shapes if guide.split.coordinates.size else ())
        for _ in range(ATTEMPTS):
            _settle(guide)
            points = guide.draw(max(num_samples, LEAST_CHECKED_DRAWS))
            sites = driver.describe(points)[0]
            check = check_approximation(driver, points, sites, scales, progress)
            if not check.is_biased:
                break
    samples = {name: x[None, :num_samples] for name, x in sites.items()}
    verdict = Verdict.of(samples, 0)
    diagnostics = {
        **verdict.diagnostics(),
        "num_steps": guide.num_steps,
        "mean_error": check.mean_error,
        "sd_ratio": check.sd_ratio,
    }
    return Outcome(samples, check.problem, diagnostics, verdict.by_site, {})


def _approach(guide: GuideRun, moves_local_scales: bool) -> None:
    previous = guide.parameters
    for calls in range(1, MOST_CALLS + 1):
        current = guide.optimize(APPROACH_RATE, is_far=True, moves_local_scales=moves_local_scales)
        moves = jax.tree.leaves(guide.distance(previous, current, is_far=True))
        previous, furthest = current, max(x.max(initial=0) for x in moves)
        if calls >= APPROACH_CALLS and furthest < DRIFT * APPROACH_RATE * STEPS_PER_CALL:
            return


def _settle(guide: GuideRun) -> None:
    """The shared scales and the intercepts are the slowest, and every observation feels them."""
    shared, small = slice(guide.split.shared.size), guide.split.small_coordinates
    history: list[Parameters] = []
    while len(history) < MOST_CALLS:
        history += [guide.optimize(RATE) for _ in range(3)]
        third = len(history) // 3
        move = guide.distance(_mean(history[third : 2 * third]), _mean(history[2 * third :]))
        slowest = move.scales.loc[shared], move.scales.log_sd[shared], move.correction.loc[small]
        gaps = np.concatenate(slowest)
        if len(history) >= LEAST_CALLS and (gaps**2).sum() <= SETTLED**2 * len(gaps):
            break
    guide.parameters = _mean(history[third:])


def _mean(history: list[Parameters]) -> Parameters:
    return jax.tree.map(lambda *x: np.mean(x, 0), *history)
