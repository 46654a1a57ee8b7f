"""Find each chain a start at which both the prior and the likelihood are plausible.

The first two trials are the priors' centre and a plain zero. Chains then scatter about the better
one, ever more closely, until their density is not far below its own. Where neither has a finite
density, they look both further and closer until one point has. Arrays may be NumPy's or JAX's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import array_module
from ..._base.types import Numeric
from ..coordinates import Refit

MOST_TRIALS = 100
"""As many as NumPyro makes."""

RADIUS = 2.0
"""The first scatter is as wide as NumPyro's, where the priors are no narrower."""

LOSS_RATIO, LOSS_PER_DIMENSION = 3.0, 10.0
"""A start may cost this many times the centre's potential, and this much more for each dimension.
Beyond that lie the walls of an exponential, against which a chain freezes."""

OCTAVES = 16
"""A search for any finite point cycles through this many radii, from 1/128 to 256 of the first."""


class Search(NamedTuple):
    """The chains' current trials, `positions`. `best` is the lower potential of `guesses`."""

    trial: Numeric
    guesses: Numeric
    spread: Numeric
    best: Numeric
    positions: Numeric
    is_settled: Numeric

    @staticmethod
    def first(refit: Refit) -> Search:
        xp, positions = array_module(refit.positions), refit.positions
        return Search(
            trial=xp.zeros((), np.int32),
            guesses=xp.stack([positions[0], refit.plain]),
            spread=refit.spread,
            best=xp.full((), np.inf, positions.dtype),
            positions=positions,
            is_settled=xp.zeros(len(positions), bool),
        )

    @property
    def is_over(self) -> Numeric:
        return self.is_settled.all() | (self.trial >= MOST_TRIALS)

    def after(self, potentials: Numeric, noise: Numeric) -> Search:
        """The next trial, given the potentials at this one and a standard normal for each entry."""
        xp, trial = array_module(self.positions), self.trial
        swaps = (trial == 1) & (potentials[0] < self.best)
        guesses = xp.where(swaps, self.guesses[::-1], self.guesses)
        best = xp.where(trial < 2, xp.minimum(self.best, potentials[0]), self.best)
        ceiling = best + LOSS_RATIO * abs(best) + LOSS_PER_DIMENSION * len(self.spread)
        is_settled = self.is_settled | (
            (trial >= 2) & xp.isfinite(potentials) & (potentials <= ceiling)
        )

        turn = (trial - 1) % OCTAVES
        octave = xp.where(xp.isfinite(best), 1 - trial, (turn + 1) // 2 * (turn % 2 * 2 - 1))
        about = guesses[xp.where(xp.isfinite(best), 0, (trial - 1) // OCTAVES % 2)]
        scattered = about + RADIUS * 2.0**octave * self.spread * xp.tanh(noise)
        positions = xp.where(trial == 0, guesses[1], scattered).astype(self.positions.dtype)
        # At the last trial, a chain that has found nothing joins one that has.
        positions = xp.where(
            trial + 1 < MOST_TRIALS, positions, self.positions[is_settled.argmax()]
        )
        return self._replace(
            trial=trial + 1,
            guesses=guesses,
            best=best,
            positions=xp.where(is_settled[:, None], self.positions, positions),
            is_settled=is_settled,
        )
