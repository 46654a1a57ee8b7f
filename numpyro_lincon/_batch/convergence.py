"""Split R-hat and bulk ESS on the device, after Vehtari et al. (2021).

NumPyro's and ArviZ's versions run on the host, which would need every draw moved there.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri


def _rank_normalize(x: Array) -> Array:
    ordered = jnp.sort(x.ravel())
    ranks = (jnp.searchsorted(ordered, x, "left") + jnp.searchsorted(ordered, x, "right") + 1) / 2
    return ndtri((ranks.astype(x.dtype) - 0.375) / (x.size + 0.25))


def _one_coordinate(draws: Array) -> tuple[Array, Array]:
    half = draws.shape[1] // 2
    z = _rank_normalize(jnp.concatenate([draws[:, :half], draws[:, -half:]]))
    centred = z - z.mean(1, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * half)) ** 2
    covariance = jnp.fft.irfft(power.mean(0))[:half] / half
    within = covariance[0] * half / (half - 1)
    total = covariance[0] + z.mean(1).var(ddof=1)
    correlation = (1 - (within - covariance) / total).at[0].set(1)
    # Geyer's rule: sums of neighbouring lags, while they stay positive, made monotone.
    pairs = correlation[: half - half % 2].reshape(-1, 2)
    sums = lax.cummin(pairs.sum(1))
    last = jnp.maximum(pairs[jnp.argmax(sums <= 0), 0], 0) * (sums[-1] <= 0)
    time = jnp.maximum(2 * jnp.maximum(sums, 0).sum() - 1 + last, 1 / jnp.log10(z.size))
    moves = draws.max() > draws.min()
    return jnp.where(moves, jnp.sqrt(total / within), jnp.nan), jnp.where(
        moves, z.size / time, jnp.nan
    )


@jax.jit
def r_hat_and_ess(draws: Array) -> tuple[Array, Array]:
    """For (chains, draws, coordinates). Both are NaN for a coordinate that never moves."""
    if draws.shape[1] < 4:
        return (jnp.full(draws.shape[2], jnp.nan, draws.dtype),) * 2
    return jax.vmap(_one_coordinate, 2)(draws)
