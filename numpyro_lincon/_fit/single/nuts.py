"""Warm up, draw and check, until the draws can be reported or the budget is spent."""

from __future__ import annotations

import math

import jax
import numpy as np

from ..._inference.coordinates import Target
from ..._inference.diagnostics import (
    R_HAT_LIMIT,
    Criteria,
    Outcome,
    Remedies,
    Verdict,
    frozen_chains,
    is_cut_short,
    least_bfmi,
    misses_neck,
)
from ..._inference.sampling import (
    MAX_TREE_DEPTH,
    DrawSegment,
    Driver,
    Record,
    SweepDriver,
    site_out_of_range,
)
from ..._inference.sums import SweptTarget
from ..results import sampler_statistics
from .precision import Precision
from .problems import (
    DIVERGENCES_RANKED,
    UNMIXED,
    JudgedDraws,
    divergence_problem,
    mixing_problem,
    nan_problem,
    pile_problem,
    site_of_divergences,
)
from .progress import Progress
from .warm_up import start, warm_up

NUM_WARMUP = 575
"""This gives the shortest window 25 draws from each chain."""

ROUND = 100
"""The chains meet after this many draws each, to report progress and look for divergences."""

MOST_DRAWS = 10
"""A chain keeps at most this many times `num_samples`."""

STEP_RETRIES, STEP_FACTOR = 4, 0.65
"""After a divergence the draws start again with a smaller step, at most this often. In all, that
takes the acceptance from about 0.88 to over 0.99."""

STALLED = 1.5
"""Past this R-hat, chains that are frozen or mostly cut short stop after one round."""

REVISITS, REVISIT_DRAWS = 32, 8
"""A smaller step is first tried by this many short chains, which begin where earlier ones diverged.
A funnel's neck only moves with the step, and a fresh run could miss it by luck."""


LEAST_ACCEPTED = 0.2
"""The chains on a stand-in must move in this share of their draws."""

SLOW_SWEEPS, JUDGED_DRAWS = 0.02, 1000
"""Sweeps must give this much ESS for each draw, once there are enough draws to tell."""


class SlowRoute(Exception):
    """A quick route mixes so badly that the next one should be taken."""


def fit_by_nuts(
    target: Target,
    seed: np.random.SeedSequence,
    num_chains: int,
    num_samples: int,
    min_ess: float | None,
    progress: Progress,
    precision: Precision,
    remedies: Remedies,
) -> Outcome:
    """Run NUTS on the target, and say what is wrong with the draws, if anything."""
    kind = SweepDriver if isinstance(target, SweptTarget) else Driver
    with kind(target, seed, num_chains) as driver:
        driver.compile()
        start(driver, precision)
        run = NutsRun(driver, num_samples, min_ess, progress, precision)
        draws = run.run()
        samples, verdict = draws.samples, draws.verdict
        precision.check_draws(samples, target)
        problems = [nan_problem(samples), pile_problem(_scales_among(samples, target))]
        if verdict.divergences:
            divergent = driver.postprocess(run.divergent_points(DIVERGENCES_RANKED), driver.rng)[0]
            site = site_of_divergences(samples, divergent)
            problems.append(divergence_problem(verdict.divergences, site, remedies))
    problems.append(mixing_problem(draws, min_ess, remedies))
    discarded = run.num_divergences - verdict.divergences
    return Outcome(
        samples=samples,
        problem=" ".join(filter(None, problems)),
        diagnostics=draws.diagnostics | {"discarded_divergences": discarded},
        checks=verdict.by_site,
        statistics=sampler_statistics(draws.records),
        information=driver.refit.information,
    )


def _scales_among(sites: dict[str, np.ndarray], target: Target) -> dict[str, np.ndarray]:
    """The draws of the latents that NumPyro's own transforms map to their supports."""
    return {name: sites[name] for name in target.roles.scales if name in sites}


def _tree_diagnostics(records: Record) -> dict[str, float]:
    return {
        "num_steps": int(records.num_steps.sum()),
        "max_tree_depth_share": float((records.tree_depth >= MAX_TREE_DEPTH).mean()),
    }


def _judged(segment: DrawSegment, divergences: int, min_ess: float | None) -> JudgedDraws:
    """Measure the draws as a batch measures its own, and apply the same criteria."""
    records, verdict = segment.records, Verdict.of(segment.sites, divergences)
    bfmi = float(least_bfmi(records.energy))
    neck = misses_neck(bfmi, records.potential[:, :-1], records.accept_prob[:, 1:])
    diagnostics = verdict.diagnostics() | _tree_diagnostics(records) | {"bfmi": bfmi}
    return JudgedDraws(
        samples=segment.sites,
        records=records,
        verdict=verdict,
        diagnostics=diagnostics,
        criteria=Criteria.of(diagnostics | {"misses_neck": neck}, min_ess),
    )


