"""Sample a shrinkage prior whose centre is strictly inside its set.

The scales then make a funnel in the middle of the set, where the map cannot take it out. But there
the map is a straight line. So a normal under the equations alone is sampled as any other is, in
coordinates that a fit can choose, and is bent into the set. A factor makes the law exact.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import Messenger

from ..._base.types import Message, Numeric, Shape, Values
from ..constraints import flatten, unflatten
from ..handlers import METHODS, describe_site, sample_on_subspace
from .draws import TILTED, NoPriorDraws
from .law import spread
from .normal import RestrictedNormal, missed
from .polyhedron import equalities_of, form_of, is_moving
from .rows import times
from .site import sample_in_parts
from .transform import PolyhedronTransform, point_at


def margin_of(law: RestrictedNormal) -> float:
    """The least slack of the prior's centre under latent scales, or 0 if that is not known."""
    polyhedron, rows = law.polyhedron, form_of(law.polyhedron).rows
    if is_moving(polyhedron) or law.from_jax != (False, True):
        return 0.0
    if missed(equalities_of(polyhedron), law.loc).any():
        return 0.0
    centre = spread(law.loc, (*law.batch_shape, polyhedron.size)).reshape(-1, polyhedron.size)
    values, sizes = times(rows.matrix, centre), times(abs(rows.matrix), abs(centre))
    slack = np.minimum(values - rows.lower, rows.upper - values)
    return float(np.where(slack > 1e-5 * sizes, slack, 0).min())


def sample_loosely(name: str, law: RestrictedNormal, margin: float) -> Array:
    """Sample `{name}_free` and record `name`."""
    polyhedron, equalities = law.polyhedron, equalities_of(law.polyhedron)
    # A far bound has a sharper knee, so that it leaves no rounding error at the centre.
    knee = min(margin / 6, max(1.0, margin / 40))
    bent, straight = (PolyhedronTransform(polyhedron, knee, is_straight=x) for x in (False, True))
    centre = jnp.broadcast_to(jnp.asarray(law.loc, float), (*law.batch_shape, polyhedron.size))
    shift = bent.coordinates(centre) - straight.coordinates(centre)

    def draw() -> Array:
        describe_site(f"{name}_free", role="free", of=name)
        with _Undrawn():
            free = flatten(equalities, sample_on_subspace(f"{name}_free", law.free(), METHODS[0]))
        point, sds = point_at(bent, straight.coordinates(free) + shift), law.sds()
        change = (point.x - free) / sds * ((point.x + free - 2 * centre) / sds)
        describe_site(f"{name}_bend", role="other")
        numpyro.factor(f"{name}_bend", point.log_det - 0.5 * change.sum(-1))
        return point.x

    def parts_of(x: Array) -> Values:
        free = point_at(straight, bent.coordinates(x) - shift).x
        return {f"{name}_free": unflatten(equalities, free)}

    return sample_in_parts(name, law, draw, parts_of)


class _Undrawn(Messenger):
    """Refuses to draw the coordinates inside it from their prior, which lacks the factor."""

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and msg["name"].endswith(("_free_base", "_free_kriging")):
            msg["fn"] = _DensityOnly(msg["fn"])


class _DensityOnly(Distribution):
    support = constraints.real_vector
    pytree_data_fields = ("law",)

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape)

    def log_prob(self, value: Numeric) -> Array:
        return self.law.log_prob(value)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        raise NoPriorDraws(TILTED)
