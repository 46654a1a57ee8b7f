"""The KL divergence between two normals on one subspace."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.kl import kl_divergence

from .._arrays import ahead_of_time, is_concrete
from .base import SubspaceDistribution
from .normal import ConstrainedNormal
from .transforms import SubspaceHouseholderTransform


def _same_subspace(p: SubspaceDistribution, q: SubspaceDistribution) -> Any:
    """However the rows were written: a generic point of one then lies in the other."""
    first = p.constraint
    if (first.shape, first.rank) != (q.constraint.shape, q.constraint.rank):
        return np.False_
    generic = np.random.default_rng(0).normal(size=first._system.dimension).astype(p._dtype())
    with ahead_of_time(first, q.constraint):
        direction = first._system.unit_root(p._dtype()).lift(jnp.asarray(generic))
        parallel = q.constraint._system.satisfies(direction, jnp.zeros((), p._dtype()))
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
        spread = p.constraint._flatten(p.variance / q.scale**2).sum(-1)
    else:
        columns = p._root_matrix("This KL divergence")
        spread = jax.vmap(target.root.squared_norm, -1)(columns).sum(0)
    at_mean = target.log_prob(p.constraint._flatten(p.mean), p.constraint._system.dimension)
    divergence = 0.5 * spread - at_mean - p.entropy()
    shape = np.broadcast_shapes(p.batch_shape, q.batch_shape)
    return jnp.broadcast_to(jnp.where(same, divergence, jnp.inf), shape)
