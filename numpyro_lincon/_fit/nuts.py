"""Warm up, draw and check, until the draws can be reported or the budget is spent."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from .._diagnostics import R_HAT_LIMIT, Outcome, Verdict
from .._results import sampler_statistics
from .._sampling import (
    MAX_TREE_DEPTH,
    Block,
    Driver,
    NoFiniteStart,
    Record,
    Target,
    warm_up_windows,
)
from .preflight import check_target, explain_no_start
from .progress import Progress

NUM_WARMUP = 575
"""This gives the shortest window 25 draws from each chain."""

ROUND = 100
"""The chains meet after this many draws each, to report progress and look for divergences."""

MOST_DRAWS = 10
"""A chain keeps at most this many times `num_samples`."""

STEP_RETRIES, STEP_FACTOR = 4, 0.65
"""After a divergence the draws start again with a smaller step, at most this often. In all, that
takes the acceptance from about 0.88 to over 0.99."""

DIVERGENCES_RANKED = 200
"""This many divergences place their mean rank to within 0.02."""

UNMIXED = 1.1
"""Past this R-hat, warm-up has probably failed, and a longer one does more than further draws."""


def fit_by_nuts(
    target: Target,
    seed: np.random.SeedSequence,
    num_chains: int,
    num_samples: int,
    min_ess: float | None,
    progress: Progress,
) -> Outcome:
    with Driver(target, seed, num_chains) as driver:
        check_target(driver.compile(), target)
        try:
            samples, records, verdict = NutsRun(driver, num_samples, min_ess, progress).run()
        except NoFiniteStart:
            raise explain_no_start(target) from None
    diagnostics = {**verdict.diagnostics(), "num_steps": int(records.num_steps.sum())}
    problem = (
        _problem(samples, np.asarray(records.diverging), verdict, min_ess) if target.size else ""
    )
    return Outcome(samples, problem, diagnostics, verdict.by_site, sampler_statistics(records))


def _problem(
    samples: dict[str, np.ndarray], diverging: np.ndarray, verdict: Verdict, min_ess: float | None
) -> str:
    """Why the draws cannot be reported, with a remedy. It is empty if they can."""
    r_hat, ess, found = verdict.r_hat, verdict.least_ess, []
    if verdict.divergences:
        found.append(
            f"{verdict.divergences} draws diverged even with smaller steps, most clearly in site "
            f"{_site_of_divergences(samples, diverging)!r}. Non-centre any funnel there, or give "
            "it a prior with lighter tails, such as lc.regularized_horseshoe."
        )
    if math.isnan(r_hat.value):
        found.append(f"Site {r_hat.site!r} never moved. Check the model's density for jumps.")
    elif r_hat.value > UNMIXED:
        found.append(
            f"The chains disagree on site {r_hat.site!r}, with R-hat {r_hat.value:.2f}. Look for "
            "several modes, or for terms that the data cannot tell apart, and tighten their priors."
        )
    elif r_hat.value >= R_HAT_LIMIT:
        found.append(f"Site {r_hat.site!r} has R-hat {r_hat.value:.3f}. Raise `num_samples`.")
    elif not verdict.has_mixed(min_ess):
        found.append(
            f"Site {ess.site!r} has an ESS of {ess.value:.0f}, short of {min_ess:g}. "
            "Raise `num_samples`."
        )
    return " ".join(found)


def _site_of_divergences(samples: dict[str, np.ndarray], diverging: np.ndarray) -> str:
    """The site whose divergent draws stand out most among all its draws, to one side or both."""

    def distance(name: str) -> float:
        draws = samples[name].reshape(diverging.size, -1)
        picked = draws[diverging.ravel()]
        # Divergences come in runs, so those that are ranked are spread over all of them.
        picked = picked[:: math.ceil(len(picked) / DIVERGENCES_RANKED)]
        others = draws[:: math.ceil(len(draws) / (5 * DIVERGENCES_RANKED))]
        ranks = np.array([((others < x).mean(0) + (others <= x).mean(0)) / 2 for x in picked])
        # A trajectory that swings far enough to meet a wall is also far out on the other side.
        shift = np.maximum(abs(ranks.mean(0) - 0.5), abs(2 * ranks - 1).mean(0) - 0.5)
        # The largest of many entries is far out by chance, so that much is taken off.
        chance = math.sqrt(math.log(draws.shape[1]) / (6 * len(picked)))
        return float(shift.max()) - chance

    return max((name for name, x in samples.items() if x.size), key=distance)


class _Draws(NamedTuple):
    samples: dict[str, np.ndarray]
    records: Record
    verdict: Verdict


class NutsRun:
    """The decisions of one fit. Draws from before a change to the sampler count as warm-up."""

    def __init__(
        self, driver: Driver, num_samples: int, min_ess: float | None, progress: Progress
    ) -> None:
        self._driver, self._progress = driver, progress
        self._num_samples, self._min_ess = num_samples, min_ess
        self._retries_left = STEP_RETRIES

    def run(self) -> _Draws:
        self._warm_up(NUM_WARMUP)
        outcome = self._sample(gives_up_past=UNMIXED)
        if outcome.verdict.r_hat.value > UNMIXED:
            self._retries_left = STEP_RETRIES
            self._warm_up(2 * NUM_WARMUP)
            outcome = self._sample(gives_up_past=math.inf)
        return outcome

    def _warm_up(self, length: int) -> None:
        driver = self._driver
        self._progress.plan("warm-up", length + self._num_samples)
        for window in warm_up_windows(length, MAX_TREE_DEPTH, bool(driver.information)):
            records = driver.advance(window.length, window.max_depth).records
            driver.update(window.update, records)
            self._progress.advance(window.length)

    def _sample(self, gives_up_past: float) -> _Draws:
        most = self._num_samples * (1 if self._min_ess is None else MOST_DRAWS)
        blocks: list[Block] = []
        goal, count, divergences = self._num_samples, 0, 0
        while True:
            self._progress.plan("sampling", goal - count)
            block = self._driver.advance(min(ROUND, goal - count), keep=True)
            # Only warm-up needs the positions, which take as much room as the sites.
            blocks.append(block._replace(records=block.records._replace(position=(), gradient=())))
            count += block.records.diverging.shape[1]
            divergences += int(block.records.diverging.sum())
            self._progress.show(divergences=divergences)
            self._progress.advance(block.records.diverging.shape[1])
            if divergences and self._retries_left:
                self._retries_left -= 1
                self._driver.scale_step_size(STEP_FACTOR)
                blocks, count, divergences = [], 0, 0
            elif count == goal:
                blocks = [jax.tree.map(lambda *x: np.concatenate(x, 1), *blocks)]
                self._progress.plan("checking", 0)
                verdict = Verdict.of(blocks[0].sites, divergences)
                self._progress.show(ESS=verdict.least_ess.value)
                is_hopeless = not verdict.r_hat.value <= gives_up_past
                if verdict.has_mixed(self._min_ess) or is_hopeless or count == most:
                    return _Draws(blocks[0].sites, blocks[0].records, verdict)
                goal = min(most, math.ceil(count * self._growth(verdict)))

    def _growth(self, verdict: Verdict) -> float:
        """The factor by which to lengthen the chains. R-hat less 1 falls like one over that."""
        for_ess = (self._min_ess or 0) / verdict.least_ess.value
        for_r_hat = (verdict.r_hat.value - 1) / (R_HAT_LIMIT - 1)
        # Both estimates are noisy, so aim a fifth beyond them, and look again by twice the length.
        return min(1.2 * max(for_ess, for_r_hat), 2)
