"""Pickle a fitted guide and an adapted model. Run it with commit 07ec1c6 on the path.

python -c "import make_guides_07ec1c6 as maker; maker.write()"
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.util import log_density

import numpyro_lincon as lc

PATH = Path(__file__).with_name("guides_07ec1c6.pkl")
X = np.sin(np.arange(48.0) ** 2).reshape(12, 4)
Y = X @ np.array([2.0, -2.0, 0.0, 0.0]) + np.cos(np.arange(12.0))


def model(y):
    """It has a latent of each kind that the guide tells apart."""
    mean = numpyro.sample("intercept", dist.Normal(0, 5)) + numpyro.sample("flat", dist.Cauchy())
    mean += X @ lc.horseshoe("beta", lc.sum_to_zero(4))
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal())), obs=y)


def draws(guide, params):
    return jax.device_get(guide.sample_posterior(jax.random.key(1), params, Y, sample_shape=(3,)))


def density(adapted):
    scales = {"sigma": 0.8, "beta_tau": 0.5, "beta_lambda": np.arange(1.0, 5)}
    point = {"intercept": 0.3, "flat": -0.2, "beta_adapted": np.array([0.5, -1.0, 0.2]), **scales}
    return float(jax.jit(lambda: log_density(adapted, (Y,), {}, point)[0])())


def write():
    key, guide = jax.random.key(0), lc.AutoShrinkage(model)
    svi = SVI(model, guide, optax.adam(0.02), Trace_ELBO())
    params = jax.device_get(svi.run(key, 500, Y, progress_bar=False).params)
    adapted = jax.device_get(lc.adapt(key, model, Y, curvature="dense"))
    stored = {"guide": guide, "params": params, "draws": draws(guide, params)}
    PATH.write_bytes(pickle.dumps(stored | {"adapted": adapted, "density": density(adapted)}))
