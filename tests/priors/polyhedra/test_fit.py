"""What `lc.fit` does for inequalities and for a Dirichlet that is written by hand."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import assert_mean

pytestmark = pytest.mark.slow


def test_the_printed_fit_names_only_the_bound_that_the_data_contradict():
    """The horseshoe piles up the draws of the two zeros as well."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 5)) + 1
    y = X @ [1, 0, -0.8, 0, -2] + rng.normal(size=100)
    signs = lc.bounded(5, lower=[0, 0, 0, 0, -np.inf])

    def model():
        mean = numpyro.sample("intercept", dist.Normal(0, 5)) + X @ lc.horseshoe("beta", signs)
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y)

    assert "push hard against beta[2] >= 0. " in str(lc.fit(0, model, progress_bar=False))


def test_a_sparse_dirichlet_by_hand_has_its_conjugate_posterior():
    counts = np.array([[9, 0, 0, 3, 0], [0, 0, 1, 0, 0]])

    def model(counts=None):
        with handlers.scope(prefix="s"), numpyro.plate("groups", 2):
            w = numpyro.sample("w", dist.Dirichlet(jnp.full(5, 0.05)))
        numpyro.sample("counts", dist.Multinomial(np.array([12, 1]), w), obs=counts)

    fit = lc.fit(0, lc.start_at(model, {"s/w": np.full(5, 0.2)}), counts, progress_bar=False)
    assert fit.converged
    assert "s/w_base" not in str(fit)
    w, alpha = np.asarray(fit.get_samples()["s/w"]), counts + 0.05
    assert_mean(w, alpha / alpha.sum(1, keepdims=True))
    assert fit.predict(0)["counts"].shape[1:] == counts.shape
