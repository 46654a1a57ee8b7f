"""What a batch of fits returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._diagnostics import R_HAT_LIMIT
from .._input import listing
from .._types import PyTree
from .storage import FORMAT, format_of, stored_by_public_name

OK, BAD_START, NOT_FINITE, STUCK = range(4)
STATUSES = ("ok", "no finite start", "not finite", "stuck")

ESS_PER_CHAIN = 100
"""Below this, R-hat and the ESS are themselves too noisy to trust (Vehtari et al. 2021)."""


@stored_by_public_name
@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """R fits. All arrays are NumPy arrays whose first axis runs over the data sets.

    Attributes:
        samples: by site, of shape (R, chains, draws, ...). Empty when `summarize` was given.
        summary: what `summarize` returned, stacked; otherwise None.
        ok: false for a fit that failed numerically. It says nothing of convergence.
        diagnostics: "status", which is "ok", "no finite start", "not finite" or "stuck". MCMC
            adds "divergences", the largest "r_hat", the least "ess" and "tail_ess",
            "num_steps" and "adapted";
            SVI adds the final "loss".
        num_chains: the chains in each fit.
    """

    samples: dict[str, np.ndarray]
    summary: PyTree
    ok: np.ndarray
    diagnostics: dict[str, np.ndarray]
    num_chains: int = 1

    @property
    def converged(self) -> np.ndarray:
        """For each NUTS fit: `ok`, no divergence, R-hat below 1.01, and 100 ESS for each chain."""
        found = self.diagnostics
        if "r_hat" not in found:
            raise AttributeError("A batch of SVI fits is not checked. Check a few with lc.fit.")
        # A version 1 checkpoint has no tail ESS, which `fmin` passes over.
        is_enough = np.fmin(found["ess"], found["tail_ess"]) >= ESS_PER_CHAIN * self.num_chains
        return self.ok & (found["divergences"] == 0) & (found["r_hat"] < R_HAT_LIMIT) & is_enough

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        format_of(state)
        vars(self).update({name: value for name, value in state.items() if name != "format"})

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self.ok)} fits, {int(self.ok.sum())} ok, sites {list(self.samples)})"
        )


def has_nan(samples: dict[str, Array]) -> Array:
    return jnp.array([jnp.isnan(x).any() for x in samples.values()]).any()


def collect(outputs: dict[str, Any], num_chains: int) -> BatchResult:
    """The stacked outputs of the fits as a result, with one warning for all that failed."""
    diagnostics = dict(outputs["diagnostics"])
    ok = diagnostics["status"] == OK
    status = diagnostics["status"] = np.array(STATUSES)[diagnostics["status"]]
    if not ok.all():
        kinds = ", ".join(
            f"{n} {s}" for s, n in zip(*np.unique(status[~ok], return_counts=True), strict=True)
        )
        warnings.warn(
            f"{(~ok).sum()} of {len(ok)} fits failed ({kinds}): data sets "
            f"{listing(np.flatnonzero(~ok))}. Check them for NaN or impossible values, and select "
            "the rest with `result.ok`.",
            stacklevel=5,
        )
    return BatchResult(
        outputs.get("samples", {}), outputs.get("summary"), ok, diagnostics, num_chains
    )
