"""R-hat and effective sample sizes, as Vehtari et al. (2021) define them and ArviZ computes them.

The functions take NumPy arrays, which need no compiling, or JAX arrays, which stay on the device.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from scipy.special import ndtri

from ..._base.arrays import array_module
from ..._base.types import Numeric

TAIL = 0.05
"""The tail ESS is that of the quantiles at this probability and at its complement."""

FEW_LAGS = 16
"""Most series lose their autocorrelation within this many lags, and so need no FFT."""

FUNNEL_BFMI = 0.4
"""Sound fits also accept less where they are densest, so a neck is sought only below this."""

NECK_SHARE, NECK_DRAWS = 0.01, 10
"""The neck is sought in the densest 1% of the draws, or in the densest ten."""

NECK_ACCEPTANCE, NECK_ODDS = 0.8, 0.15
"""At a missed neck the acceptance is below 0.8, and its odds are below 0.15 of those of all draws.
Shorter steps raise both acceptances towards one, and change the ratio of their odds little."""


class Convergence(NamedTuple):
    """R-hat, bulk ESS and tail ESS by coordinate. All are NaN for one that never moves."""

    r_hat: Numeric
    ess: Numeric
    tail_ess: Numeric


def convergence(draws: Numeric) -> Convergence:
    """Compute R-hat and the two ESS, from draws of shape (coordinates, chains, draws)."""
    xp = array_module(draws)
    count, num_chains, half = len(draws), draws.shape[1], draws.shape[2] // 2
    if half < 2:
        return Convergence(*[xp.full(count, xp.nan, draws.dtype)] * 3)
    split = xp.concatenate([draws[..., :half], draws[..., -half:]], 1)
    pooled = split.reshape(count, 2 * num_chains * half)
    bulk, ordered = _rank_normalize(pooled)
    folded, _ = _rank_normalize(abs(pooled - _quantile(ordered, 0.5)))
    series = xp.stack([bulk, *(pooled <= _quantile(ordered, p) for p in (TAIL, 1 - TAIL))])
    with np.errstate(all="ignore"):
        r_hat = _r_hat(xp.stack([bulk, folded]).reshape(2, *split.shape))
        ess = _ess(series.reshape(3, *split.shape))
    moves = ordered[:, -1] > ordered[:, 0]
    found = xp.fmax(*r_hat), ess[0], ess[1:].min(0)
    return Convergence(*(xp.where(moves, x, xp.nan) for x in found))


def least_bfmi(energy: Numeric) -> Numeric:
    """The least E-BFMI of any chain (Betancourt 2016), from energies of shape (chains, draws)."""
    xp = array_module(energy)
    with np.errstate(all="ignore"):
        energy = energy - energy[:, :1]
        return ((xp.diff(energy) ** 2).sum(1) / (energy.shape[1] * energy.var(1))).min()


def misses_neck(bfmi: Numeric, potential: Numeric, acceptance: Numeric) -> Numeric:
    """Whether the chains are turned away from a funnel's neck, although they may never diverge.

    `acceptance` is that of the trajectory that leaves each draw, or NaN where it is not known.
    """
    xp = array_module(potential)
    order = xp.argsort(xp.where(xp.isnan(acceptance), np.inf, potential).ravel())
    densest = order[: max(NECK_DRAWS, int(NECK_SHARE * len(order)))]
    there, overall = xp.nanmean(acceptance.ravel()[densest]), xp.nanmean(acceptance)
    has_low_odds = there * (1 - overall) < NECK_ODDS * overall * (1 - there)
    return (bfmi < FUNNEL_BFMI) & (there < NECK_ACCEPTANCE) & has_low_odds


def _quantile(ordered: Numeric, probability: float) -> Numeric:
    below, share = divmod(probability * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(below), None], ordered[:, int(below) + 1, None]
    return low + share * (high - low)


def _rank_normalize(x: Numeric) -> tuple[Numeric, Numeric]:
    """The normal scores of each row, where ties share their mean rank, and the sorted rows."""
    size = x.shape[1]
    scores = _normal_scores(size, x.dtype)
    if array_module(x) is jnp:
        # XLA sorts integers four times as fast as floats. The two zeros must have the same bits.
        bits = _reverse_negatives(jnp.where(x == 0, 0, x.view(f"i{x.dtype.itemsize}")))
        ordered = jnp.sort(bits, 1, stable=False)
        ends = jax.vmap(jnp.searchsorted)(ordered, jnp.stack([bits, bits + 1], 1))
        return jnp.asarray(scores)[ends.sum(1) - 1], _reverse_negatives(ordered).view(x.dtype)
    order = _flat_order(x)
    ordered, result = x.take(order), np.empty(x.size, x.dtype)
    result[order] = scores[::2]
    is_tied = np.zeros(x.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=is_tied[:, 1:])
    # A run of ties starts just before a stretch of entries that each repeat the one before.
    (repeats,) = np.nonzero(is_tied.ravel())
    (starts,) = np.nonzero(np.diff(repeats, prepend=-1) > 1)
    first, lengths = repeats[starts] - 1, np.diff(starts, append=len(repeats))
    shared = scores[2 * (first % size) + lengths]
    result[order.take(first)], result[order.take(repeats)] = shared, shared.repeat(lengths)
    return result.reshape(x.shape), ordered


@lru_cache(maxsize=4)
def _normal_scores(size: int, dtype: np.dtype) -> np.ndarray:
    """The score of each mean rank. Those are multiples of a half, so there are few of them."""
    return ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)).astype(dtype)


def _reverse_negatives(bits: Numeric) -> Numeric:
    """Give the bits of floats, as integers, the order of those floats. It is its own inverse."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


