"""Start the chains and warm them up, while watching for a lack of precision."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input import listing
from ..._base.tracing import Evaluation
from ..._inference.coordinates import Target
from ..._inference.sampling import (
    MAX_TREE_DEPTH,
    Driver,
    Record,
    Update,
    warm_up_windows,
)
from .precision import Precision
from .progress import Progress

SHORT_STEP = 0.05
"""Rounding that matters keeps the acceptance low at any step, so warm-up goes below this one."""

TRIAL_VALUE = 0.1
"""A fault is looked for this far from the priors' centre, which is often a kink."""


def start(driver: Driver, precision: Precision) -> None:
    if not driver.start():
        precision.report("no start had a finite density")
        raise _explain_no_start(driver.target, driver.refit.positions[0])


def warm_up(
    driver: Driver,
    length: int,
    progress: Progress,
    precision: Precision,
    max_depth: int = MAX_TREE_DEPTH,
) -> Record:
    """It returns the draws of the last window."""
    for window in warm_up_windows(length, max_depth, driver.target.is_adaptive):
        records = driver.advance(window.length, window.max_depth).records
        driver.update(window.update, records)
        progress.advance(window.length)
        # By now the chains have arrived, and the long trajectories are still to come.
        is_slow = driver.chains.step_size.average.min() < math.log(SHORT_STEP)
        if window.update == Update.LOW_RANK and is_slow:
            precision.check_density(driver, driver.chains.positions)
    return records


def _explain_no_start(target: Target, origin: np.ndarray) -> ValueError:
    """An error that names the first site whose log density, or its gradient, is not finite."""
    blueprint, centres = target.blueprint, target.stacking.split(origin)
    names = blueprint.sampled

    def log_densities(shift: Array) -> Array:
        inputs = {
            key: shift + (centres[key] if key in target.roles.scales else jnp.zeros(shape))
            for key, shape in blueprint.shapes.items()
        }
        return -jnp.stack(
            Evaluation(blueprint.graph, inputs)([blueprint.parts.energies[n] for n in names])
        )

    # Forward differentiation keeps one site's NaN out of the others' slopes.
    values, slopes = (
        jax.jit(lambda x: jax.jvp(log_densities, (x,), (x,)))(TRIAL_VALUE) if names else ((), ())
    )
    for part, found in (("log density", values), ("gradient", slopes)):
        for name, value in zip(names, np.asarray(found), strict=True):
            if not np.isfinite(value):
                return ValueError(
                    f"The model has no finite start: the {part} of site {name!r} is {value}. Check "
                    "its data for NaN or impossible values, and its parameters for their range, or "
                    "give a start with lc.start_at."
                )
    return ValueError(
        "The model has no finite start: the gradient of one of the sites "
        f"{listing(blueprint.order, 20)} is not finite. Look for a NaN that jnp.where or a mask "
        "hides, and replace it beforehand."
    )
