"""What a batch of fits returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input import as_probability, listing
from ..._base.pickles import stored_by_public_name
from ..._base.types import Model, Numeric, PyTree
from ..._inference.diagnostics import FOR_FORMULAS, FOR_FUNCTIONS, Criteria, Remedies, is_cut_short
from ..._regression import regression_in
from .coverage import CoverageTable, performance
from .origin import Axes
from .storage import FORMAT, format_of, pack_axes, unpack_axes
from .summary import PROB

OK, BAD_START, NOT_FINITE, STUCK, BAD_INDEX, MISREAD = range(6)
STATUSES = ("ok", "no finite start", "not finite", "stuck", "index out of range", "not the model")

ESS_PER_CHAIN = 100
"""Below this, R-hat and the ESS are themselves too noisy to trust (Vehtari et al. 2021)."""

ASK_ONE_FIT = (
    "lc.fit on one of them gives the cause. If it goes on in float64, run the batch under "
    "`with jax.enable_x64():`."
)


@stored_by_public_name
@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """R fits. All arrays are NumPy arrays whose first axis runs over the data sets.

    Attributes:
        samples: by site, of shape (R, chains, draws, ...). Empty when `summarize` was given.
        summary: what `summarize` returned, stacked; otherwise None.
        ok: false for a fit that failed numerically. It says nothing of convergence.
        diagnostics: "status", which is "ok", "no finite start", "not finite", "stuck", "index out
            of range" or "not the model". MCMC adds "divergences", the largest "r_hat", the least
            "ess", "tail_ess" and "bfmi", "max_tree_depth_share", "num_steps", "adapted", "plain",
            "rough", "misses_neck" and "far_from_default_scale", and with `min_ess`,
            "discarded_divergences". SVI adds "loss".
        num_chains: the chains in each fit.
        min_ess: the ESS that was asked of each fit, if any.
    """

    samples: dict[str, np.ndarray]
    summary: PyTree
    ok: np.ndarray
    diagnostics: dict[str, np.ndarray]
    num_chains: int = 1
    min_ess: float | None = None
    _axes: Mapping[str, Axes] = field(default_factory=dict)

    @property
    def converged(self) -> np.ndarray:
        """For each NUTS fit: `ok`, no divergence or missed funnel, R-hat below 1.01, an E-BFMI of
        0.2, and an ESS of `min_ess` and of 100 for each chain."""
        found = self.diagnostics
        if "r_hat" not in found:
            raise AttributeError("A batch of SVI fits is not checked. Check a few with lc.fit.")
        return self.ok & has_converged(found, self.num_chains, self.min_ess)

    def coverage(self, truth: Mapping[str, Any], prob: float = PROB) -> CoverageTable:
        """For a simulation study, how well the fits found the truth, parameter by parameter.

        A row has the `bias` and `rmse` of the posterior mean and the `coverage` of the central
        interval, each with its Monte Carlo standard error: `bias_se`, `rmse_se` and `coverage_se`.

        Fits that are not `ok` are left out. Those that did not converge are counted, since they
        tend to have the hard data sets, and dropping them would flatter the method. The table
        says how many there are of each.

        Args:
            truth: by site, a value of its shape, or with a first axis over the data sets.
            prob: the mass of the intervals.
        """
        prob, count = as_probability("prob", prob, "Try 0.95."), int(self.ok.sum())
        if not self.samples:
            raise ValueError(
                "`coverage` needs the draws, but this batch kept only what `summarize` returned. "
                "Run it without `summarize`."
            )
        if count < 2:
            raise ValueError(
                f"`coverage` needs two fits that are `ok`, but this batch has {count} of "
                f"{len(self.ok)}. Fit more data sets, or see `diagnostics['status']`."
            )
        is_checked = "r_hat" in self.diagnostics
        return CoverageTable(
            performance(self.samples, self._axes, self.ok, truth, prob),
            prob,
            num_fits=count,
            num_unconverged=count - int(self.converged.sum()) if is_checked else None,
            num_failed=len(self.ok) - count,
        )

    def __getstate__(self) -> dict[str, Any]:
        axes = {site: pack_axes(x) for site, x in self._axes.items()}
        return {"format": FORMAT, **vars(self), "_axes": axes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        format_of(state)
        vars(self).update({name: value for name, value in state.items() if name != "format"})
        vars(self)["_axes"] = {site: unpack_axes(x) for site, x in state.get("_axes", {}).items()}

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self.ok)} fits, {int(self.ok.sum())} ok, sites {list(self.samples)})"
        )


def has_converged(found: dict[str, Numeric], num_chains: int, min_ess: float | None) -> Numeric:
    """Apply the criteria of a single fit, with the ESS that a batch's few chains need."""
    return Criteria.of(found, max(ESS_PER_CHAIN * num_chains, min_ess or 0)).has_converged


