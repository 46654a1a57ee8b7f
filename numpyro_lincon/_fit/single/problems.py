"""Why the draws of NUTS cannot be reported, in words, with a remedy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.input import listing
from ..._inference.diagnostics import (
    LEAST_BFMI,
    Criteria,
    Remedies,
    Verdict,
    frozen_chains,
    is_cut_short,
    piles_up,
)
from ..._inference.sampling import MAX_TREE_DEPTH, Record

DIVERGENCES_RANKED = 200
"""This many divergences place their mean rank to within 0.02."""

UNMIXED = 1.1
"""Past this R-hat, warm-up has probably failed, and a longer one does more than further draws."""


class JudgedDraws(NamedTuple):
    """The draws of all chains, with what was measured of them."""

    samples: dict[str, np.ndarray]
    records: Record
    verdict: Verdict
    diagnostics: dict[str, float]
    criteria: Criteria


def nan_problem(samples: dict[str, np.ndarray]) -> str:
    shares = {name: np.isnan(x).mean() for name, x in samples.items() if x.size}
    names = [name for name, share in shares.items() if share]
    if not names:
        return ""
    return (
        f"Site {listing(names)} has draws that are NaN ({100 * shares[names[0]]:.2g}% of "
        f"{names[0]!r}). Look for a logarithm, root or division whose input leaves its range."
    )


def pile_problem(latents: dict[str, np.ndarray]) -> str:
    """Say which latents even float64 cannot keep apart from the edges of their supports."""
    names = [name for name, x in latents.items() if x.size and x.itemsize == 8 and piles_up(x)]
    if not names:
        return ""
    return (
        f"The draws of site {listing(names)} pile up on the last float inside its support, even in "
        "float64, so a tail is cut off. Give it a prior with less mass at that edge."
    )


def divergence_problem(count: int, site: str, remedies: Remedies) -> str:
    return (
        f"{count} draws diverged even with smaller steps, most clearly in site {site!r}. "
        + remedies.funnel
    )


def mixing_problem(draws: JudgedDraws, min_ess: float | None, remedies: Remedies) -> str:
    """Say why the chains have not mixed, most basic cause first. It is empty if they have."""
    r_hat, ess, criteria = draws.verdict.r_hat, draws.verdict.least_ess, draws.criteria
    bfmi, share = draws.diagnostics["bfmi"], draws.diagnostics["max_tree_depth_share"]
    frozen = np.flatnonzero(frozen_chains(draws.records.potential))
    if len(frozen) or math.isnan(r_hat.value):
        which = f"Chain {listing(frozen)}" if len(frozen) else f"Site {r_hat.site!r}"
        return f"{which} never moved. {remedies.frozen}"
    if not criteria.has_mixed and is_cut_short(draws.diagnostics):
        return (
            f"{share:.0%} of the trajectories reached the largest tree depth, "
            f"{MAX_TREE_DEPTH}, and site {r_hat.site!r} has R-hat {r_hat.value:.2f}. The "
            f"posterior is a thin or curved ridge: {remedies.ridge}"
        )
    if r_hat.value > UNMIXED:
        return (
            f"The chains disagree on site {r_hat.site!r}, with R-hat {r_hat.value:.2f}. Look for "
            "several modes, or for terms that the data cannot tell apart, and tighten their priors."
        )
    if not criteria.reaches_tails:
        return (
            f"The E-BFMI is {bfmi:.2f}, below {LEAST_BFMI}, so the chains seldom reach the tails. "
            f"Site {ess.site!r} mixes worst. {remedies.funnel}"
        )
    if not criteria.reaches_neck:
        return (
            "The steps are too long where the density is highest, so the chains miss the neck of a "
            f"funnel (E-BFMI {bfmi:.2f}). Site {ess.site!r} mixes worst. {remedies.neck}"
        )
    if not criteria.chains_agree:
        return f"Site {r_hat.site!r} has R-hat {r_hat.value:.3f}. Raise `num_samples`."
    if not criteria.has_enough_ess:
        return (
            f"Site {ess.site!r} has an ESS of {ess.value:.0f}, short of {min_ess:g}. "
            "Raise `num_samples`."
        )
    return ""


def site_of_divergences(samples: dict[str, np.ndarray], divergent: dict[str, np.ndarray]) -> str:
    """Find the site whose divergent draws stand out most among all its draws, to either side."""

    def columns(draws: np.ndarray) -> np.ndarray:
        """The entries, with their least and greatest, since any one of them may meet a wall."""
        extremes = [draws.min(1), draws.max(1)] if draws.shape[1] > 1 else []
        return np.column_stack([draws, *extremes])

    def distance(name: str) -> float:
        picked = divergent[name].reshape(len(divergent[name]), -1)
        draws = samples[name].reshape(-1, picked.shape[1])
        others = draws[:: math.ceil(len(draws) / (5 * DIVERGENCES_RANKED))]
        picked, others = columns(picked), columns(others)
        ranks = np.array([((others < x).mean(0) + (others <= x).mean(0)) / 2 for x in picked])
        # A trajectory that swings far enough to meet a wall is also far out on the other side.
        shift = np.maximum(abs(ranks.mean(0) - 0.5), abs(2 * ranks - 1).mean(0) - 0.5)
        # The largest of many entries is far out by chance, so that much is taken off.
        chance = math.sqrt(math.log(picked.shape[1]) / (6 * len(picked)))
        return float(shift.max()) - chance

    return max((name for name, x in samples.items() if x.size), key=distance)
