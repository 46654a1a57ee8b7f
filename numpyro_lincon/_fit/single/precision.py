"""Go on in float64, for one fit alone, when float32 is too coarse for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import compiled, in_64_bits
from ..._inference.checks import NeedsFloat64
from ..._inference.coordinates import Coordinates, Target
from ..._inference.diagnostics import LEAST_RESOLUTION
from ..._inference.sampling import Driver, rounding_fault, unresolved_site

T = TypeVar("T")

CHECKED_DRAWS = 16
"""This many draws of each chain show how far a site moves."""

SAME_SLOPE = 1e-4
"""Two true slopes agree to this share. Remainders of rounding seldom agree to one digit."""


class RoundingFault(NeedsFloat64):
    """The sampler has found float32 too coarse for this posterior."""


@dataclass
class Precision:
    """Watches one attempt at a fit for faults of rounding, and notes a misread model.

    It raises `RoundingFault` if the fit `may_widen` to float64, and otherwise keeps the `fault`.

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
            fault = unresolved_site(samples, [n for n in target.traced.order if n in samples])
            self._report_unresolved(fault)

    def check_derived_sites(self, driver: Driver, positions: np.ndarray) -> None:
        """Look for a deterministic site that follows the latents, but by less than float32 shows.

        Its draws cannot tell it from a constant, such as a sum that a constraint fixes.
        """
        target = driver.target
        if target.dtype != np.float32:
            return
        points = positions[:, -CHECKED_DRAWS:].reshape(-1, target.size)
        for name, draws in driver.postprocess(points, np.random.default_rng(0))[0].items():
            is_derived = name not in target.traced.order and name not in target.names.helpers
            if is_derived and _is_flat(draws) and _follows_latents(driver, name, points[-1]):
                self._report_unresolved(
                    f"the draws of site {name!r} differ only in their last digits"
                )

    def _report_unresolved(self, fault: str) -> None:
        self.report(fault)
        self.spoils_draws |= bool(fault)


def _is_flat(draws: np.ndarray) -> bool:
    """Whether the draws of every entry lie on a few neighbouring floats."""
    if draws.dtype != np.float32 or not draws.size or not np.isfinite(draws).all():
        return False
    spacing = np.spacing(abs(draws).max(0))
    return bool((draws.std(0, dtype=float) < LEAST_RESOLUTION * spacing).all())


def _follows_latents(driver: Driver, name: str, point: np.ndarray) -> bool:
    """Whether the site has a slope, other than what rounding leaves of terms that cancel.

    A true slope grows with the weights that it is taken under, and such a remainder does not.
    """
    target = driver.target
    if not target.traced.graph.sources(target.traced.parts.sites[name]):
        return False

    def slope(coordinates: Coordinates, x: Array, noise: Array, weights: Array) -> Array:
        def total(x: Array, noise: Array) -> Array:
            return (weights * target.postprocess(coordinates, x, noise)[0][name]).sum()

        return jnp.concatenate(jax.grad(total, (0, 1))(x, noise))

    rng = np.random.default_rng(0)
    at = driver.chains.coordinates, point, rng.standard_normal(target.noise_size, target.dtype)
    weights = np.asarray(rng.uniform(1, 2, target.traced.site_shapes[name]), target.dtype)
    try:
        slope_under = compiled(driver.pool, slope, *at, weights, is_light=True, runs_seldom=True)
    except (NotImplementedError, TypeError, ValueError):
        return False  # NUTS needs no derivative of a deterministic site, so there may be none.
    first, second = (np.asarray(slope_under(*at, weights * x)) / x for x in (1, math.pi))
    return bool(abs(first - second).max() < SAME_SLOPE * abs(first).max())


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
