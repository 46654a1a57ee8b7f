"""Models with less usual operations are fitted rightly, with no need for plain coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import deterministic, sample

import numpyro_lincon as lc

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, TRUTH = RNG.normal(size=(30, 3)).astype(np.float32), np.array([1.0, -2.0, 0.5], np.float32)
CODES = np.arange(30) % 4


def ref_in_a_loop(b):
    total = jax.new_ref(jnp.zeros(30))
    lax.fori_loop(
        0, 3, lambda j, _: jax.ref.addupdate(total, ..., jnp.asarray(X)[:, j] * b[j]), None
    )
    return total[...]


def null_space(b):
    return (jnp.linalg.svd(jnp.ones((1, 4)))[2][1:].T @ b)[CODES]


def complete_qr(b):
    return (jnp.linalg.qr(jnp.ones((4, 2)), "complete")[0][:, 1:] @ b)[CODES]


MEANS = {
    "a ref in a loop": ref_in_a_loop,
    "a ref under jit": jax.jit(ref_in_a_loop),
    "a null space": null_space,
    "a basis under jit": jax.jit(complete_qr),
    "bins at their edges": lambda b: b[(jnp.arange(30) * 0.7 / 0.7).astype(int) % 3],
    "a wrapped product": lambda b: jnp.einsum("ij,ij,j->i", *[(50 * X).astype("i1")] * 2, b) / 50,
    "data on a device": lambda b: jnp.matmul(*jax.device_put((X, b), jax.devices()[0])),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_mean_is_recovered_in_fitted_coordinates(name):
    y = np.asarray(jax.jit(MEANS[name])(TRUTH))

    def model():
        mean = deterministic("mean", MEANS[name](sample("b", dist.Normal(0, 10).expand([3]))))
        sample("y", dist.Normal(mean, 0.05), obs=y)

    fit = lc.fit(0, model, num_chains=2, progress_bar=False)
    assert "coordinates" not in str(fit)
    # The posterior sd of the mean is about 0.02, and the draws are independent.
    np.testing.assert_allclose(fit.get_samples()["mean"].mean(0), y, atol=0.01)


def test_an_sd_that_is_the_root_of_a_square_leaves_the_sign_free():
    def model():
        root, level = sample("root", dist.Normal()), sample("level", dist.Normal(0, 3).expand([3]))
        sample("y", dist.Normal(level, jnp.sqrt(X[0] ** 2 * root * root)), obs=TRUTH)

    draws = lc.fit(0, model, progress_bar=False).get_samples()["root"]
    assert abs((draws < 0).mean() - 0.5) < 0.08
