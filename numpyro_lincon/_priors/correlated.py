"""Priors for effects that vary smoothly over a map or a sequence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution

from .._base.arrays import join
from .._base.input import as_count, as_positive, check_choice, common_batch_shape
from .._base.types import Shape
from .constraints import axes_of
from .declaration import declare
from .designs import Graph
from .distributions import (
    Icar,
    NoisyIcar,
    RandomWalk,
    SubspaceDistribution,
    base_of,
    check_graph,
    coordinates_of,
    transform_of,
    warn_of_accidental_batch,
)
from .fields import Walk
from .handlers import (
    DEFAULT_SCALE,
    Given,
    Site,
    added_levels,
    describe_site,
    given_value,
    note_default_scale,
    note_walk,
    record_extended,
    sample_helper,
    sample_on_subspace,
    stack,
    unrecorded,
)
from .locations import gaps_between
from .polyhedra import (
    Polyhedron,
    RestrictedWalk,
    equalities_of,
    refuse_new_levels,
    sample_on_polyhedron,
)
from .scales import check_prior


@declare("graph", scale="field sd")
def icar(
    name: str,
    graph: Graph,
    *,
    scale: ArrayLike = DEFAULT_SCALE,
    standardize: bool = True,
    centered: bool = False,
) -> Array:
    """The intrinsic conditional autoregression, with an exact zero sum in each component.

    The precision is the graph's Laplacian over `scale`^2. An island is Normal(0, `scale`).

    Args:
        scale: a scalar, which may be latent. Any axes it has are batch axes.
        standardize: rescale each component so that the geometric mean of its marginal variances
            is `scale`^2, as Sørbye and Rue (2014) propose.
        centered: make `name` a sample site, instead of sampling `{name}_base` at unit scale.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.icar("phi", lc.Graph.from_edges([(0, 1), (1, 2)], 3)).shape
        (3,)
    """
    note_default_scale(name, "scale", scale)
    return sample_field(name, Icar(graph, scale, standardize), centered)


@declare("graph", scale_prior="scale prior")
def bym2(
    name: str,
    graph: Graph,
    *,
    scale_prior: dist.Distribution | None = None,
    mixing_prior: dist.Distribution | None = None,
) -> Array:
    """The BYM2 effect of Riebler et al. (2016): sigma (sqrt(1 - rho) theta + sqrt(rho) phi).

    `{name}_sigma` ~ `scale_prior`, HalfNormal(1) by default, and `{name}_rho` ~ `mixing_prior`,
    Beta(0.5, 0.5) by default. `{name}_theta` is standard normal and `{name}_phi` is a
    standardized `icar`. Only phi sums to zero. On an island the effect is Normal(0, sigma).
    """
    size = check_graph(graph).num_nodes
    note_default_scale(name, "scale_prior", scale_prior)
    scale_prior = dist.HalfNormal(1.0) if scale_prior is None else scale_prior
    mixing_prior = dist.Beta(0.5, 0.5) if mixing_prior is None else mixing_prior
    priors = {
        "scale_prior": check_prior("scale_prior", scale_prior),
        "mixing_prior": check_prior("mixing_prior", mixing_prior, upper=1),
    }
    for label, prior in priors.items():
        warn_of_accidental_batch(label, prior.batch_shape, prior.batch_shape, graph.constraint())
    batch_shape = common_batch_shape(**{label: p.batch_shape for label, p in priors.items()})
    sigma = jnp.expand_dims(sample_helper(f"{name}_sigma", scale_prior, role="scale"), -1)
    rho = jnp.expand_dims(sample_helper(f"{name}_rho", mixing_prior, role="scale"), -1)
    noise_scale, field_scale = sigma * jnp.sqrt(1 - rho), sigma * jnp.sqrt(rho)
    standard = dist.Normal(0.0, 1.0).expand((*batch_shape, size)).to_event(1)
    field = Icar(graph, np.ones(batch_shape) if batch_shape else 1.0, True)

    describe_site(name, axes_of(graph.constraint()))
    for suffix in ("phi", "theta"):
        describe_site(f"{name}_{suffix}", axes_of(graph.constraint()), role="other")
    describe_site(f"{name}_phi_base", role="coordinates", of=f"{name}_phi")

    def smooth_part() -> Array:
        return field_scale * sample_on_subspace(f"{name}_phi", field, "householder")

    if stack.is_fixed(name, standard):
        return numpyro.sample(name, dist.Normal(smooth_part(), noise_scale).to_event(1))
    given = given_value(name, standard)
    initial, strategies = stack.initial_value(name, standard)
    value = initial if given is None else given.value
    if value is None:
        both = NoisyIcar(graph, field_scale[..., 0], noise_scale[..., 0])
        value = _Bym2Site(name, both, "householder", field=field, standard=standard).offer()
        if value is None:
            value = noise_scale * sample_helper(f"{name}_theta", standard) + smooth_part()
        return numpyro.deterministic(name, value)
    # A handler holds the effect, so theta is whatever the smooth part leaves of it.
    theta = (value - smooth_part()) / noise_scale
    with stack.suspended(strategies), handlers.substitute(data={f"{name}_theta": theta}):
        numpyro.sample(f"{name}_theta", standard)
    return numpyro.deterministic(name, jnp.asarray(value))


@dataclass(frozen=True, kw_only=True)
class _Bym2Site(Site):
    """Both parts of a BYM2 effect, whose coordinates are fitted together."""

    field: Icar
    standard: Distribution

    @property
    def latents(self) -> dict[str, Distribution]:
        return {"theta": self.standard, "phi_base": base_of(self.field)}

    @property
    def helpers(self) -> dict[str, Distribution]:
        return {"phi": self.field, **self.latents}

    def given(self, suffix: str, fn: Distribution | None = None) -> Given | None:
        is_own = suffix in self.helpers
        return given_value(f"{self.name}_{suffix}", self.helpers[suffix] if is_own else fn)

    def draw_plainly(self) -> Array:
        theta = sample_helper(f"{self.name}_theta", self.standard)
        phi = Site(f"{self.name}_phi", self.field, "householder").draw_plainly()
        numpyro.deterministic(f"{self.name}_phi", phi)
        return self.fn.noise_scale[..., None] * theta + self.fn.field_scale[..., None] * phi

    def draw_cheaply(self) -> Array:
        return self.draw_plainly()

    @property
    def deviation_size(self) -> int:
        return 2 * self.fn.constraint.size

    def record_latents(self, value: Array, deviation: Array, costly: bool) -> None:
        smooth, noise = jnp.split(deviation, 2, -1)
        phi = smooth / self.fn.field_scale[..., None]
        numpyro.deterministic(f"{self.name}_theta", noise / self.fn.noise_scale[..., None])
        base = coordinates_of(transform_of(self.field, "householder"), phi)
        numpyro.deterministic(f"{self.name}_phi_base", base)
        numpyro.deterministic(f"{self.name}_phi", phi)


@declare("size", kind="walk", scale="field sd")
def random_walk(
    name: str,
    size: int | Polyhedron,
    *,
    order: int = 1,
    scale: ArrayLike = DEFAULT_SCALE,
    standardize: bool = True,
    centered: bool = False,
    locations: ArrayLike | None = None,
    cyclic: bool = False,
) -> Array:
    """A random walk on `size` points, with no level and, at order 2, no slope.

    Give the model its own intercept, and at order 2 its own linear term. Without `standardize`,
    `scale` is the sd of the differences at the mean spacing. The other options are those of `icar`.
    Under `extend` the walk continues from its end.

    Args:
        size: the number of points, or a `Polyhedron` that they must be in. Where that fixes the
            level or the slope, or leaves no room for it to be zero, the walk does not remove it.
        locations: the points' increasing times, in any unit; evenly spaced by default. Under
            `extend`, the new times follow the fitted ones.
        cyclic: join the last point to the first, as for seasons. Only the level is then removed.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.random_walk("trend", 4, order=2, locations=[1990, 1991, 1995, 2005]).shape
        (4,)
    """
    note_default_scale(name, "scale", scale)
    check_choice("order", order, (1, 2))
    check_choice("cyclic", cyclic, (False, True))
    polyhedron = size if isinstance(size, Polyhedron) else None
    if isinstance(size, Polyhedron):
        if size.event_dim != 1:
            raise ValueError(f"`size` is {size!r}, but a walk has one axis. Pass a set of vectors.")
        refuse_new_levels(name)
        size = size.size
    size, added = as_count("size", size, least=order + 1), added_levels(name)
    gaps, new_gaps = gaps_between(locations, size, added)
    note_walk(name, locations)
    if cyclic and gaps is not None:
        raise ValueError(
            "`cyclic` is true, but `locations` are unevenly spaced, which leaves the gap from the "
            "last point to the first unknown. Put the walk on an even grid, and index into it."
        )
    if cyclic and added:
        raise ValueError(
            f"lc.extend names {name!r}, which is cyclic and has no end. Index it by time % {size}."
        )
    packed_gaps = None if gaps is None else gaps.tobytes()
    walk = Walk(size, int(order), bool(standardize), bool(cyclic), packed_gaps)
    if polyhedron is not None:
        law = RestrictedWalk(polyhedron, walk, as_positive("scale", scale))
        warn_of_accidental_batch(
            "scale", law.batch_shape, law.batch_shape, equalities_of(polyhedron)
        )
        return sample_on_polyhedron(name, law, centered)
    field = RandomWalk(walk, scale)
    if not added:
        return sample_field(name, field, centered)

    def forecast(old: Array, noise: Array) -> Array:
        return walk.continued(old, field.scale[..., None] * noise, new_gaps)

    return sample_with_forecast(name, field, (added,), forecast)


def sample_field(name: str, field: SubspaceDistribution, centered: bool = False) -> Array:
    warn_of_accidental_batch("scale", field.batch_shape, field.batch_shape, field.support)
    return sample_on_subspace(name, field, "centered" if centered else "householder")


def sample_with_forecast(
    name: str,
    field: SubspaceDistribution,
    noise_shape: Shape,
    forecast: Callable[[Array, Array], Array],
) -> Array:
    """The field, and after it `forecast` of it and of the standard normals `{name}_new_base`."""
    if stack.is_fixed(name, field):
        raise ValueError(
            f"lc.extend names {name!r}, but `condition` or `do` fixes it without its forecast. "
            "Give its value with `substitute` instead."
        )
    # The fitted part cannot be a sample site, since its name goes to the longer array.
    with unrecorded(name):
        old = sample_field(name, field)
    standard = dist.Normal(0.0, 1.0).expand(field.batch_shape + noise_shape)
    noise = sample_helper(
        f"{name}_new_base", standard.to_event(len(noise_shape)), role="coordinates"
    )
    return record_extended(name, join([old, forecast(old, noise).astype(old.dtype)]))
