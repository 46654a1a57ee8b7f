"""Start the chains and warm them up, while watching for rounding and for a misread model."""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input import listing
from ..._base.tracing import Evaluation, release_freed_memory
from ..._inference.coordinates import Target
from ..._inference.sampling import MAX_TREE_DEPTH, Driver, Record, Update, warm_up_windows
from .precision import Precision
from .progress import Progress

SHORT_STEP = 0.05
"""Rounding that matters keeps the acceptance low at any step, so warm-up goes below this one."""

TRIAL_VALUE = 0.1
"""A fault is looked for this far from the priors' centre, which is often a kink."""


class Misread(Exception):
    """The fitted coordinates do not give the model's density, or its sites."""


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
    """Adapt the chains, check them against the model, and return the last window's draws."""
    for window in warm_up_windows(length, max_depth, driver.target.is_adaptive):
        records = driver.advance(window.length, window.max_depth).records
        driver.update(window.update, records)
        progress.advance(window.length)
        # By now the chains have arrived, and the long trajectories are still to come.
        is_slow = driver.chains.step_size.average.min() < math.log(SHORT_STEP)
        if window.update == Update.LOW_RANK and is_slow:
            precision.check_density(driver, driver.chains.positions)
    precision.check_derived_sites(driver, records.position)
    if names := driver.disagreements(records.position):
        _report_misreading(driver, names, records.position, precision)
    if not driver.target.is_light:
        release_freed_memory()  # All is compiled by now, and the draws are still to come.
    return records


def _report_misreading(
    driver: Driver, names: list[str], positions: np.ndarray, precision: Precision
) -> None:
    """Blame float32 if it cannot resolve the draws, and otherwise the reading of the model."""
    target = driver.target
    sites = driver.postprocess(positions[0], np.random.default_rng(0))[0]
    precision.check_draws({name: x[None] for name, x in sites.items()}, target)
    what = "the log density" if "" in names else f"site {listing(names)}"
    precision.misreading = f"{what} differed from NumPyro's own at the same draws"
    if not target.is_plain:
        raise Misread(precision.misreading)


def _explain_no_start(target: Target, origin: np.ndarray) -> ValueError:
    """An error that names the first site whose log density, or its gradient, is not finite."""
    traced, centres = target.traced, target.stacking.split(origin)
    names = traced.sampled

    def log_density(name: str, shift: Array) -> Array:
        inputs = {
            key: shift + (centres[key] if key in target.roles.scales else jnp.zeros(shape))
            for key, shape in traced.shapes.items()
        }
        return -jnp.asarray(Evaluation(traced.graph, inputs)(traced.parts.potentials[name]), float)

    # Each site is differentiated by itself, which keeps one's NaN out of the others' slopes.
    each = [jax.value_and_grad(partial(log_density, name)) for name in names]
    values, slopes = np.reshape(jax.jit(lambda x: [f(x) for f in each])(TRIAL_VALUE), (-1, 2)).T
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
        f"{listing(traced.order, 20)} is not finite. Look for a NaN that jnp.where or a mask "
        "hides, and replace it beforehand."
    )
