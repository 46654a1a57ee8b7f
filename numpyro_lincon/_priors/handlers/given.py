"""Values that `substitute`, `Predictive` or `log_likelihood` hold for a site."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from ..._base.arrays import ahead_of_time, is_concrete
from ..._base.input import Axis
from ..._base.numpyro_private import (
    first_enumerated_dim,
    handler_stack,
    is_predictive,
    is_scan_step,
    posterior_draws,
    substituted_value,
    substitution_source,
)
from ..._base.types import Message, Numeric
from ..constraints import LinearConstraint, flatten, is_near
from . import stack
from .naming import Role, describe_site

TOLERANCE = 1e-4
"""How far, relative to its terms, a draw may miss A x = b. It allows for draws that were stored in
float32 and read in float64, and for their means."""


class Given(NamedTuple):
    value: Numeric
    name: str  # The site's name with its scope prefixes.
    all_draws: Numeric | None  # If `value` is one draw of a posterior, the whole of that.


def given_value(name: str, fn: Distribution) -> Given | None:
    """What the outermost handler that names the site holds. A draw of another shape raises."""
    found = None
    for handler, message in stack.outward(name, fn):
        source = substitution_source(handler)
        if isinstance(source, Mapping) or is_predictive(source):
            value = substituted_value(handler, _with_shape(message, name, fn, handler))
            if value is not None:
                draws = (posterior_draws() or {}).get(message["name"])
                found = Given(value, message["name"], draws)
    if found is not None and found.all_draws is not None:
        _check_shape(found, name, fn)
    return found


def _with_shape(message: Message, name: str, fn: Distribution, handler: Messenger) -> Message:
    """`scan` tells one step's value from all steps' by the shape that the plates give the site."""
    if handler.data is not None or not any(map(is_scan_step, handler_stack())):
        return message
    shape = stack.expanded_shape(name, fn)
    added = shape[: len(shape) - len(fn.shape())]
    return {**message, "kwargs": {**message["kwargs"], "sample_shape": added}}


def _check_shape(given: Given, name: str, fn: Distribution) -> None:
    found, expected = jnp.shape(given.value), stack.expanded_shape(name, fn)
    if found in (expected, stack.expanded_shape(name, fn, whole_plates=True)):
        return
    if first_enumerated_dim() is not None and found[-1:] == expected[-1:]:
        return  # Enumeration gives the site axes that its draws do not have.
    if len(found) > len(expected):
        remedy = "If the draws have a chain axis, pass batch_ndims=2 or merge the chains."
    else:
        remedy = "Predict with the levels that the model was fitted with."
    raise ValueError(
        f"Each draw of {given.name!r} has shape {found}, but the model's site has shape "
        f"{expected}. {remedy}"
    )


def on_constraint(given: Given, constraint: LinearConstraint) -> Array:
    """Whether the value satisfies the constraint. Posterior draws that are seen not to raise."""
    draws = given.all_draws
    if draws is not None and is_concrete(draws, constraint):
        with ahead_of_time():
            failed = ~np.isfinite(flatten(constraint, draws)).all(-1)
            if not np.all(is_near(constraint, draws, TOLERANCE) | failed):
                raise ValueError(
                    f"The draws of {given.name!r} do not satisfy the model's constraint: the "
                    f"largest |A x - b| is {np.nanmax(np.abs(constraint.residual(draws))):.3g}. "
                    "Predict under the constraint that they were fitted with, or fit again."
                )
    return is_near(constraint, given.value, TOLERANCE)


def sample_helper(
    name: str,
    fn: Distribution,
    axes: Sequence[Axis | None] | None = None,
    *,
    role: Role = "other",
    of: str | None = None,
) -> Array:
    """Sample a prior's own site and declare its role. Posterior draws of another shape raise."""
    given_value(name, fn)
    describe_site(name, axes, role=role, of=of)
    return numpyro.sample(name, fn)
