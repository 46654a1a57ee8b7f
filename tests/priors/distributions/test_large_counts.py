"""Counts of any size are drawn from SciPy's laws, and get SciPy's log densities."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from numpyro_lincon._priors.distributions import with_exact_draws, with_precise_density
from tests.helpers import KEY, assert_moments

SIZE = 20_000
RATES = np.array([0.5, 30, 990, 1010, 1e6, 1e8, 2e9])
TOTALS = np.array([0, 7, 3000, 5000, 9000, 10**6, 10**9, 10**9, 10**9, 2 * 10**9])
LOGITS = np.array([0, 1, 0, 0, -2, -7, -20, 18, -14.5, 0.25])
PROBS = special.expit(LOGITS)
SHARES = np.array([0.5, 0.3, 0.2 - 1e-7, 1e-7])


def assert_follows(draws, law):
    """Each column's randomized probability transform is uniform."""
    draws = np.asarray(draws, np.int64)
    share = np.random.default_rng(0).random(draws.shape)
    uniform = share * law.cdf(draws) + (1 - share) * law.cdf(draws - 1)
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-4
    assert_moments(stats.norm.ppf(uniform), 0, 1)


def draw(fn, size=SIZE):
    found = jax.jit(lambda key: with_exact_draws(fn).sample(key, (size,)))(KEY)
    assert found.shape == fn.shape((size,))
    assert found.dtype == jnp.result_type(int)
    return np.asarray(found)


def test_poisson_draws():
    assert_follows(draw(dist.Poisson(RATES)), stats.poisson(RATES))


def test_binomial_draws():
    assert_follows(draw(dist.Binomial(TOTALS, logits=LOGITS), 5000), stats.binom(TOTALS, PROBS))


@pytest.mark.slow
def test_mixed_draws(dtype):
    mean, size = np.array([3, 1e8, 1e8, 1e8]), np.array([0.3, 50, 1e4, 1e8])
    found = draw(dist.NegativeBinomial2(mean, size))
    assert_follows(found, stats.nbinom(size, size / (size + mean)))
    total, a = np.array([10, 10, 10**9]), np.array([0.01, 3, 1e8])
    law = stats.betabinom(total.astype(float), a, 2 * a)
    assert_moments(draw(dist.BetaBinomial(a, 2 * a, total)), total / 3, law.var())
    found = draw(dist.DirichletMultinomial(np.stack([a, a, a], 1), total))
    assert_moments(found[..., 1], total / 3, law.var())
    law = stats.betanbinom(1e7, 30, 4)
    assert_moments(draw(dist.BetaNegativeBinomial(4.0, 30.0, 1e7)), law.mean(), law.var())


@pytest.mark.slow
def test_multinomial_draws(dtype):
    found = draw(dist.Multinomial(TOTALS, SHARES), 5000)
    assert (found.sum(-1) == TOTALS).all()
    for category, share in enumerate(SHARES):
        assert_follows(found[..., category], stats.binom(TOTALS, share))
    assert (draw(dist.Multinomial(9, np.array([0.0, 1, 0, 0])), 9) == [0, 9, 0, 0]).all()


@pytest.mark.slow
def test_a_law_is_mended_inside_others():
    parts = [dist.Poisson(1e8), dist.ZeroInflatedPoisson(1e-9, 1e8)]
    fn = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts).expand([2]).mask(True)
    found = draw(fn.to_event(1))
    assert_follows(found, stats.poisson(1e8))
    exact = stats.poisson.logpmf(found[0], 1e8)
    np.testing.assert_allclose(with_precise_density(fn).log_prob(found[0]), exact, atol=1e-2)


def test_a_count_that_no_integer_holds_is_the_largest():
    found = with_exact_draws(dist.Poisson(np.array([3e9, 1e30, np.inf]))).sample(KEY)
    assert (found == 2**31 - 1).all()


N, Y = 10**9, np.array([25 * 10**7 + 1001, 25 * 10**7 - 20_001])
TALLIES = np.stack([Y, N - Y], 1)
FEW, TINY = np.array([0, 1, 4, 200]), special.expit(-20)
THIRDS = np.array([333_333_333, 666_666_667])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "value", "exact"),
    [
        (lambda x: dist.Poisson(x * N), Y, stats.poisson.logpmf(Y, N / 4)),
        (lambda x: dist.Binomial(N, x), Y, stats.binom.logpmf(Y, N, 0.25)),
        (lambda x: dist.Binomial(N, logits=0 * x), Y * 2, stats.binom.logpmf(Y * 2, N, 0.5)),
        (lambda x: dist.GammaPoisson(x * N, 1.0), Y, stats.nbinom.logpmf(Y, N / 4, 0.5)),
        (lambda x: dist.NegativeBinomial(x * N, logits=0.0), Y, stats.nbinom.logpmf(Y, N / 4, 0.5)),
        (lambda x: dist.BetaBinomial(x, 2.0, N), Y, stats.betabinom.logpmf(Y, N, 0.25, 2)),
        (lambda x: dist.Poisson(x * 12), FEW, stats.poisson.logpmf(FEW, 3)),
        (lambda x: dist.Binomial(N, x * 4e-9), FEW, stats.binom.logpmf(FEW, N, 1e-9)),
        (lambda x: dist.Binomial(N, logits=x * 80), N - FEW, stats.binom.logpmf(FEW, N, TINY)),
        (lambda x: dist.NegativeBinomial2(x, 1e9), FEW, stats.poisson.logpmf(FEW, 0.25)),
        (lambda x: dist.BetaNegativeBinomial(x, 3.0, N), Y, stats.betanbinom.logpmf(Y, N, 3, 0.25)),
        (lambda x: dist.Beta(x * N, 0.75 * N), Y / N, stats.beta.logpdf(Y / N, N / 4, 0.75 * N)),
        (lambda x: dist.Gamma(x * N), Y, stats.gamma.logpdf(Y, N / 4)),
        (
            lambda x: dist.Multinomial(N, jnp.stack([x, 2 * x]) / 0.75),
            THIRDS,
            stats.binom.logpmf(THIRDS[0], N, 1 / 3),
        ),
        (
            lambda x: dist.DirichletMultinomial(jnp.stack([x, 2.0]), N),
            TALLIES,
            stats.betabinom.logpmf(Y, N, 0.25, 2),
        ),
    ],
)
def test_log_densities_keep_their_digits(law, value, exact, dtype):
    """Rounding a count or a mean near 1e9 to float32 moves its log density by about 1e-3."""
    value = value.copy()
    found = jax.jit(lambda x: with_precise_density(law(x)).log_prob(value))(0.25)
    tolerance = 1e-2 if dtype is np.float32 else 1e-4
    np.testing.assert_allclose(found, exact, rtol=1e-6, atol=tolerance)
