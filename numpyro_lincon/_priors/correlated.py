"""Priors for effects that vary smoothly over a map or a sequence."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers

from .._checks import common_batch_shape
from .._constraints import Graph, axes_of
from .._distributions import (
    Icar,
    RandomWalk,
    SubspaceDistribution,
    check_graph,
    warn_of_accidental_batch,
)
from .._handlers import describe_site, given_value, sample_helper, sample_on_subspace, stack
from .scales import check_prior


def icar(
    name: str,
    graph: Graph,
    *,
    scale: ArrayLike = 1.0,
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
    return _sample_field(name, Icar(graph, scale, standardize), centered)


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
    scale_prior = dist.HalfNormal(1.0) if scale_prior is None else scale_prior
    mixing_prior = dist.Beta(0.5, 0.5) if mixing_prior is None else mixing_prior
    priors = {
        "scale_prior": check_prior("scale_prior", scale_prior),
        "mixing_prior": check_prior("mixing_prior", mixing_prior, upper=1),
    }
    for label, prior in priors.items():
        warn_of_accidental_batch(label, prior.batch_shape, prior.batch_shape, graph.constraint())
    batch_shape = common_batch_shape(**{label: p.batch_shape for label, p in priors.items()})
    sigma = jnp.expand_dims(sample_helper(f"{name}_sigma", scale_prior), -1)
    rho = jnp.expand_dims(sample_helper(f"{name}_rho", mixing_prior), -1)
    noise_scale, field_scale = sigma * jnp.sqrt(1 - rho), sigma * jnp.sqrt(rho)
    standard = dist.Normal(0.0, 1.0).expand((*batch_shape, size)).to_event(1)

    describe_site(name, axes_of(graph.constraint()))
    describe_site(f"{name}_phi", is_helper=True)

    def smooth_part() -> Array:
        field = Icar(graph, np.ones(batch_shape) if batch_shape else 1.0, True)
        return field_scale * sample_on_subspace(f"{name}_phi", field, "householder")

    if stack.is_fixed(name, standard):
        return numpyro.sample(name, dist.Normal(smooth_part(), noise_scale).to_event(1))
    given = given_value(name, standard)
    initial, strategies = stack.initial_value(name, standard)
    value = initial if given is None else given.value
    if value is None:
        theta = sample_helper(f"{name}_theta", standard)
        return numpyro.deterministic(name, noise_scale * theta + smooth_part())
    # A handler holds the effect, so theta is whatever the smooth part leaves of it.
    theta = (value - smooth_part()) / noise_scale
    with stack.suspended(strategies), handlers.substitute(data={f"{name}_theta": theta}):
        numpyro.sample(f"{name}_theta", standard)
    return numpyro.deterministic(name, jnp.asarray(value))


def random_walk(
    name: str,
    size: int,
    *,
    order: int = 1,
    scale: ArrayLike = 1.0,
    standardize: bool = True,
    centered: bool = False,
) -> Array:
    """A random walk on `size` equally spaced points, with no level and, at order 2, no slope.

    Give the model its own intercept, and at order 2 its own linear term. Without `standardize`,
    `scale` is the sd of the differences. The other options are those of `icar`.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.random_walk("trend", 12, order=2).shape
        (12,)
    """
    return _sample_field(name, RandomWalk(size, order, scale, standardize), centered)


def _sample_field(name: str, field: SubspaceDistribution, centered: bool) -> Array:
    warn_of_accidental_batch("scale", field.batch_shape, field.batch_shape, field.support)
    return sample_on_subspace(name, field, "centered" if centered else "householder")
