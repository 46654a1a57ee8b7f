"""The KL divergence between two normals on one subspace."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.kl import kl_divergence

from ..._base.arrays import ahead_of_time, is_concrete
from ..._base.types import Numeric
from ..constraints import flatten, system_of
from .base import SubspaceDistribution
from .normal import ConstrainedNormal
from .transforms import SubspaceHouseholderTransform


def _same_subspace(p: SubspaceDistribution, q: SubspaceDistribution) -> Numeric:
    """However the rows were written: a generic point of one then lies in the other."""
    first = p.constraint
    if (first.shape, first.rank) != (q.constraint.shape, q.constraint.rank):
        return np.False_
    generic = np.random.default_rng(0).normal(size=system_of(first).dimension).astype(p._dtype())
    with ahead_of_time(first, q.constraint):
        direction = system_of(first).unit_sqrt(p._dtype()).lift(jnp.asarray(generic))
        parallel = system_of(q.constraint).satisfies(direction, jnp.zeros((), p._dtype()))
        return parallel & q.constraint(SubspaceHouseholderTransform(first)(0 * generic))


@kl_divergence.register(SubspaceDistribution, SubspaceDistribution)
def _kl(p: SubspaceDistribution, q: SubspaceDistribution) -> Array:
    same = _same_subspace(p, q)
    if is_concrete(same) and not np.all(same):
        raise ValueError(
            f"The KL divergence needs one subspace, but {p.constraint!r} and {q.constraint!r} "
            "differ in A or b, which makes it infinite. Build both on the same constraint."
        )
    # E_p[-log q] is -log q at p's mean, plus half of p's covariance in q's metric.
    target = q._gaussian(p.mean)
    if isinstance(q, ConstrainedNormal):
        spread = flatten(p.constraint, p.variance / q.scale**2).sum(-1)
    else:
        columns = p._sqrt_matrix("This KL divergence")
        spread = jax.vmap(target.sqrt_cov.squared_norm, -1)(columns).sum(0)
    at_mean = target.log_prob(flatten(p.constraint, p.mean), system_of(p.constraint).dimension)
    divergence = 0.5 * spread - at_mean - p.entropy()
    shape = np.broadcast_shapes(p.batch_shape, q.batch_shape)
    return jnp.broadcast_to(jnp.where(same, divergence, jnp.inf), shape)
