"""Other ways to write a constrained horseshoe, for the benchmarks to compare with."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def horseshoe_scales(name, size):
    tau = numpyro.sample(f"{name}_tau", dist.HalfCauchy(1.0))
    return tau * numpyro.sample(f"{name}_lambda", dist.HalfCauchy(1.0).expand([size]).to_event(1))


def standard(name, size):
    return numpyro.sample(f"{name}_base", dist.Normal(0.0, 1.0).expand([size]).to_event(1))


def unconstrained(name, size):
    return horseshoe_scales(name, size) * standard(name, size)


def literal(name, A, M):
    """The paper's algorithm as printed: form Sigma*, then take a Cholesky factor."""
    size, free = M.shape
    d = horseshoe_scales(name, size) ** 2 * (size / free)
    AD = A * d
    covariance = jnp.diag(d) - AD.T @ jnp.linalg.solve(AD @ A.T, AD)
    factor = jnp.linalg.cholesky(M.T @ covariance @ M)
    return numpyro.deterministic(name, M @ (factor @ standard(name, free)))


def two_way_rows(rows, columns):
    """The independent row and column sums of a table."""
    by_row = np.kron(np.eye(rows), np.ones(columns))
    return np.vstack([by_row, np.kron(np.ones(rows), np.eye(columns))])[:-1]
