"""A user's own family."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform
from scipy import special, stats

import numpyro_lincon as lc
from numpyro_lincon._regression import specification_of
from tests.helpers import trace

RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
DATA = {"x": X, "y": 1e4 * np.exp(X + RNG.normal(size=40)), "k": RNG.poisson(30, 40), "c": X > 1}
WIDTH = {"b": dist.TruncatedNormal(1.0, 2.0, low=0.0)}


def log_logistic(mu, b):
    return dist.TransformedDistribution(dist.Logistic(mu, b), ExpTransform())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "law", "link", "location"),
    [
        ("y", lambda mu, b: dist.Cauchy(mu, b), "identity", DATA["y"].mean()),
        ("y", lambda mu, b: dist.TruncatedNormal(mu, b, low=0), "identity", DATA["y"].mean()),
        ("y", log_logistic, "identity", np.log(DATA["y"].mean())),
        ("k", lambda mu, b: dist.NegativeBinomial2(mu, b), "log", np.log(DATA["k"].mean())),
        ("k", lambda mu, b: dist.Poisson(jnp.exp(mu)), "identity", np.log(DATA["k"].mean())),
        ("c", lambda mu, b: dist.BernoulliLogits(mu), "identity", special.logit(DATA["c"].mean())),
    ],
    ids=["real", "truncated", "of logs", "counts", "log inside", "logit inside"],
)
def test_default_priors_are_on_the_scale_of_mu(response, law, link, location):
    model = lc.Regression(f"{response} ~ 0 + 1", DATA, family=lc.Family(law, link, WIDTH))
    assert specification_of(model).predictor.context.scale.location == pytest.approx(location)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "inverse"),
    [
        (dist.HalfNormal(1.0), np.exp),
        (dist.Normal(0.0, 1.0), lambda x: x),
        (dist.Uniform(1.0, 3.0), lambda x: 1 + 2 * special.expit(x)),
        (dist.Pareto(2.0, 3.0), lambda x: 2 + np.exp(x)),
        (dist.TruncatedNormal(high=-1.0), lambda x: -1 - np.exp(-x)),
    ],
    ids=["positive", "real", "interval", "above", "below"],
)
def test_a_parameter_takes_its_link_from_its_prior(prior, inverse):
    family = lc.Family(lambda mu, a: dist.Normal(mu, 1 + a**2), parameters={"a": prior})
    sites = trace(lc.Regression(["k ~ 1", "a ~ x"], DATA, family=family))
    linear = float(sites["a_intercept"]["value"]) + float(sites["a_x"]["value"]) * X
    np.testing.assert_allclose(sites["k"]["fn"].scale, 1 + inverse(linear) ** 2, rtol=1e-4)


@pytest.mark.slow
def test_a_censored_law_is_stored_and_says_that_it_has_no_mean():
    model = lc.Regression("y | cens(c) ~ x", DATA, family=lc.Family(log_logistic, parameters=WIDTH))
    sites = trace(pickle.loads(pickle.dumps(model)))
    intercept, slope, b = (float(sites[name]["value"]) for name in ("intercept", "x", "b"))
    law, z = stats.logistic(intercept + slope * X, b), np.log(DATA["y"])
    expected = np.where(DATA["c"], law.logsf(z), law.logpdf(z) - z)
    np.testing.assert_allclose(sites["y"]["fn"].log_prob(DATA["y"]), expected, 1e-4, 1e-4)
    with pytest.warns(UserWarning, match="has no `mean`"):
        assert np.isnan(trace(model, y=None)["y_mean"]["value"]).all()


@pytest.mark.parametrize(
    ("response", "arguments", "error", "message"),
    [
        ("y", (dist.Normal(),), TypeError, "must be a function"),
        ("y", (dist.Normal, "inverse"), ValueError, "`link` must be one of"),
        ("y", (log_logistic, "log", {"b": 1.0}), TypeError, "one continuous number"),
        ("y", (log_logistic, "log", {"a": WIDTH["b"]}), TypeError, r"law\(mu, a=...\)"),
        ("y", (lambda mu: mu,), TypeError, "NumPyro distribution"),
        ("y", (lambda mu: dist.Normal(mu, np.ones(40)),), TypeError, "no data of its own"),
        ("x", (log_logistic, "identity", WIDTH), ValueError, f"in {(X < 0).sum()} rows"),
        ("y", (dist.Poisson, "log"), ValueError, "in 40 rows"),
        ("k | cens(c)", (dist.Poisson, "log"), ValueError, "a density and a cdf"),
        ("y | cens(c)", (lambda mu: dist.Kumaraswamy(mu, 2.0), "log"), ValueError, "a cdf"),
    ],
)
def test_a_fault_is_named(response, arguments, error, message):
    with pytest.raises(error, match=message):
        lc.Regression(f"{response} ~ 1", DATA, family=lc.Family(*arguments))


@pytest.mark.slow
def test_a_law_may_hold_arrays_although_it_is_traced_in_both_precisions():
    shares, widths = np.array([0.9, 0.1]), np.array([1.0, 5.0])

    def contaminated(mu):
        parts = dist.Normal(mu[..., None], jnp.full_like(mu, 5.0)[..., None] * widths)
        return dist.MixtureSameFamily(dist.Categorical(probs=shares), parts)

    for _ in range(2):
        model = lc.Regression("k | cens(c) ~ x", DATA, family=lc.Family(contaminated))
        fit = lc.fit(0, model, progress_bar=False)
        means = fit.predict(0)["k_mean"].mean(1)
        np.testing.assert_allclose(np.ravel(fit.average(DATA).draws), means, rtol=1e-4)


@pytest.mark.slow
def test_a_fit_has_true_means_and_keeps_its_draws_if_its_law_does_not_pickle():
    family = lc.Family(lambda mu, b: dist.LogNormal(mu, b), parameters=WIDTH)
    fit = lc.fit(0, lc.Regression("y ~ x", DATA, family=family), progress_bar=False)
    intercept, slope, b = (np.ravel(fit.samples[name]) for name in ("intercept", "x", "b"))
    expected = np.exp(intercept + b**2 / 2) * np.exp(np.outer(X, slope)).mean(0)
    np.testing.assert_allclose(np.ravel(fit.average(DATA).draws), expected, rtol=1e-4)
    stored = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(stored.samples["x"], fit.samples["x"])
