"""Go on in float64, for one fit alone, when float32 is too coarse for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from ..._base.tracing import in_64_bits
from ..._inference.checks import NeedsFloat64
from ..._inference.coordinates import Target
from ..._inference.sampling import Driver, rounding_fault, unresolved_site

T = TypeVar("T")


class RoundingFault(NeedsFloat64):
    """The sampler has found float32 too coarse for this posterior."""


@dataclass
class Precision:
    """Raises `RoundingFault` if the fit `may_widen` to float64, and otherwise keeps the `fault`.

    Attributes:
        spoils_draws: whether the fault stands even if the chains have mixed.
        misreading: how the sampler differed from the model, if it did.
    """

    may_widen: bool
    fault: str = ""
    spoils_draws: bool = False
    misreading: str = ""

    def report(self, fault: str) -> None:
        if fault and self.may_widen:
            raise RoundingFault(fault)
        self.fault = fault or self.fault

    def with_faults(self, problem: str) -> str:
        """Why the draws cannot be reported, given the sampler's own `problem` with them."""
        if self.misreading:
            problem = (
                f"Even in plain coordinates {self.misreading}. Check that the model computes the "
                f"same in each run, with no random numbers or state of its own. {problem}"
            )
        if self.fault and (problem or self.spoils_draws):
            problem = f"Float32 is too coarse for this model: {self.fault}. {problem}"
        return problem.strip()

    def check_density(self, driver: Driver, points: np.ndarray) -> None:
        if driver.target.dtype == np.float32:
            self.report(rounding_fault(driver, points))

    def check_draws(self, samples: dict[str, np.ndarray], target: Target) -> None:
        if target.dtype == np.float32:
            fault = unresolved_site(samples, [n for n in target.blueprint.order if n in samples])
            self.report(fault)
            self.spoils_draws = bool(fault)


def in_enough_precision(attempt: Callable[[bool], T], notes: list[str]) -> T:
    """`attempt(may_widen)`, and again in float64 if it asks for that. `notes` gets the reason."""
    may_widen = not jax.enable_x64.value and jax.default_backend() in ("cpu", "gpu")
    try:
        return attempt(may_widen)
    except NeedsFloat64 as error:
        if not may_widen:
            raise
        is_optional = isinstance(error, RoundingFault)
        notes.append(
            f"Fitted in float64, because in float32 {error}."
            if is_optional
            else "Fitted in float64, because the data do not fit in 32 bits."
        )
    try:
        with in_64_bits():
            return attempt(False)
    except TypeError:
        # A model that mixes float32 arrays of its own into a loop cannot be traced in float64.
        if not is_optional:
            raise
    notes.clear()
    return attempt(False)
