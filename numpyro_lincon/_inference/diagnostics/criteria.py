"""The rules by which draws of NUTS may be reported, for a single fit and for a batch.

They take NumPy's arrays or JAX's, so a batch applies them both inside its program and afterwards.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.arrays import array_module
from ..._base.types import Numeric

R_HAT_LIMIT = 1.01

LEAST_BFMI = 0.2
"""Below this, new momenta change the energy too little to reach its tails. It is RStan's limit."""

MOSTLY = 0.5
"""Trees that are cut short this often explain slow mixing. A few cost only time."""

LEAST_TO_MOVE = 10
"""A healthy chain can stay in place for a few draws, but not for this many."""

LEAST_MOVEMENT = 0.01
"""In a chain that explores, the potential has an sd of 0.7 or more."""

LEAST_RESOLUTION = 8
"""A posterior sd must span this many neighbouring floats."""

PILE_SHARE, PILE_VISITS = 0.005, 5
"""Draws pile up at an edge if they arrive at its very float this often, and this many times. The
mass that belongs beyond that float is then some ten times as much."""


class Criteria(NamedTuple):
    """Which of the conditions of convergence hold. Each has an entry for each fit."""

    chains_agree: Numeric
    has_enough_ess: Numeric
    never_diverges: Numeric
    reaches_tails: Numeric
    reaches_neck: Numeric

    @staticmethod
    def of(diagnostics: Mapping[str, Numeric], min_ess: float | None) -> Criteria:
        """Judge the diagnostics. Older batches lack some, and a fit is not failed for that."""
        negate, least = array_module(diagnostics["r_hat"]).logical_not, min_ess or 0
        return Criteria(
            chains_agree=diagnostics["r_hat"] < R_HAT_LIMIT,
            has_enough_ess=(diagnostics["ess"] >= least) & negate(diagnostics["tail_ess"] < least),
            never_diverges=diagnostics["divergences"] == 0,
            reaches_tails=negate(diagnostics.get("bfmi", np.nan) < LEAST_BFMI),
            reaches_neck=negate(diagnostics.get("misses_neck", False)),
        )

    @property
    def has_mixed(self) -> Numeric:
        """Whether the conditions hold that further draws could bring about."""
        return self.chains_agree & self.has_enough_ess

    @property
    def has_converged(self) -> Numeric:
        return self.has_mixed & self.never_diverges & self.reaches_tails & self.reaches_neck


def is_cut_short(diagnostics: Mapping[str, Numeric]) -> Numeric:
    """Whether the limit on the trees' depth explains why the chains mix slowly."""
    return diagnostics["max_tree_depth_share"] > MOSTLY


def frozen_chains(potential: Numeric) -> Numeric:
    """For each chain, whether it stood still, from the potentials of shape (chains, draws)."""
    with np.errstate(invalid="ignore"):
        has_moved = potential.max(1) - potential.min(1) > LEAST_MOVEMENT
    return ~has_moved & (potential.shape[1] >= LEAST_TO_MOVE)


def is_unresolved(draws: Numeric) -> Numeric:
    """Whether some entry's draws, of shape (chains, draws, ...), differ only in the last digits."""
    xp = array_module(draws)
    with np.errstate(all="ignore"):
        sd, spacing = (draws - draws[0, 0]).std((0, 1)), xp.spacing(abs(draws).max((0, 1)))
    return ((sd > 0) & (sd < LEAST_RESOLUTION * spacing)).any()


def piles_up(draws: Numeric) -> Numeric:
    """Whether a latent's draws, of shape (chains, draws, ...), keep returning to one extreme float.

    NumPyro clips a bounded value at the last float inside its support. That cuts off a tail without
    any divergence, and much of a Beta(1, 0.1) lies so near to 1.
    """
    xp = array_module(draws)
    if draws.ndim > 3 and draws.shape[-1] == draws.shape[-2]:
        # The diagonal of a correlation's Cholesky factor rounds to 1, and loses nothing by it.
        draws = draws * (1 - np.eye(draws.shape[-1], dtype=draws.dtype))
    is_at_edge = xp.stack([draws == draws.min((0, 1)), draws == draws.max((0, 1))])
    visits = (is_at_edge[:, :, 1:] & ~is_at_edge[:, :, :-1]).sum((1, 2))
    return (visits >= max(PILE_VISITS, PILE_SHARE * draws.shape[0] * draws.shape[1])).any()
