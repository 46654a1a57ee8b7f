"""R-hat and effective sample sizes, as Vehtari et al. (2021) define them and ArviZ computes them.

The functions take NumPy arrays, which need no compiling, or JAX arrays, which stay on the device.
"""

from __future__ import annotations

import math
from functools import partial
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
    # Mean ranks are multiples of a half, so there are few enough to look their scores up.
    scores = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)).astype(x.dtype)
    if array_module(x) is jnp:
        ordered = _sort_rows(x)
        first, end = (
            jax.vmap(partial(jnp.searchsorted, side=s))(ordered, x) for s in ("left", "right")
        )
        return jnp.asarray(scores)[first + end - 1], ordered
    order = np.argsort(x, 1) + size * np.arange(len(x))[:, None]
    ordered = x.ravel()[order]
    is_new = np.ones(x.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=x.size)
    result = np.empty(x.size, x.dtype)
    result[order.ravel()] = np.repeat(scores[2 * (starts % size) + lengths - 1], lengths)
    return result.reshape(x.shape), ordered


def _sort_rows(x: Numeric) -> Numeric:
    """XLA sorts integers four times as fast as floats, whose order their bits can be given."""
    integer = np.dtype(f"i{x.dtype.itemsize}")

    def reverse_negatives(bits: Numeric) -> Numeric:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    ordered = jnp.sort(reverse_negatives(x.view(integer)), 1, stable=False)
    return reverse_negatives(ordered).view(x.dtype)


def _r_hat(x: Numeric) -> Numeric:
    within = x.var(-1, ddof=1).mean(-1)
    return (x.mean(-1).var(-1, ddof=1) / within + 1 - 1 / x.shape[-1]) ** 0.5


def _ess(x: Numeric) -> Numeric:
    xp, length, size = array_module(x), x.shape[-1], x.shape[-1] * x.shape[-2]
    fft, padded = (
        jnp.fft if xp is jnp else scipy.fft,
        scipy.fft.next_fast_len(2 * length, real=True),
    )
    means = x.mean(-1)
    spectrum = fft.rfft(x - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(-2)
    covariance = fft.irfft(power, padded)[..., :length] / length
    within = covariance[..., :1] * length / (length - 1)
    total = covariance[..., :1] + means.var(-1, ddof=1)[..., None]
    correlation = xp.where(np.arange(length) == 0, 1, 1 - (within - covariance) / total)
    # Geyer's rule adds up sums of neighbouring lags, made monotone, while they stay positive.
    even, odd = correlation[..., : length - 1 : 2], correlation[..., 1::2]
    sums = (
        lax.cummin(even + odd, x.ndim - 2) if xp is jnp else np.minimum.accumulate(even + odd, -1)
    )
    stop = xp.argmax(sums <= 0, -1)[..., None]
    last = xp.maximum(xp.take_along_axis(even, stop, -1)[..., 0], 0) * (sums[..., -1] <= 0)
    time = xp.maximum(2 * xp.maximum(sums, 0).sum(-1) - 1 + last, 1 / math.log10(size))
    return xp.where(total[..., 0] > 0, size / time, size)
