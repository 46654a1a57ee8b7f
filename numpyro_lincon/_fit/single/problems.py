"""Why the draws of NUTS cannot be reported, in words, with a remedy."""

from __future__ import annotations

import math

import numpy as np

from ..._base.input import listing
from ..._inference.diagnostics import LEAST_BFMI, LEAST_TO_MOVE, R_HAT_LIMIT, Verdict, misses_neck
from ..._inference.sampling import MAX_TREE_DEPTH, Record

DIVERGENCES_RANKED = 200
"""This many divergences place their mean rank to within 0.02."""

UNMIXED = 1.1
"""Past this R-hat, warm-up has probably failed, and a longer one does more than further draws."""

LEAST_MOVEMENT = 0.01
"""In a chain that explores, the potential has an sd of 0.7 or more."""

MOSTLY = 0.5
"""Trees that are cut short this often explain slow mixing. A few cost only time."""


def saturation(records: Record) -> float:
    """The share of the trajectories that the limit on their depth cut short."""
    return float((records.tree_depth >= MAX_TREE_DEPTH).mean())


def frozen_chains(records: Record) -> np.ndarray:
    """The chains in which the potential hardly changed, though they had ten draws or more."""
    with np.errstate(invalid="ignore"):
        has_moved = np.ptp(records.potential, axis=1) > LEAST_MOVEMENT
    return np.flatnonzero(~has_moved & (records.potential.shape[1] >= LEAST_TO_MOVE))


def nan_problem(samples: dict[str, np.ndarray]) -> str:
    shares = {name: np.isnan(x).mean() for name, x in samples.items() if x.size}
    names = [name for name, share in shares.items() if share]
    if not names:
        return ""
    return (
        f"Site {listing(names)} has draws that are NaN ({100 * shares[names[0]]:.2g}% of "
        f"{names[0]!r}). Look for a logarithm, root or division whose input leaves its range."
    )


def divergence_problem(count: int, site: str) -> str:
    return (
        f"{count} draws diverged even with smaller steps, most clearly in site {site!r}. "
        "Non-centre any funnel there, or give it a prior with lighter tails, such as "
        "lc.regularized_horseshoe."
    )


def mixing_problem(records: Record, verdict: Verdict, bfmi: float, min_ess: float | None) -> str:
    """It is empty if the chains have mixed."""
    r_hat, ess, frozen = verdict.r_hat, verdict.least_ess, frozen_chains(records)
    if len(frozen) or math.isnan(r_hat.value):
        which = f"Chain {listing(frozen)}" if len(frozen) else f"Site {r_hat.site!r}"
        return (
            f"{which} never moved. Check the model's density for jumps and its gradient for NaN, "
            "or give a start with lc.start_at."
        )
    if not verdict.has_mixed(min_ess) and saturation(records) > MOSTLY:
        return (
            f"{saturation(records):.0%} of the trajectories reached the largest tree depth, "
            f"{MAX_TREE_DEPTH}, and site {r_hat.site!r} has R-hat {r_hat.value:.2f}. The "
            "posterior is a thin or curved ridge: look for terms that the data cannot tell apart, "
            "or for a jump in the density."
        )
    if r_hat.value > UNMIXED:
        return (
            f"The chains disagree on site {r_hat.site!r}, with R-hat {r_hat.value:.2f}. Look for "
            "several modes, or for terms that the data cannot tell apart, and tighten their priors."
        )
    if bfmi < LEAST_BFMI:
        return (
            f"The E-BFMI is {bfmi:.2f}, below {LEAST_BFMI}, so the chains seldom reach the tails. "
            f"Site {ess.site!r} mixes worst. Non-centre any funnel there, or give it lighter tails."
        )
    if misses_neck(bfmi, records.potential[:, :-1], records.accept_prob[:, 1:]):
        return (
            "The steps are too long where the density is highest, so the chains miss the neck of a "
            f"funnel (E-BFMI {bfmi:.2f}). Site {ess.site!r} mixes worst. Non-centre what it scales."
        )
    if r_hat.value >= R_HAT_LIMIT:
        return f"Site {r_hat.site!r} has R-hat {r_hat.value:.3f}. Raise `num_samples`."
    if not verdict.has_mixed(min_ess):
        return (
            f"Site {ess.site!r} has an ESS of {ess.value:.0f}, short of {min_ess:g}. "
            "Raise `num_samples`."
        )
    return ""


def site_of_divergences(samples: dict[str, np.ndarray], divergent: dict[str, np.ndarray]) -> str:
    """The site whose divergent draws stand out most among all its draws, to one side or both."""

    def distance(name: str) -> float:
        picked = divergent[name].reshape(len(divergent[name]), -1)
        draws = samples[name].reshape(-1, picked.shape[1])
        others = draws[:: math.ceil(len(draws) / (5 * DIVERGENCES_RANKED))]
        ranks = np.array([((others < x).mean(0) + (others <= x).mean(0)) / 2 for x in picked])
        # A trajectory that swings far enough to meet a wall is also far out on the other side.
        shift = np.maximum(abs(ranks.mean(0) - 0.5), abs(2 * ranks - 1).mean(0) - 0.5)
        # The largest of many entries is far out by chance, so that much is taken off.
        chance = math.sqrt(math.log(draws.shape[1]) / (6 * len(picked)))
        return float(shift.max()) - chance

    return max((name for name, x in samples.items() if x.size), key=distance)