def _flat_order(x: np.ndarray) -> np.ndarray:
    """For each row, the positions in the flattened array that sort it."""
    if x.dtype != np.float32:
        return np.argsort(x, 1) + x.shape[1] * np.arange(len(x))[:, None]
    # Sorting each value with its position in one integer takes a third of the time of `argsort`.
    keys = _reverse_negatives(x.view(np.int32)).astype(np.int64)
    keys <<= 32
    keys |= np.arange(x.size).reshape(x.shape)
    keys.sort(1)
    keys &= 2**32 - 1
    return keys


def _r_hat(x: Numeric) -> Numeric:
    within = x.var(-1, ddof=1).mean(-1)
    return (x.mean(-1).var(-1, ddof=1) / within + 1 - 1 / x.shape[-1]) ** 0.5


def _ess(x: Numeric) -> Numeric:
    """The effective sample size of series of shape (..., chains, draws)."""
    length, means = x.shape[-1], x.mean(-1)
    centred = x - means[..., None]
    if array_module(x) is jnp or length <= FEW_LAGS:
        return _geyer(_autocovariances(centred), means, length)[0]
    products = [np.vecdot(centred[..., i:], centred[..., : length - i]) for i in range(FEW_LAGS)]
    ess, has_ended = _geyer(np.stack(products, -1).mean(-2) / length, means, length)
    if (is_slow := ~has_ended).any():
        ess[is_slow] = _geyer(_autocovariances(centred[is_slow]), means[is_slow], length)[0]
    return ess


def _autocovariances(centred: Numeric) -> Numeric:
    """The chains' mean autocovariance at every lag."""
    fft, length = jnp.fft if array_module(centred) is jnp else scipy.fft, centred.shape[-1]
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(centred, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(-2)
    return fft.irfft(power, padded)[..., :length] / length


def _geyer(covariance: Numeric, means: Numeric, length: int) -> tuple[Numeric, Numeric]:
    """The ESS from the first autocovariances, and whether those were all that it needs."""
    xp, size, count = array_module(means), length * means.shape[-1], covariance.shape[-1]
    within = covariance[..., :1] * length / (length - 1)
    total = covariance[..., :1] + means.var(-1, ddof=1)[..., None]
    correlation = xp.where(np.arange(count) == 0, 1, 1 - (within - covariance) / total)
    # Geyer's rule adds up sums of neighbouring lags, made monotone, while they stay positive.
    even, odd = correlation[..., : count - 1 : 2], correlation[..., 1::2]
    least_so_far = lax.cummin if xp is jnp else np.minimum.accumulate
    sums = least_so_far(even + odd, even.ndim - 1)
    stop, has_ended = xp.argmax(sums <= 0, -1)[..., None], sums[..., -1] <= 0
    last = xp.maximum(xp.take_along_axis(even, stop, -1)[..., 0], 0) * has_ended
    time = xp.maximum(2 * xp.maximum(sums, 0).sum(-1) - 1 + last, 1 / math.log10(size))
    return xp.where(total[..., 0] > 0, size / time, size), has_ended
