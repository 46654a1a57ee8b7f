"""Let handlers name a site that a prior computes from other sites."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from ..._base.types import Values
from . import stack
from .given import Given, given_value


def sample_derived(
    name: str,
    fn: Distribution,
    draw: Callable[[], Array],
    parts_of: Callable[[Array], Values],
    check: Callable[[Given], Array],
) -> Array:
    """Record `draw()`, unless a handler holds a value for the site.

    Args:
        fn: the law of the result, which `condition` and `do` need.
        parts_of: values for the sites in `draw` that lead to a given result.
        check: whether a given value is feasible, for each element of the batch.
    """
    if stack.is_fixed(name, fn):
        return numpyro.sample(name, fn)
    given = given_value(name, fn)
    initial, strategies = stack.initial_value(name, fn)
    if given is not None:
        value = jnp.asarray(given.value)
        feasible = jnp.expand_dims(check(given), range(-fn.event_dim, 0))
        start = jnp.where(feasible, value, jnp.nan)
        with handlers.substitute(data=parts_of(start)):
            draw()
        return numpyro.deterministic(name, value if given.all_draws is None else start)
    if initial is None:
        return numpyro.deterministic(name, draw())
    start = jnp.broadcast_to(jnp.asarray(initial), stack.expanded_shape(name, fn))
    # The strategy does not know the parts by name, and would overwrite their values.
    with stack.suspended(strategies), handlers.substitute(data=parts_of(start)):
        value = draw()
    return numpyro.deterministic(name, value)