class NutsRun:
    """The decisions of one fit. Draws from before a change to the sampler count as warm-up.

    Attributes:
        num_divergences: all those since the first warm-up, kept or not.
    """

    def __init__(
        self,
        driver: Driver,
        num_samples: int,
        min_ess: float | None,
        progress: Progress,
        precision: Precision,
    ) -> None:
        self._driver, self._progress, self._precision = driver, progress, precision
        self._num_samples, self._min_ess = num_samples, min_ess
        self.num_divergences = 0

    def run(self) -> JudgedDraws:
        """Warm up and draw, and do both again at twice the length if the chains disagree."""
        self._warm_up(NUM_WARMUP)
        outcome = self._sample(gives_up_past=UNMIXED)
        if outcome.verdict.r_hat.value > UNMIXED:
            self._warm_up(2 * NUM_WARMUP)
            outcome = self._sample(gives_up_past=math.inf)
        return outcome

    def _warm_up(self, length: int) -> None:
        self._progress.plan("warm-up", length + self._num_samples)
        warm_up(self._driver, length, self._progress, self._precision)
        self._retries_left = STEP_RETRIES
        self._divergent: list[np.ndarray] = []

    def divergent_points(self, count: int) -> np.ndarray:
        """Up to `count` of the draws that diverged. They come in runs, so these are spread out."""
        points = np.concatenate(self._divergent)
        return points[:: math.ceil(len(points) / count)]

    def _advance(self, count: int) -> tuple[DrawSegment, int]:
        """New draws, and how many diverged. Only warm-up needs positions, which take much room."""
        block = self._driver.advance(count, keep=True)
        points = block.records.position[block.records.diverging]
        self._divergent += [points] if len(points) else []
        self.num_divergences += len(points)
        return block._replace(records=block.records._replace(position=(), gradient=())), len(points)

    def _check_range(self, sites: dict[str, np.ndarray]) -> None:
        """Blame float32 for the divergences if a latent comes near to leaving its range."""
        target = self._driver.target
        if target.dtype == np.float32:
            self._precision.report(site_out_of_range(_scales_among(sites, target)))

    def _shorten_steps(self) -> int:
        """Shorten the steps until no revisit diverges or the retries run out.

        This returns the number of divergences in the last revisits.
        """
        driver = self._driver
        self._precision.check_density(driver, self._divergent[-1])
        while True:
            self._retries_left -= 1
            driver.scale_step_size(STEP_FACTOR)
            chains, divergences = driver.chains, 0
            for _ in range(math.ceil(REVISITS / driver.num_chains)):
                # The latest divergences lie deepest, so half of the chains begin there.
                pools = (self._divergent[-1], self.divergent_points(DIVERGENCES_RANKED))
                starts = [driver.rng.choice(pools[i % 2]) for i in range(driver.num_chains)]
                driver.chains = chains._replace(positions=np.stack(starts))
                divergences += self._advance(REVISIT_DRAWS)[1]
            driver.chains = chains
            if not divergences or not self._retries_left:
                return divergences

    def _sample(self, gives_up_past: float) -> JudgedDraws:
        """Draw until the chains have mixed, or it is clear that they will not in time."""
        most = self._num_samples * (1 if self._min_ess is None else MOST_DRAWS)
        blocks: list[DrawSegment] = []
        goal, count, divergences = self._num_samples, 0, 0
        while True:
            self._progress.plan("sampling", goal - count)
            length = min(ROUND, goal - count)
            block, new_divergences = self._advance(length)
            blocks.append(block)
            count, divergences = count + length, divergences + new_divergences
            self._progress.show(divergences=divergences)
            self._progress.advance(length)
            self._check_acceptance(block.records)
            if divergences:
                self._check_range(block.sites)
            if divergences and self._retries_left:
                blocks, count, divergences = [], 0, self._shorten_steps()
                continue
            is_stalled = count == ROUND and self._is_stalled(block.records)
            if count < goal and not is_stalled:
                continue
            blocks = [jax.tree.map(lambda *x: np.concatenate(x, 1), *blocks)]
            self._progress.plan("checking", 0)
            draws = _judged(blocks[0], divergences, self._min_ess)
            verdict = draws.verdict
            self._progress.show(ESS=verdict.least_ess.value)
            if count < goal:
                # With `min_ess=None` the caller is promised exactly `num_samples` draws.
                if self._min_ess is not None and not verdict.r_hat.value <= STALLED:
                    return draws
                continue
            self._check_sweeps(verdict)
            is_hopeless = divergences or not verdict.r_hat.value <= gives_up_past
            if draws.criteria.has_mixed or is_hopeless or count == most:
                return draws
            if is_cut_short(draws.diagnostics) and self._shortfall(verdict) * count > most:
                return draws
            # Both estimates are noisy, so aim a fifth beyond them, but at most double the length.
            goal = min(most, math.ceil(count * min(1.2 * self._shortfall(verdict), 2)))

    def _check_acceptance(self, records: Record) -> None:
        """Give up a stand-in if, in a whole round, the true density rejects most of its moves."""
        is_judged = self._driver.target.has_stand_in and records.potential.shape[1] == ROUND
        if is_judged and (np.diff(records.potential) != 0).mean() < LEAST_ACCEPTED:
            raise SlowRoute("the stand-in is seldom accepted")

    def _check_sweeps(self, verdict: Verdict) -> None:
        """Give up sweeps that mix slowly, as they do among terms that are nearly nested."""
        if isinstance(self._driver, SweepDriver) and len(self._driver.target.moves) > 1:
            num_draws = self._driver.num_chains * self._num_samples
            if num_draws >= JUDGED_DRAWS and not verdict.least_ess.value > SLOW_SWEEPS * num_draws:
                raise SlowRoute("the sweeps mix slowly")

    @staticmethod
    def _is_stalled(records: Record) -> bool:
        return is_cut_short(_tree_diagnostics(records)) or frozen_chains(records.potential).any()

    def _shortfall(self, verdict: Verdict) -> float:
        """The factor by which the chains are too short. R-hat less 1 falls like one over that."""
        for_ess = (self._min_ess or 0) / verdict.least_ess.value
        return max(for_ess, (verdict.r_hat.value - 1) / (R_HAT_LIMIT - 1))
