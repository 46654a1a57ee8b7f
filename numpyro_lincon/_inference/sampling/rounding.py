"""Notice when rounding, and not the posterior's shape, is what stops the sampler.

Over a short step, the change in a smooth potential is the step times its mean gradient, with an
error that falls like the step's cube. An error that is as large over a shorter step is rounding.

A single fit measures that error, since it must know the cause before it goes on in float64. A batch
cannot without compiling its gradient twice, so it sees only whether the shorter step is accepted.
"""

from __future__ import annotations

import numpy as np

from ..diagnostics import is_unresolved, piles_up
from .driver import Driver

STEPS = 0.1, 0.02
"""The two steps, in units of the metric. A smooth error is 125 times smaller over the second."""

ROUGH_ACCEPTANCE = 0.8
"""A smooth density accepts nearly every one of the shorter steps. Rounding rejects many."""

NUM_TRIALS = 12

LARGEST_NOISE = 0.3
"""A median error of this size by itself takes the acceptance below its target of 0.8."""

NUM_STOPS, LEAST_HOLES = 16, 2
"""Holes are sought at this many stops along each longer step. Past a wall the density stays zero,
but past a hole that rounding made it comes back."""

NEAR_LIMIT = 0.8
"""A value is near the end of its type's range once its exponent is this share of the last one."""


def rounding_fault(driver: Driver, points: np.ndarray, seed: int = 0) -> str:
    """What rounding does to the density around `points`. It is empty if that is harmless."""
    points = points[np.linspace(0, len(points) - 1, NUM_TRIALS).astype(int)]
    metric = driver.chains.metric
    first = metric._replace(
        **{n: getattr(metric, n)[0] for n in ("scale", "directions", "stretch")}
    )
    way = first.displacement(np.random.default_rng(seed).normal(size=points.shape))
    energy, gradient = driver.evaluate(points)
    errors = []
    with np.errstate(all="ignore"):
        for step in STEPS:
            moved = (points + step * way).astype(points.dtype)
            # The step that was meant is the measure, so that one lost to rounding counts as error.
            new_energy, new_gradient = driver.evaluate(moved)
            expected = (step * way * (gradient + new_gradient) / 2).sum(1)
            errors.append(abs(new_energy.astype(float) - energy - expected))
    stops = np.linspace(0, STEPS[0], NUM_STOPS)[:, None, None]
    along = (points + stops * way).astype(points.dtype).reshape(-1, points.shape[1])
    is_finite = np.isfinite(driver.evaluate(along)[0]).reshape(NUM_STOPS, -1)
    if (is_finite[1:] & ~is_finite[:-1]).sum() >= LEAST_HOLES:
        return "its density is not finite at scattered points among the draws"
    longer, shorter = (float(np.median(np.where(np.isfinite(x), x, 0))) for x in errors)
    if min(longer, 2 * shorter) > LARGEST_NOISE and longer < 10 * shorter:
        return f"rounding moves its log density by about {longer:.2g}"
    return ""


def unresolved_site(samples: dict[str, np.ndarray], names: list[str]) -> str:
    """Say which latent has draws that fall on too few floats. It is empty if none has."""
    for name in names:
        if is_unresolved(samples[name]):
            return f"the draws of site {name!r} differ only in their last digits"
        if samples[name].size and piles_up(samples[name]):
            return f"the draws of site {name!r} pile up on the last float inside its support"
    return ""


def site_out_of_range(latents: dict[str, np.ndarray]) -> str:
    """Say which latent has draws that nearly underflow or overflow. It is empty if none has.

    A trajectory goes further than the draws, and diverges where such a value becomes 0 or infinite.
    The density is smooth up to there, so `rounding_fault` sees nothing.
    """
    for name, draws in latents.items():
        sizes = abs(draws[draws != 0])
        least = np.finfo(sizes.dtype).tiny ** NEAR_LIMIT
        for size in (sizes.min(initial=1), sizes.max(initial=1)):
            if not least < size < 1 / least:
                return f"the draws of site {name!r} reach {size:.0e}, where floats run out"
    return ""
