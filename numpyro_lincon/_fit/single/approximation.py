"""Check a variational fit by how far NUTS moves from its draws.

The idea is that of Wang, Kasprzak and Huggins (2023). The chains' metric comes from the guide's
draws and the true gradients there, which for a normal posterior is exact however poor the guide is.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from ..._base.types import Draws
from ..._inference.diagnostics import site_convergence
from ..._inference.sampling import Driver, Update, Window
from .progress import Progress

CHECK_CHAINS = 4

LEAST_CHECKED_DRAWS = 500
"""This many draws give the guide's means to 0.05 sd, and its sds to 3%."""

METRIC_DRAWS = 300
"""How many of them give the first metric."""

WINDOWS = (Window(15, 6, Update.STEP_SIZE), Window(15, 8, Update.STEP_SIZE))
"""These draws find a step size, and carry the chains away from their starts."""

CHECK_ROUND, CHECK_ROUNDS = 40, 20
"""The chains run in rounds of this many draws until the verdict is clear, for at most this many."""

LARGEST_ERROR, LEAST_SD_RATIO = 0.33, 0.65
"""The limits lie midway between a good fit (0.15 sd, and a ratio of 0.8) and a bad one (0.5, and
0.5), which leaves room for the check's own noise."""

LARGEST_SCALE_ERROR, LEAST_SCALE_SD_RATIO = 0.5, 0.5
"""The guide is coarser on scales, such as a noise sd, so only a bad fit of one counts."""

MARGIN = 2.5
"""A verdict is clear when every figure is this many standard errors inside its limit, or one is
that far outside."""

LEAST_CHECK_ESS = 50
"""With fewer effective draws of a site, the chains have shown nothing about it."""

USE_NUTS = 'Use method="nuts".'


class Comparison(NamedTuple):
    """The guide against the chains on one site, over its entries that vary.

    Attributes:
        error: the root mean square error of the means, in the chains' sds.
        sd_ratio: the median of the guide's sd over the chains'.
        excess: by how many standard errors the worse of those two is beyond its limit.
    """

    site: str
    error: float
    sd_ratio: float
    ess: float
    excess: float


def compare(
    site: str, guide: np.ndarray, chains: np.ndarray, ess: np.ndarray, is_scale: bool
) -> Comparison | None:
    """Compare the guide's draws of one site with the chains'. A constant site gives None."""
    varies = np.isfinite(ess)
    if not varies.any():
        is_constant = not guide.size or (guide == guide[0]).all() or not np.isfinite(chains).any()
        return None if is_constant else Comparison(site, math.nan, math.nan, 0, math.inf)
    guide, chains = guide[:, varies].astype(float), chains[:, :, varies].astype(float)
    sd, noise = chains.std((0, 1)), 1 / ess[varies] + 1 / len(guide)
    squares = ((guide.mean(0) - chains.mean((0, 1))) / sd) ** 2
    error = math.sqrt(max((squares - noise).mean(), 0)) if np.isfinite(squares).all() else math.inf
    ratio = float(np.nan_to_num(np.median(guide.std(0) / sd)))
    # The entries of a site may all move together, but seldom do, so a few of them count as apart.
    standard_error = math.sqrt(np.median(noise) / min(varies.sum(), 3))
    largest, least = (
        (LARGEST_SCALE_ERROR, LEAST_SCALE_SD_RATIO) if is_scale else (LARGEST_ERROR, LEAST_SD_RATIO)
    )
    too_narrow_or_wide = abs(math.log(max(ratio, 1e-30))) + math.log(least)
    excess = max(error - largest, too_narrow_or_wide) / standard_error
    return Comparison(site, error, ratio, float(np.median(ess[varies])), excess)


class Check(NamedTuple):
    problem: str
    mean_error: float
    sd_ratio: float
    is_biased: bool = False


def _start_from(driver: Driver, points: np.ndarray) -> bool:
    """Take the chains' starts and metric from the guide's points, unless one is impossible."""
    potentials, gradients = driver.evaluate(points)
    if not np.isfinite(potentials).all():
        return False
    by_chain = [x.reshape(driver.num_chains, -1, x.shape[1]) for x in (points, gradients)]
    driver.chains = driver.chains._replace(positions=by_chain[0][:, -1])
    driver.estimate(Update.LOW_RANK, *by_chain)
    return True


def check_approximation(
    driver: Driver, points: np.ndarray, sites: Draws, scales: Collection[str], progress: Progress
) -> Check:
    """Compare the guide's `points`, whose sites are `sites`, with chains that start from them."""
    progress.plan("checking", CHECK_ROUND)
    if not _start_from(driver, points[:METRIC_DRAWS]):
        problem = f"The guide draws points that the model finds impossible. {USE_NUTS}"
        return Check(problem, math.nan, math.nan)
    for window in WINDOWS:
        driver.update(window.update, driver.advance(window.length, window.max_depth).records)
    names = [name for name in sites if name not in driver.target.names.helpers]
    rounds: list[Draws] = []
    while len(rounds) < CHECK_ROUNDS:
        for _ in range(min(max(len(rounds) // 2, 1), CHECK_ROUNDS - len(rounds))):
            progress.plan("checking", CHECK_ROUND)
            drawn = driver.advance(CHECK_ROUND, keep=True).sites
            rounds.append({name: drawn[name] for name in names})
            progress.advance(CHECK_ROUND)
        chains = jax.tree.map(lambda *x: np.concatenate(x, 1), *rounds)
        checks = site_convergence(chains)
        each = (
            compare(n, np.asarray(sites[n]), chains[n], checks[n].ess, n in scales) for n in names
        )
        found = [comparison for comparison in each if comparison is not None]
        if not found:
            return Check("", 0.0, 1.0)
        worst = max(found, key=lambda x: x.excess)
        slowest = min(found, key=lambda x: x.ess)
        progress.show(ESS=slowest.ess)
        is_bad = worst.excess > MARGIN and worst.ess >= LEAST_CHECK_ESS
        if is_bad or (worst.excess < -MARGIN and slowest.ess >= LEAST_CHECK_ESS):
            break
    problem = ""
    if worst.excess > 0:
        problem = (
            f"NUTS moves the means of site {worst.site!r} by {worst.error:.2f} sd, and the guide's "
            f"sds there are {worst.sd_ratio:.2f} times its own. {USE_NUTS}"
        )
    elif slowest.ess < LEAST_CHECK_ESS:
        problem = f"Short chains mix too slowly in site {slowest.site!r} to check it. {USE_NUTS}"
    ratios = [x.sd_ratio for x in found]
    furthest = max(ratios, key=lambda ratio: abs(math.log(max(ratio, 1e-30))))
    return Check(problem, max(x.error for x in found), furthest, worst.excess > 0)
