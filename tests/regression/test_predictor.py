"""`lc.Predictor` in models of one's own."""

import pickle
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.fit.results.made_up import fit_of
from tests.helpers import assert_mean, assert_moments, prior_draws
from tests.regression.frames import frame, predictor_of

DATA = frame(40)


def recorded(predictor):
    return lambda *data: numpyro.deterministic("eta", predictor(*data))


def values_of(model, *args):
    return {name: x[0] for name, x in prior_draws(partial(model, *args), 1).items()}


def test_it_returns_the_sum_of_its_labelled_sites_on_fitted_and_other_rows():
    predictor = lc.Predictor("~ x*a + (x | g) + offset(k)", DATA)
    other = DATA.iloc[::-7].assign(x=-2.0)
    held = {"x": 0.25, "a": np.array([1.0, 0, -1])}
    for model in (recorded(predictor), handlers.do(recorded(predictor), held)):
        for rows, args in ((DATA, ()), (other, (other,))):
            sites = values_of(model, *args) | (held if isinstance(model, handlers.do) else {})
            expected = (predictor_of(sites, pd.concat([rows, DATA])))[: len(rows)] + rows.k
            np.testing.assert_allclose(sites["eta"], expected, atol=1e-3)


def test_the_default_priors_follow_its_scale():
    draws = prior_draws(lc.Predictor("~ x + (1 | g)", DATA, scale=40), 2000)
    assert_moments(draws["x"] * DATA.x.std(ddof=0), 0, 100**2)
    assert_moments(draws["intercept"] + draws["x"] * DATA.x.mean(), 0, 100**2)
    assert_mean(draws["1|g_tau"], 40)


@pytest.mark.slow
def test_two_under_scopes_keep_their_labels_and_predict_new_groups_apart():
    predictor = lc.Predictor("~ 0 + (1 | g)", DATA, priors={"1|g_tau": dist.LogNormal(0, 1e-3)})

    def model(data=None):
        for name in ("left", "right"):
            with handlers.scope(prefix=name):
                numpyro.deterministic("eta", predictor(data))

    fit = fit_of(model, prior_draws(model, 1000))
    assert "right/1|g[A]" in str(fit.summary("right/1|g"))
    found = fit.predict(0, pd.DataFrame({"g": ["B", "new", "new", None]}))
    np.testing.assert_allclose(found["left/eta"][:, 0], found["left/1|g"][:, 1], atol=1e-5)
    new = np.hstack([found["left/eta"][:, 1:], found["right/eta"][:, 1:]])
    expected = np.kron(np.eye(2), [[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(np.cov(new.T), expected, atol=0.17)


@pytest.mark.parametrize("formula", ["~ 1", "~ ns(x, df=2) + a"])
def test_a_pickle_keeps_its_meaning_under_later_defaults(formula, monkeypatch):
    predictor = lc.Predictor(formula, DATA, scale=3)
    stored = pickle.dumps(predictor)
    monkeypatch.setattr("numpyro_lincon._regression.own_predictor.WIDTH_ON_LINK", 1.0)
    opened = pickle.loads(stored)
    assert str(opened) == str(predictor) != str(lc.Predictor(formula, DATA, scale=3))
    assert "scale 3; 40 rows" in opened._repr_html_()
    np.testing.assert_array_equal(handlers.seed(opened, 0)(), handlers.seed(predictor, 0)())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "nothing before"),
        (["~ x"], {}, "must be text"),
        ("~ gap", {}, "'gap' in 1 row.*responses alike"),
        ("~ x", {"scale": 0}, "`scale` is 0"),
        ("~ x", {"scale": [1, 2]}, "one number"),
        ("~ x", {"priors": {"sigma": dist.HalfNormal(1)}}, "no term"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lc.Predictor(formula, DATA.assign(gap=DATA.x.where(DATA.index > 0)), **options)


@pytest.mark.filterwarnings("ignore:.*use numpyro.prng_key")
def test_a_plate_around_it_and_a_fit_to_new_groups_are_refused():
    predictor = lc.Predictor("~ (1 | g)", DATA)
    with pytest.raises(ValueError, match="inside a plate"), numpyro.plate("rows", 40):
        handlers.seed(predictor, 0)()

    def model(data):
        numpyro.sample("y", dist.Normal(predictor(data)), obs=DATA.y.to_numpy())

    with pytest.raises(ValueError, match="on all the rows"):
        lc.fit(0, model, DATA.assign(g="new"), progress_bar=False)


@pytest.mark.slow
def test_a_demand_system_agrees_with_least_squares():
    """With the same columns in each equation, least squares is the posterior mean."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["p1", "p2", "income"])
    data["region"] = rng.choice([*"NSEW"], 200)
    relative = np.c_[np.ones(200), data.p1 - data.p2, data.income, pd.get_dummies(data.region)]
    noise = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 200) / 50
    shares = relative @ rng.normal(0, 0.05, (7, 2)) + noise
    demand = lc.Predictor("~ p1 + p2 + income + region", data, constraints="p1 + p2 = 0", scale=0.3)

    def model(data, shares=None):
        means = [handlers.scope(demand, good)(data) for good in ("food", "rent")]
        sds = numpyro.sample("sds", dist.Exponential(10).expand([2]).to_event(1))
        root = sds[:, None] * numpyro.sample("root", dist.LKJCholesky(2))
        law = dist.MultivariateNormal(jnp.stack(means, -1), scale_tril=root)
        numpyro.sample("shares", law, obs=shares)

    fit = lc.fit(0, model, data, shares, progress_bar=False)
    assert fit.converged
    exact, draws = np.linalg.lstsq(relative, shares)[0], fit.get_samples()
    assert_mean(np.c_[draws["food/p1"], draws["rent/p1"]], exact[1])
    assert_mean(fit.predict(0, data.head(3))["shares"], relative[:3] @ exact)
    assert "rent/region[N]" in str(fit)
