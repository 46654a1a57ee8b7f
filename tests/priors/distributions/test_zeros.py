"""The laws of a regression's counts, at means that float32 cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from numpyro_lincon._priors.distributions import (
    BetaBinomialOnLogs,
    NegativeBinomialOnLogs,
    PoissonOnLogs,
    ZeroOr,
    ZeroTruncated,
    with_exact_draws,
    with_precise_density,
)
from tests.helpers import KEY

SIZES = [None, 0.01, 1e4]
"""Concentrations of the negative binomial, where None stands for the Poisson."""


def ours(log_mean, size):
    return PoissonOnLogs(log_mean) if size is None else NegativeBinomialOnLogs(log_mean, size)


def exact(log_mean, size, count):
    """In float64. SciPy's own takes a probability, which rounds to 1 at a tiny mean."""
    mean = np.exp(log_mean)
    if size is None:
        return stats.poisson.logpmf(count, mean)
    ways = special.gammaln(size + count) - special.gammaln(size) - special.gammaln(count + 1)
    return ways - size * np.log1p(mean / size) - count * np.log1p(size / mean)


@pytest.mark.parametrize("size", SIZES)
def test_densities_and_gradients_are_right_far_into_the_tails(size):
    axes = [-200.0, -45, -15, 0, 3, 12], [-100.0, 0, 30], [0, 1, 2, 50, 163_000]
    log_mean, odds, count = (x.ravel() for x in np.meshgrid(*axes))

    def found(log_mean, odds):
        plain = ours(log_mean, size)
        return jnp.stack([ZeroOr(x, odds).log_prob(count) for x in (plain, ZeroTruncated(plain))])

    def expected(log_mean, odds):
        zero, other = special.log_expit(odds), special.log_expit(-odds)
        plain, none = exact(log_mean, size, count), exact(log_mean, size, 0)
        hurdle = np.where(count, other + plain - np.log(-np.expm1(none)), zero)
        return np.stack([np.where(count, other + plain, np.logaddexp(zero, other + none)), hurdle])

    @jax.jit
    def with_slopes(log_mean, odds):
        values, pull = jax.vjp(found, log_mean, odds)
        return values, pull(jnp.ones_like(values))

    values, slopes = with_slopes(log_mean, odds)
    np.testing.assert_allclose(values, expected(log_mean, odds), rtol=2e-5, atol=1e-2)
    for slope, (up, across) in zip(slopes, 1e-3 * np.eye(2), strict=True):
        rise = expected(log_mean + up, odds + across) - expected(log_mean - up, odds - across)
        np.testing.assert_allclose(slope, rise.sum(0) / 2e-3, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_the_precise_density_has_the_digits_of_large_counts_and_of_tiny_means():
    log_mean, count = np.array([-200.0, 12]), np.array([1, 163_000])
    found = jax.jit(lambda x: with_precise_density(ours(x, 1e4)).log_prob(count))(log_mean)
    np.testing.assert_allclose(found, exact(log_mean, 1e4, count), atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 0.05])
def test_positive_counts_are_drawn_exactly_at_any_mean(size):
    log_mean, count = np.array([-200.0, -12, -3, 0, 2, 14]), 20_000

    @jax.jit
    def run(key):
        law = with_exact_draws(ZeroOr(ZeroTruncated(ours(log_mean, size)), -1.0))
        return law.sample(key, (count,)), law.mean, law.variance

    draws, mean, variance = map(np.asarray, run(KEY))
    for value in range(4):
        truncated = np.exp(exact(log_mean, size, value)) / -np.expm1(exact(log_mean, size, 0))
        share = special.expit(1) * truncated if value else special.expit(-1)
        gap = abs((draws == value).mean(0) - share)
        np.testing.assert_array_less(gap, 4 * np.sqrt(share / count) + 1 / count)
    squares = (draws - mean) ** 2
    np.testing.assert_array_less(abs(draws.mean(0) - mean), 4 * np.sqrt(variance / count))
    np.testing.assert_array_less(abs(squares.mean(0) - variance), 4 * squares.std(0) / count**0.5)


def test_the_beta_binomial_is_scipys_at_any_concentration():
    axes = [-120.0, -3, 2, 13], [-60.0, 0, 13], [0, 1, 7, 40]
    first, second, count = (x.ravel() for x in np.meshgrid(*axes))

    def total(logs):
        each = BetaBinomialOnLogs(*logs, 40).log_prob(count)
        return each.sum(), each

    slopes, found = jax.jit(jax.grad(total, has_aux=True))((first, second))
    expected = stats.betabinom.logpmf(count, 40 + 0 * count, np.exp(first), np.exp(second))
    is_exact = (count < 40) | (second > -60)
    np.testing.assert_allclose(found[is_exact], expected[is_exact], rtol=2e-5, atol=3e-4)
    assert np.isfinite(slopes).all()
