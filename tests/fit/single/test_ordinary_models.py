"""Models as NumPyro's users write them, against draws of the prior weighted by the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam

import numpyro_lincon as lc
from tests.fit.single.test_fit import run
from tests.helpers import KEY, standard_error, trace

pytestmark = pytest.mark.slow

X, Y = np.array([-1.0, 0.2, 0.5, 1.5]), np.array([-0.7, 0.4, 1.9, 1.1])
GROUP = np.array([0, 1, 1, 2])


def observe(mean, sd=1.0):
    sample("y", dist.Normal(mean, sd), obs=Y)


def correlated_by_hand():
    root = sample("root", dist.LKJCholesky(2, 2.0))
    sd = sample("sd", dist.HalfNormal(1).expand([2]))
    effects = (sd[:, None] * root) @ sample("z", dist.Normal().expand([2, 3]))
    observe(sample("a", dist.Normal()) + effects[0, GROUP] + effects[1, GROUP] * X)


def multivariate_and_simplex():
    beta = sample("beta", dist.MultivariateNormal(np.zeros(2), np.eye(2) + 0.5))
    steps = jnp.cumsum(sample("steps", dist.Dirichlet(np.full(3, 2.0))))
    observe(beta[0] + beta[1] * X + sample("size", dist.Normal()) * steps[GROUP])


def product_of_normals():
    with plate("groups", 3):
        loading = sample("loading", dist.Normal(1, 0.5))
    observe(loading[GROUP] * sample("score", dist.Normal(1, 0.5)))


def log_scale_and_reparam():
    mu, log_sd = sample("mu", dist.Normal()), sample("log_sd", dist.Normal(-1, 0.5))
    with handlers.reparam(config={"theta": LocScaleReparam(0)}), plate("groups", 3):
        theta = sample("theta", dist.Normal(mu, jnp.exp(log_sd)))
    observe(theta[GROUP], jnp.exp(0.3 * X * sample("spread", dist.Normal())))


def autoregression():
    rho = sample("rho", dist.Uniform(-1, 1))

    def step(last, y):
        state = sample("state", dist.Normal(rho * last, 1))
        sample("y", dist.Normal(state, 1), obs=y)
        return state, None

    scan(step, sample("first", dist.Normal()), Y)


def chain_of_normals():
    level = 0.0
    for i, y in enumerate(Y):
        level = sample(f"level{i}", dist.Normal(jnp.sin(level) if i == 2 else level, 1))
        sample(f"y{i}", dist.Normal(level, 1), obs=y)


def ordinal():
    free = dist.Normal(0, 0.5).expand([2]).to_event(1)
    cuts = sample("cuts", dist.TransformedDistribution(free, dist.transforms.OrderedTransform()))
    sample("y", dist.OrderedLogistic(X * sample("b", dist.Normal()), cuts), obs=GROUP)


def mixture_and_factor():
    loc = sample("loc", dist.Normal(np.array([-1.0, 1.0]), 0.5))
    share = sample("share", dist.Beta(3, 3))
    weights = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(weights, dist.Normal(loc, 1)), obs=Y)
    factor("tilt", -0.2 * loc[0] ** 2)


def bound_follows_a_normal():
    low = sample("low", dist.Normal())
    observe(sample("above", dist.Uniform(low, low + 2)) + sample("b", dist.Normal()) * X)


def branch():
    a, b = sample("a", dist.Normal()), sample("b", dist.Normal())
    observe(cond(a > 0, lambda _: a * X + b, lambda _: 0.5 * a * X + b, None))


def measurement_error():
    truth = sample("truth", dist.Normal(sample("centre", dist.Normal()), 1).expand([4]))
    sample("x", dist.Normal(truth, 1), obs=X)
    observe(sample("a", dist.Normal()) + sample("b", dist.Normal(0, 0.5)) * truth)


def observed_value_is_latent():
    a, b = sample("a", dist.Normal()), sample("b", dist.Normal(1, 1))
    sample("soft", dist.Normal(0, 0.7), obs=a + b)
    sample("unused", dist.Normal(a, 2))
    deterministic("ratio", jnp.tanh(a * b))
    observe(a + b * X, sample("sigma", dist.Gamma(4, 4)))


def signed_gain():
    gain = sample("gain", dist.Uniform(-1, 2))
    beta = lc.regularized_horseshoe("beta", lc.sum_to_zero(3))
    observe(gain * beta[GROUP] + deterministic("shift", gain * sample("z", dist.Normal())))


def process():
    kernel = jnp.exp(-((X[:, None] - X) ** 2) / sample("length", dist.Gamma(4, 4))) + np.eye(4)
    sample("y", dist.MultivariateNormal(sample("a", dist.Normal()) + 0 * X, kernel), obs=Y)


MODELS = [correlated_by_hand, multivariate_and_simplex, product_of_normals, log_scale_and_reparam]
MODELS += [autoregression, chain_of_normals, ordinal, mixture_and_factor, bound_follows_a_normal]
MODELS += [branch, measurement_error, observed_value_is_latent, signed_gain, process]


@pytest.mark.parametrize("model", MODELS)
def test_the_posterior_is_the_weighted_prior(model):
    fit = run(model)
    found = {name: x for name, x in fit.get_samples().items() if not name.startswith("beta_")}

    def draw(key):
        sites = trace(model, seed=key)
        seen = (site for site in sites.values() if site.get("is_observed"))
        log_weight = sum(site["fn"].log_prob(site["value"]).sum() for site in seen)
        return log_weight, {name: sites[name]["value"] for name in found}

    log_weights, prior = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 100_000)))
    weights = np.exp(log_weights.astype(float) - log_weights.max())
    weights /= weights.sum()
    assert fit.converged
    for name, draws in found.items():
        for statistic in (np.tanh, np.cos):
            own, other = (
                statistic(x.reshape(len(x), -1), dtype=float) for x in (draws, prior[name])
            )
            expected = weights @ other
            error = np.hypot(standard_error(own), (weights**2 @ (other - expected) ** 2) ** 0.5)
            np.testing.assert_array_less(abs(own.mean(0) - expected), 4.5 * error + 1e-5, name)
