"""Test and plot the uniformity of calibration ranks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..._base.input import check_choice, listing, optional
from ..results import BatchResult

GRID = np.arange(1, 20) / 20
"""Where the ranks' empirical distribution function is compared with the uniform one."""

LEAST_DRAWS = 10
"""A rank among fewer draws is largely the random fraction that spreads it, which is uniform."""

LEAST_REPLICATES = 10
"""With fewer, even ranks that all fall in the same half pass the test."""

MOST_FAILURES = 0.1
"""Failures depend on the truth, so leaving out more than this share distorts the ranks."""


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `sbc` found. Replicates whose fit failed are left out of the test.

    Attributes:
        passed: whether `p_value` is at least `alpha`, and there are no `problems`.
        problems: the reasons why the test had too little to go on, in words.
        p_value: the least of `p_values`, times the number of parameters (Bonferroni).
        p_values: by site, for each parameter on its own; NaN for one that is constant.
        ranks: by site, of shape (R, ...): from 0 to that replicate's `diagnostics["num_draws"]`.
        quantiles: the ranks spread over (0, 1), where they are uniform if all is well.
        ok, diagnostics: as in `BatchResult`.
    """

    passed: bool
    p_value: float
    alpha: float
    p_values: dict[str, np.ndarray]
    ranks: dict[str, np.ndarray]
    quantiles: dict[str, np.ndarray]
    ok: np.ndarray
    diagnostics: dict[str, np.ndarray]
    problems: tuple[str, ...] = ()

    def plot(self, sites: list[str] | None = None) -> Any:
        """A matplotlib figure of each parameter's ECDF less the uniform, in the test's band."""
        sites = list(self.quantiles) if sites is None else sites
        count, columns = int(self.ok.sum()), min(len(sites), 3)
        rows = -(-len(sites) // columns)
        level = self.alpha / (_num_tested(self.p_values) * len(GRID))
        band = np.array(stats.binom.interval(1 - level, count, GRID)) / count - GRID
        figure = optional("matplotlib.figure").Figure(
            figsize=(3.4 * columns, 2.8 * rows), layout="constrained"
        )
        for panel, name in enumerate(sites, 1):
            check_choice("sites", name, list(self.quantiles))
            axes = figure.add_subplot(
                rows, columns, panel, title=name, xlabel="rank, as a fraction"
            )
            axes.fill_between(GRID, *band, color="0.88")
            ecdf = _counts(self.quantiles[name][self.ok]).reshape(len(GRID), -1) / count
            tested = ~np.isnan(self.p_values[name]).ravel()
            axes.plot(GRID, ecdf[:, tested] - GRID[:, None], color="C0", linewidth=0.9)
        figure.supylabel("ECDF less uniform")
        return figure

    def __repr__(self) -> str:
        least = {
            n: np.nan_to_num(p, nan=np.inf).min(initial=np.inf) for n, p in self.p_values.items()
        }
        worst = min(least, key=least.__getitem__)
        return (
            f"Calibration(passed={self.passed}, p_value={self.p_value:.3g}, "
            f"worst site {worst!r}, {self.ok.sum()} of {len(self.ok)} fits)"
        )


def _counts(quantiles: np.ndarray) -> np.ndarray:
    return np.stack([(quantiles <= point).sum(0) for point in GRID])


def _num_tested(p_values: dict[str, np.ndarray]) -> int:
    return max(1, sum(int((~np.isnan(p)).sum()) for p in p_values.values()))


def uniformity(quantiles: np.ndarray) -> np.ndarray:
    """For each column, a p-value from the most extreme binomial count on the grid."""
    counts, total = np.moveaxis(_counts(quantiles), 0, -1), len(quantiles)
    tails = np.minimum(
        stats.binom.cdf(counts, total, GRID), stats.binom.sf(counts - 1, total, GRID)
    )
    return np.minimum(2 * len(GRID) * tails.min(-1), 1)


def _problems(
    fits: BatchResult, p_values: dict[str, np.ndarray], ignored: list[str]
) -> Iterator[str]:
    count, draws = fits.ok.sum(), np.median(fits.diagnostics["num_draws"][fits.ok])
    if draws < LEAST_DRAWS:
        yield (
            f"the chains mix too slowly, so a typical rank is among {draws:.0f} effective draws "
            f"where {LEAST_DRAWS} are needed (raise `num_warmup` and `num_samples`)"
        )
    if all(np.isnan(p).all() for p in p_values.values()):
        yield "every parameter is constant, so nothing was tested (check `sites` and `simulator`)"
    if ignored:
        yield f"the data in {listing(ignored)} never reach the likelihood (pass them with obs=)"
    if not fits.diagnostics["informative"][fits.ok].any():
        yield "the likelihood of the data depends on no parameter (check the model and `observed`)"
    if count < LEAST_REPLICATES:
        yield f"{count} fits are fewer than {LEAST_REPLICATES} (raise `num_replicates`)"
    if count < (1 - MOST_FAILURES) * len(fits.ok):
        yield f"only {count} of {len(fits.ok)} fits succeeded (use priors with lighter tails)"


def assess(fits: BatchResult, alpha: float, ignored: list[str]) -> Calibration:
    if not fits.ok.any():
        raise RuntimeError("Every fit failed. Check that the model's prior draws are finite.")
    ranks, quantiles, p_values = {}, {}, {}
    for name, spread in fits.summary["ranks"].items():
        ranks[name] = spread.astype(int)
        quantiles[name] = (spread.T / (fits.diagnostics["num_draws"] + 1)).T
        truth = fits.summary["truth"][name][fits.ok].astype(float)
        constant = np.ptp(truth, axis=0) <= 1e-6 * np.abs(truth).max(0)
        p_values[name] = np.where(constant, np.nan, uniformity(quantiles[name][fits.ok]))
    least = min(np.nan_to_num(p, nan=1).min(initial=1) for p in p_values.values())
    p_value = min(1.0, float(least) * _num_tested(p_values))
    problems = tuple(_problems(fits, p_values, ignored))
    if problems:
        warnings.warn(f"The calibration cannot pass: {'; '.join(problems)}.", stacklevel=4)
    passed = p_value >= alpha and not problems
    return Calibration(
        passed, p_value, alpha, p_values, ranks, quantiles, fits.ok, fits.diagnostics, problems
    )
