"""Record each term under its label, and honour a handler that holds a value for one.

Most terms are deterministic sites, which `condition`, `do` and `Predictive` would pass over without
a word. A value that one of them holds takes the term's place in the linear predictor.
"""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from .._base.input import Axis
from .._base.types import Draws, Numeric, Shape
from .._priors.handlers import describe_site, given_value, stack
from .design import Design
from .predictor import LinearPredictor
from .terms import Coefficients

ROUNDING = 1e-5
"""A held value this near to the computed one is the same draw, as it was stored."""


@cache
def _anything(shape: Shape) -> Distribution:
    """A law for a site that a handler fixes. It depends on no latent, so it moves none."""
    return dist.Cauchy(validate_args=False).expand(shape).to_event(len(shape))


def record(name: str, value: Numeric, axes: list[Axis]) -> Array | None:
    """Record a reported site, and return by how much a handler's value for it differs, if any."""
    describe_site(name, axes)
    value = jnp.asarray(value)
    law = _anything(value.shape)
    if stack.is_fixed(name, law):
        held = numpyro.sample(name, law)
    elif (given := given_value(name, law)) is not None:
        held = numpyro.deterministic(name, jnp.asarray(given.value))
    else:
        numpyro.deterministic(name, value)
        return None
    return jnp.where(abs(held - value) <= ROUNDING * abs(value), 0, held - value)


def key_for_new_groups() -> Array:
    """The key from which the effects of groups that were not fitted are drawn."""
    key = numpyro.prng_key()
    if key is None:
        raise ValueError(
            "Some rows are of new groups, whose effects need a random key. To predict them, run "
            "the model under handlers.seed. To fit them, build the model on all the rows."
        )
    return key


def refuse_held_parameter(name: str) -> None:
    """Raise if `condition` or `do` names a parameter that has a formula, and so no site."""
    if stack.is_fixed(name, _anything(())):
        raise ValueError(
            f"A handler holds {name!r}, which has a formula and so is no site. Hold that "
            f"formula's terms, such as '{name}_intercept', or remove the formula."
        )


def record_spreads(
    predictor: LinearPredictor, values: Draws, changes: Coefficients, design: Design
) -> None:
    """Record the sds and correlations of group effects that are worked out from other sites."""
    for group in predictor.groups:
        is_used = group in predictor.populations(design) or not set(group.terms) <= changes.keys()
        for label, (value, axes) in group.spreads(predictor.own(values)).items():
            name = predictor.prefix + label
            describe_site(name, role="correlation" if label == group.corr_site else "scale")
            if record(name, value, axes) is not None and is_used:
                _check_sources_are_held(
                    name, [predictor.prefix + x for x in group.scale_sites], values
                )


def _check_sources_are_held(name: str, sources: list[str], values: Draws) -> None:
    laws = {site: _anything(np.shape(values[site])) for site in sources}
    if not all(given_value(site, law) for site, law in laws.items()):
        raise ValueError(
            f"A handler or the draws hold {name!r}, but it is worked out from "
            f"{', '.join(laws)}, which they do not hold. Pass all the posterior draws, or give "
            f"{name!r} a prior in `priors`."
        )
