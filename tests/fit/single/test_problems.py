"""A fit whose draws meet the limits of floats goes on or says so, and blames the right site."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_lincon as lc
from numpyro_lincon._fit.single.problems import site_of_divergences
from numpyro_lincon._inference.diagnostics import piles_up
from tests.fit.single.test_fit import run
from tests.helpers import assert_mean


def share(shape):
    numpyro.sample("p", dist.Beta(1.0, shape))


@pytest.mark.slow
def test_a_tail_that_float32_clips_is_fitted_in_float64():
    fit = run(share, 0.15)
    assert fit.converged
    assert "in float32 the draws of site 'p' pile up" in " ".join(str(fit).split())
    assert_mean(1.0 * (1 - fit.get_samples()["p"] < 1e-8), 1e-8**0.15)


@pytest.mark.slow
def test_a_tail_that_even_float64_clips_is_not_converged():
    with pytest.warns(UserWarning, match="site 'p' pile up .* even in float64"):
        assert not run(share, 0.03).converged


@pytest.mark.slow
def test_a_batch_fails_the_fits_whose_tails_are_clipped():
    options = {"num_warmup": 300, "num_samples": 3000, "progress_bar": False}
    with pytest.warns(UserWarning, match="1 stuck.* data sets 1.*enable_x64"):
        lc.batch_mcmc(0, share, {"shape": np.array([1.0, 0.1])}, **options)


@pytest.mark.slow
def test_weights_that_underflow_are_fitted_in_float64():
    def model():
        numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("weights", dist.Gamma(0.07).expand([30]))

    fit = run(model)
    assert "in float32 the draws of site 'weights'" in " ".join(str(fit).split())
    assert_mean(np.log(fit.get_samples()["weights"]).mean(1), special.digamma(0.07))


@pytest.mark.quick
@pytest.mark.parametrize("check", [piles_up, jax.jit(piles_up)], ids=["host", "device"])
def test_only_draws_that_return_to_an_edge_pile_up(check):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2, 500)).astype("f")
    assert not check(draws)
    assert check(draws.clip(-2, None))
    assert check(draws.clip(None, 2))
    # One long stay in the tail is a chain that sticks, which R-hat reports.
    assert not check(np.where(np.arange(500) // 50 == 3, np.float32(9), draws))
    near_zero = stats.norm(0, 0.003).rvs((2, 500), rng).astype("f")
    rows = [[1 + 0 * near_zero, 0 * near_zero], [near_zero, np.sqrt(1 - near_zero**2)]]
    assert not check(np.array(rows).transpose(2, 3, 0, 1))


@pytest.mark.quick
def test_divergences_are_laid_to_a_site_any_of_whose_entries_meets_a_wall():
    rng = np.random.default_rng(0)
    samples = {"many": rng.normal(size=(4, 1000, 60)), "one": rng.normal(size=(4, 1000))}
    lowest = samples["many"].min(-1)
    samples["one"] -= 0.5 * lowest  # It follows the other a little, as a noise sd may.
    divergent = {name: x[lowest < -3.2] for name, x in samples.items()}
    assert site_of_divergences(samples, divergent) == "many"
