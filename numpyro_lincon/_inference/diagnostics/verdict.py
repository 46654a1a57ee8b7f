"""The diagnostics of a single fit by site, and the site that is worst in each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.threads import core_count
from .convergence import Convergence, convergence

CHUNK_ENTRIES = 2**18
"""Diagnostics need some twenty copies of the draws, so they take this many numbers at a time."""


def site_convergence(samples: Mapping[str, np.ndarray]) -> dict[str, Convergence]:
    """R-hat and the two ESS for each entry of each site, from draws (chains, draws, ...)."""

    def of_columns(columns: np.ndarray) -> Convergence:
        columns = np.ascontiguousarray(columns.transpose(2, 0, 1), np.result_type(columns, "f4"))
        with np.errstate(invalid="ignore"):
            return convergence(columns)

    def of_site(draws: np.ndarray) -> Convergence:
        columns = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
        width = max(1, CHUNK_ENTRIES // math.prod(draws.shape[:2]))
        chunks = (columns[..., i : i + width] for i in range(0, max(columns.shape[2], 1), width))
        parts = list(pool.map(of_columns, chunks))
        return jax.tree.map(lambda *x: np.concatenate(x).reshape(draws.shape[2:]), *parts)

    pool = ThreadPoolExecutor(min(core_count(), 8))
    try:
        return {name: of_site(draws) for name, draws in samples.items()}
    finally:
        pool.shutdown(cancel_futures=True)


class Extreme(NamedTuple):
    value: float
    site: str


def worst_of(by_site: Mapping[str, np.ndarray], largest: bool) -> Extreme:
    """The largest or least entry that is not NaN. It is NaN if all are."""
    pick = np.max if largest else np.min
    known = {name: x[~np.isnan(x)] for name, x in by_site.items()}
    found = [Extreme(float(pick(x)), name) for name, x in known.items() if x.size]
    return (max if largest else min)(found, default=Extreme(math.nan, next(iter(by_site))))


class Verdict(NamedTuple):
    """The diagnostics of each site, and the worst of each kind. `Criteria` judges them."""

    by_site: dict[str, Convergence]
    r_hat: Extreme
    ess: Extreme
    tail_ess: Extreme
    divergences: int

    @staticmethod
    def of(samples: Mapping[str, np.ndarray], divergences: int) -> Verdict:
        found = site_convergence(samples)
        return Verdict(
            by_site=found,
            r_hat=worst_of({name: x.r_hat for name, x in found.items()}, largest=True),
            ess=worst_of({name: x.ess for name, x in found.items()}, largest=False),
            tail_ess=worst_of({name: x.tail_ess for name, x in found.items()}, largest=False),
            divergences=divergences,
        )

    @property
    def least_ess(self) -> Extreme:
        return min(self.ess, self.tail_ess)

    def diagnostics(self) -> dict[str, float]:
        extremes = {"r_hat": self.r_hat, "ess": self.ess, "tail_ess": self.tail_ess}
        return {"divergences": self.divergences, **{name: x.value for name, x in extremes.items()}}


class Outcome(NamedTuple):
    """What a method of fitting hands back. `problem` is empty if the draws can be reported."""

    samples: dict[str, np.ndarray]
    problem: str
    diagnostics: dict[str, float]
    checks: dict[str, Convergence]
    statistics: dict[str, np.ndarray]
    information: Mapping[str, Any]