def has_nan(samples: dict[str, Array]) -> Array:
    return jnp.array([jnp.isnan(x).any() for x in samples.values()]).any()


def remedies_for(model: Model) -> Remedies:
    """The advice that whoever wrote this model can follow."""
    return FOR_FUNCTIONS if regression_in(model) is None else FOR_FORMULAS


def collect(
    outputs: dict[str, Any],
    model: Model,
    num_chains: int,
    min_ess: float | None = None,
    axes: Mapping[str, Axes] | None = None,
) -> BatchResult:
    """Make a result of the fits' stacked outputs, with one warning for each kind of trouble."""
    diagnostics = dict(outputs["diagnostics"])
    ok = diagnostics["status"] == OK
    diagnostics["status"] = np.array(STATUSES)[diagnostics["status"]]
    result = BatchResult(
        samples=outputs.get("samples", {}),
        summary=outputs.get("summary"),
        ok=ok,
        diagnostics=diagnostics,
        num_chains=num_chains,
        min_ess=min_ess,
        _axes=axes or {},
    )
    for is_affected, trouble, remedy in _troubles(result, remedies_for(model)):
        if is_affected.any():
            warnings.warn(
                f"{is_affected.sum()} of {len(ok)} fits {trouble}: data sets "
                f"{listing(np.flatnonzero(is_affected))}. {remedy}",
                stacklevel=5,
            )
    return result


def _troubles(result: BatchResult, remedies: Remedies) -> Iterator[tuple[np.ndarray, str, str]]:
    found, ok = result.diagnostics, result.ok
    counts = zip(*np.unique(found["status"][~ok], return_counts=True), strict=True)
    yield (
        ~ok,
        f"failed ({', '.join(f'{n} {status}' for status, n in counts)})",
        "Check them for NaN or impossible values, and select the rest with `result.ok`. "
        + ASK_ONE_FIT,
    )
    if "r_hat" not in found:
        return
    yield (
        ok & found["plain"],
        "were made in plain coordinates",
        "Fitted ones could not be computed, or did not give the model's own density. The draws are "
        "of the right posterior, but may mix more slowly. lc.fit on one of them gives the cause.",
    )
    yield (
        ok & found["far_from_default_scale"],
        "have effects far larger than a prior's default scale of 1, which may have shrunk them",
        "Pass `scale` or `global_scale` in the response's units, or rescale the response.",
    )
    yield (
        ok & found["misses_neck"],
        "miss the neck of a funnel",
        f"Do not trust their draws. {remedies.neck}",
    )
    is_unmixed = ok & ~result.converged & ~found["misses_neck"]
    remedy = f"Do not trust their draws. {ASK_ONE_FIT}"
    if result.min_ess is not None:
        yield is_unmixed, "did not converge within their budget", remedy
    else:
        is_stalled = is_unmixed & (found["rough"] | is_cut_short(found))
        yield is_stalled, "have stalled, by rounding or at the largest tree depth", remedy
