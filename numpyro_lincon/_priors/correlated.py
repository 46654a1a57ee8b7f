"""Priors for effects that vary smoothly over a map or a sequence."""

from __future__ import annotations

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from .._constraints import Graph
from .._distributions import Icar, RandomWalk, check_graph
from .._handlers import sample_on_subspace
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
    return sample_on_subspace(name, Icar(graph, scale, standardize), _method(centered))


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
    sigma = numpyro.sample(f"{name}_sigma", check_prior("scale_prior", scale_prior))
    rho = numpyro.sample(f"{name}_rho", check_prior("mixing_prior", mixing_prior, upper=1))
    theta = numpyro.sample(f"{name}_theta", dist.Normal(0.0, 1.0).expand([size]).to_event(1))
    phi = icar(f"{name}_phi", graph)
    sigma, rho = jnp.expand_dims(sigma, -1), jnp.expand_dims(rho, -1)
    return numpyro.deterministic(name, sigma * (jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho) * phi))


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
    return sample_on_subspace(name, RandomWalk(size, order, scale, standardize), _method(centered))


def _method(centered: bool) -> str:
    return "centered" if centered else "householder"
