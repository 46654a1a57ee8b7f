"""Record each term under its label, and honour a handler that holds a value for one.

Most terms are deterministic sites, which `condition`, `do` and `Predictive` would pass over without
a word. A value that one of them holds takes the term's place in the linear predictor.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from .._base.input import Axis, level_name
from .._base.types import Draws, Numeric, Shape
from .._priors.handlers import describe_site, given_value, stack
from .arithmetic import as_site, flattened, joined, site_axes
from .design import Design
from .groups import GroupEffects
from .predictor import Coefficients, Predictor

ROUNDING = 1e-5
"""A held value this near to the computed one is the same draw, as it was stored."""


class Reported(NamedTuple):
    """`changes` are the held values less the computed ones. `parameters` are the family's."""

    predictor: Predictor
    changes: Coefficients
    parameters: Draws

    def change(self, design: Design) -> Numeric:
        """What the held values add to the linear predictor."""
        changes = dict(self.changes)
        for term, x in self.changes.items():
            if count := design.new_groups.get(term):
                size = count * term.size // term.shape[0]
                changes[term] = joined([x, np.zeros((*x.shape[:-1], size), x.dtype)])
        return self.predictor.rows_first(design.total(changes, {})) if changes else 0.0


def _anything(shape: Shape) -> Distribution:
    """A law for a site that a handler fixes. It depends on no latent, so it moves none."""
    return dist.Cauchy(validate_args=False).expand(shape).to_event(len(shape))


def _record(name: str, value: Array, axes: list[Axis]) -> Array | None:
    """Record the value. Returns by how much a handler's value differs, if one holds any."""
    describe_site(name, axes)
    law = _anything(value.shape)
    if stack.is_fixed(name, law):
        held = numpyro.sample(name, law)
    elif (given := given_value(name, law)) is not None:
        held = numpyro.deterministic(name, jnp.asarray(given.value))
    else:
        numpyro.deterministic(name, value)
        return None
    return jnp.where(abs(held - value) <= ROUNDING * abs(value), 0, held - value)


def report(predictor: Predictor, values: Draws, needs_spreads: bool) -> Reported:
    """`needs_spreads` says whether new groups will be drawn."""
    structure, changes = predictor.structure, {}
    categories, parameters = structure.categories, predictor.family_values(values)
    own = {site.name for site in predictor.sites}
    for term, flat in predictor.reported(values).items():
        value = jnp.asarray(as_site(flat, term.shape, categories))
        if predictor.is_ordinal and term is structure.fixed[0]:
            levels = [level_name(level) for level in structure.response.levels or ()]
            names = tuple(f"{low}|{high}" for low, high in pairwise(levels))
            change = _record(
                "cutpoints", parameters["cutpoints"] - value, [Axis("cutpoint", names)]
            )
            if change is not None:
                parameters["cutpoints"] = parameters["cutpoints"] + change
                changes[term] = jnp.zeros(1)
        elif term.label not in own:
            change = _record(term.label, value, site_axes(term.axes, categories))
            if change is not None:
                changes[term] = flattened(change, term.shape, categories)
    for group in predictor.groups:
        is_used = needs_spreads or not set(group.terms) <= changes.keys()
        _report_spreads(group, values, is_used)
    return Reported(predictor, changes, parameters)


def _report_spreads(group: GroupEffects, values: Draws, is_used: bool) -> None:
    for name, (value, axes) in group.spreads(values).items():
        describe_site(name, is_helper=True)
        if _record(name, value, axes) is None or not is_used:
            continue
        laws = {site: _anything(np.shape(values[site])) for site in group.scale_sites}
        if not all(given_value(site, law) for site, law in laws.items()):
            raise ValueError(
                f"A handler or the draws hold {name!r}, but it is worked out from "
                f"{', '.join(laws)}, which they do not hold. Pass all the posterior draws, or give "
                f"{name!r} a prior in `priors`."
            )
