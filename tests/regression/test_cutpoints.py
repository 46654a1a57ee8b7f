"""A user's prior on the cutpoints is that prior on each, given their order."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import numpyro_lincon as lc
from tests.helpers import assert_mean, prior_draws
from tests.regression.frames import frame, predictor_of, run
from tests.regression.grid import CASES

DATA, PRIORS = frame(80).assign(y=lambda d: d.stars), {"cutpoints": dist.Normal(1, 2)}


def test_the_cutpoints_as_reported_have_the_law_of_a_sorted_sample():
    model = lc.Regression("y ~ x + a + (1 | g)", DATA, family="ordinal", priors=PRIORS)
    model = pickle.loads(pickle.dumps(model))
    assert "increasing" in str(model)
    assert "each ~ Normal(1, 2)" in str(model)
    draws = prior_draws(model, 2000)
    assert_mean(draws["cutpoints"], 1 + 2 * 1.5 / np.pi**0.5 * np.array([-1, 0, 1]))
    sites = {name: x[0].astype(float) for name, x in draws.items() if name != "y"}
    found = jax.jit(lambda values: run(model, values)[1]["y"])(sites)
    expected = CASES["ordinal"].law(predictor_of(sites, DATA), sites, DATA).log_density(DATA)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("prior", [dist.Gamma(2, 1), dist.Normal(np.zeros(3), 1), lc.horseshoe])
def test_it_must_be_the_prior_of_one_number_on_the_whole_line(prior):
    with pytest.raises(ValueError, match=r"priors\['cutpoints'\].*Normal\(0, 5\)"):
        lc.Regression("y ~ x", DATA, family="ordinal", priors={"cutpoints": prior})


def test_a_constraint_cannot_hold_the_intercept_that_they_replace():
    with pytest.raises(ValueError, match="intercept"):
        lc.Regression("y ~ x", DATA, family="ordinal", priors=PRIORS, constraints="intercept = 0")


@pytest.mark.slow
def test_a_fit_agrees_with_quadrature():
    counts, priors = np.array([2, 1, 4]), {"cutpoints": dist.Normal(1, 1)}
    data = {"y": [0, 1, 2], "count": counts}
    model = lc.Regression("y ~ 1", data, family="ordinal", priors=priors, weights="count")
    fit = lc.fit(0, model, progress_bar=False)
    grid = np.linspace(-5, 7, 600)
    pairs = grid[np.transpose(np.triu_indices(len(grid), 1))]
    shares = np.diff(expit(pairs), prepend=0, append=1)
    density = (shares**counts).prod(1) * stats.norm.pdf(pairs, 1).prod(1)
    assert fit.converged
    assert_mean(fit.get_samples()["cutpoints"], density @ pairs / density.sum())
