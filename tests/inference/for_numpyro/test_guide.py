"""`AutoShrinkage` against posteriors that are known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO
from scipy import stats

import numpyro_lincon as lc
from tests.helpers import KEY
from tests.reference import case, moments, parameters

C, A, B = case("grouped")
LOC, SCALE = parameters(C)
Y = np.linspace(-2, 3, 6)


def fit(model, *args, steps=3000, joint=True):
    guide = lc.AutoShrinkage(model, joint=joint)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    result = SVI(model, guide, optimizer, Trace_ELBO(8)).run(KEY, steps, *args, progress_bar=False)
    return guide, result


def ridge(y, method):
    beta = lc.ridge("beta", C, loc=LOC, scale=SCALE, compensate=False, method=method)
    numpyro.sample("y", dist.Normal(beta, 0.5), obs=y)


@pytest.mark.parametrize(
    ("method", "joint"),
    [
        ("householder", False),
        pytest.param("centered", False, marks=pytest.mark.slow),
        pytest.param("cholesky", True, marks=pytest.mark.slow),
    ],
)
def test_it_recovers_the_exact_ridge_posterior_and_evidence(method, joint):
    guide, result = fit(ridge, Y, method, joint=joint)
    if not joint:
        assert set(result.params) == {"beta_auto_log_precision", "beta_auto_score"}
        # A default guide recognizes the parameters of the separate family, and serves them.
        guide = lc.AutoShrinkage(ridge)
        held = Predictive(guide, params=result.params, num_samples=1)(KEY, Y, method)
        assert "_auto_latent" not in held
    variance = 1 / (1 / SCALE**2 + 4)
    mean, cov = moments(A, B, variance * (4 * Y + LOC / SCALE**2), np.sqrt(variance))
    prior_mean, prior_cov = moments(A, B, LOC, SCALE)
    evidence = stats.multivariate_normal(prior_mean, prior_cov + 0.25 * np.eye(6)).logpdf(Y)
    np.testing.assert_allclose(-result.losses[-200:].mean(), evidence, atol=0.02)
    # 20,000 draws put a 5% quantile within 0.015 sd, and the sds are below 0.4.
    found = guide.quantiles(result.params, [0.05, 0.5, 0.95], num_samples=20_000)["beta"]
    sd = np.sqrt(abs(np.diag(cov)))
    np.testing.assert_allclose(found, mean + np.outer([-1.645, 0, 1.645], sd), atol=0.04)


@pytest.mark.slow
def test_subsampled_data_and_subsampled_sites_beside_a_walk():
    truth = np.array([[3.0, -3.0, 0.0], [0.0, 2.0, -2.0]] * 2)

    def model(y):
        lc.random_walk("unused", 4)
        with numpyro.plate("groups", 4, subsample_size=2) as rows:
            beta = lc.horseshoe("beta", lc.sum_to_zero(3))
            with numpyro.plate("repeats", 50, subsample_size=10) as repeats:
                batch = y[repeats][:, rows]
                numpyro.sample("y", dist.Normal(beta, 1.0).to_event(1), obs=batch)

    y = jnp.asarray(truth + np.random.default_rng(0).normal(size=(50, 4, 3)))
    guide, result = fit(model, y)
    draws = guide.sample_posterior(KEY, result.params, sample_shape=(2, 500))
    assert draws["beta"].shape == (2, 500, 4, 3)
    assert lc.sum_to_zero(3)(draws["beta"]).all()
    np.testing.assert_allclose(draws["beta"].mean((0, 1)), truth, atol=4.5 / 50**0.5)
    np.testing.assert_allclose(draws["unused"].std(), 1, atol=0.15)


def latent_total(y=None):
    total = numpyro.sample("total", dist.Normal(0, 10))
    beta = lc.ridge("beta", lc.sum_to(total, 6), scale=10.0, method="centered")
    numpyro.sample("y", dist.Normal(beta, 0.1), obs=y)


@pytest.mark.quick
def test_a_latent_b_through_pickle_and_predictive():
    guide, result = fit(latent_total, Y)
    guide = pickle.loads(pickle.dumps(guide))
    np.testing.assert_allclose(guide.median(result.params)["beta"], Y, atol=0.05)
    predict = Predictive(latent_total, guide=guide, params=result.params, num_samples=400)
    np.testing.assert_allclose(jax.jit(predict)(KEY)["y"].mean(0), Y, atol=0.08)
