"""Posterior draws that do not fit the model are an error, and never replaced without a word."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, init_to_value, log_likelihood
from numpyro.infer.util import initialize_model

import numpyro_lincon as lc
from tests.helpers import KEY, nuts, prior_draws


def path(size):
    return lc.Graph.from_edges([(i, i + 1) for i in range(size - 1)], size)


TERMS = {
    "horseshoe": lambda size, total: lc.horseshoe("beta", lc.sum_to(total, size)),
    "centered": lambda size, total: lc.lasso("beta", lc.sum_to(total, size), method="centered"),
    "ridge": lambda size, total: lc.ridge("beta", lc.sum_to(total, size)),
    "walk": lambda size, _: lc.random_walk("beta", size),
    "bym2": lambda size, _: lc.bym2("beta", path(size)),
}
USES = {
    "Predictive": lambda model, draws: Predictive(model, draws)(KEY),
    "log_likelihood": log_likelihood,
}


def model_of(term, size=3, total=1.0):
    def model():
        numpyro.sample("y", dist.Normal(TERMS[term](size, total).sum(), 1.0), obs=0.0)

    return model


@pytest.fixture(scope="module", params=TERMS)
def fitted(request):
    draws = prior_draws(model_of(request.param), 6)
    return request.param, {name: x for name, x in draws.items() if name != "y"}


@pytest.mark.parametrize("use", USES)
def test_another_size_or_a_chain_axis(fitted, use):
    term, draws = fitted
    with pytest.raises(ValueError, match="but the model's site has shape"):
        USES[use](model_of(term, size=4), draws)
    by_chain = {name: x.reshape(2, 3, *x.shape[1:]) for name, x in draws.items()}
    with pytest.raises(ValueError, match="chain axis"):
        USES[use](model_of(term), by_chain)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("term", ["horseshoe", "centered"])
def test_another_total(term, use):
    draws = prior_draws(model_of(term), 6)
    del draws["y"]
    with pytest.raises(ValueError, match="do not satisfy the model's constraint"):
        USES[use](model_of(term, total=jnp.array(7.0)), draws)


def test_a_total_that_is_traced_gives_nan():
    draws = {"beta": np.array([[1.0, 0.0, 0.0]] * 2, "f")}
    predict = jax.jit(lambda total: Predictive(model_of("ridge", 3, total), draws)(KEY)["beta"])
    np.testing.assert_array_equal(predict(1.0), draws["beta"])
    assert np.isnan(predict(7.0)).all()


def test_the_coefficients_alone_are_enough(fitted):
    term, draws = fitted
    found = Predictive(model_of(term), {"beta": draws["beta"]}, return_sites=["beta"])(KEY)
    np.testing.assert_array_equal(found["beta"], draws["beta"])


def test_draws_stored_in_float32_serve_in_float64(x64):
    beta = np.float64(np.float32([[0.1, 0.2, 0.7]] * 2))
    np.testing.assert_array_equal(Predictive(model_of("ridge"), {"beta": beta})(KEY)["beta"], beta)


def test_a_longer_scan_keeps_the_fitted_steps():
    def model(length):
        def step(carry, _):
            with numpyro.plate("copies", 2):
                return carry, lc.ridge("beta", lc.sum_to_zero(3))

        scan(step, None, None, length=length)

    beta = prior_draws(partial(model, 2), 4)["beta"]
    longer = Predictive(model, {"beta": beta})(KEY, 3)["beta"]
    np.testing.assert_array_equal(longer[:, :2], beta)
    assert longer[:, 2].std(0).min() > 0


def test_bym2_starts_where_it_is_told():
    effect = np.array([0.5, -0.2, 0.1], "f")
    strategy = init_to_value(values={"beta": effect})
    start = initialize_model(KEY, model_of("bym2"), init_strategy=strategy)
    np.testing.assert_allclose(start.postprocess_fn(start.param_info.z)["beta"], effect, atol=1e-5)


def test_mcmc_follows_a_latent_total_through_masks_and_events():
    def model():
        total = numpyro.sample("total", dist.Normal(0, 1))
        each = lc.ConstrainedNormal(lc.sum_to(total, 3)).expand([2]).mask(np.ones(2, bool))
        numpyro.sample("beta", each.expand([2, 2]).to_event(1).to_event(1))

    draws = nuts(model, num_warmup=20, num_samples=20)
    np.testing.assert_allclose(draws["beta"].sum(-1)[:, 1, 0], draws["total"], atol=1e-5)
    assert draws["total"].std() > 0
