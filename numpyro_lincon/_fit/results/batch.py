"""What a batch of fits returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input import listing
from ..._base.pickles import stored_by_public_name
from ..._base.types import Model, Numeric, PyTree
from ..._inference.diagnostics import FOR_FORMULAS, FOR_FUNCTIONS, Criteria, Remedies, is_cut_short
from ..._regression import regression_in
from .storage import FORMAT, format_of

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

    @property
    def converged(self) -> np.ndarray:
        """For each NUTS fit: `ok`, no divergence or missed funnel, R-hat below 1.01, an E-BFMI of
        0.2, and an ESS of `min_ess` and of 100 for each chain."""
        found = self.diagnostics
        if "r_hat" not in found:
            raise AttributeError("A batch of SVI fits is not checked. Check a few with lc.fit.")
        return self.ok & has_converged(found, self.num_chains, self.min_ess)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        format_of(state)
        vars(self).update({name: value for name, value in state.items() if name != "format"})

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
    outputs: dict[str, Any], model: Model, num_chains: int, min_ess: float | None = None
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
