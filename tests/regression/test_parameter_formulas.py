"""A formula for one of a family's parameters, against SciPy and against the sites' own values."""

import pickle
import re

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._priors.handlers import total_density_only
from tests.fit.results.made_up import fit_of
from tests.helpers import KEY, assert_moments, prior_draws, shapes, trace
from tests.regression.frames import frame, latents
from tests.regression.test_density import run

DATA = frame(90)
A, B = (pd.factorize(DATA[name], sort=True)[0] for name in "ab")

LAWS = {
    "gaussian y sigma": lambda eta, own, _: stats.norm.logpdf(DATA.y, eta, own),
    "student_t y df": lambda eta, own, sites: stats.t.logpdf(DATA.y, own, eta, sites["sigma"]),
    "negative_binomial k concentration": lambda eta, own, _: stats.nbinom.logpmf(
        DATA.k, own, own / (own + np.exp(eta))
    ),
}


@pytest.mark.parametrize("case", LAWS)
def test_the_likelihood_is_scipys_by_row_and_in_total(case, dtype):
    family, response, name = case.split()
    formulas = [f"{response} ~ b + offset(w / 9)", f"{name} ~ x + (1 | a) + offset(n % 2 / 4)"]
    model = lc.Regression(formulas, DATA, family=family, weights="w")

    @jax.jit
    def evaluate(values):
        merged = run(total_density_only(model), values)[1]
        return run(model, values)[:2], sum(x.sum() for x in merged.values())

    gaps, tolerance = [], 1e-6 if dtype is np.float64 else 3e-4
    for seed in range(2):
        (sites, by_row), total = jax.device_get(evaluate(latents(model, seed)))
        eta = sites["intercept"] + sites["b"][B] + DATA.w / 9
        own = sites[f"{name}_intercept"] + sites[f"{name}_x"] * DATA.x + sites[f"{name}_1|a"][A]
        expected = DATA.w * LAWS[case](eta, np.exp(own + DATA.n % 2 / 4), sites)
        np.testing.assert_allclose(by_row[response], expected, rtol=tolerance, atol=tolerance)
        gaps.append(total - expected.sum())
    np.testing.assert_allclose(*gaps, atol=tolerance * abs(expected.sum()))
    assert name not in sites


def test_priors_and_constraints_go_by_the_prefixed_names():
    model = lc.Regression(
        ["y ~ x + sigma_n", "sigma ~ x + k + w + a*b + (x | c)"],
        DATA.assign(sigma_n=DATA.n),
        priors={
            "sigma_b:a": lc.horseshoe,
            "sigma_n": dist.Normal(7, 1e-3),
            "sigma_c_corr": dist.LKJ(2, 3.0),
        },
        constraints=["sigma_x + sigma_k = 1", "sigma_w <= 0", "x >= 0"],
    )
    draws = prior_draws(lambda: model(y=DATA.y), 20)
    np.testing.assert_allclose(draws["sigma_x"] + draws["sigma_k"], 1, atol=1e-5)
    assert draws["sigma_w"].max() <= 0 <= draws["x"].min()
    np.testing.assert_allclose(draws["sigma_n"], 7, atol=0.01)
    lines = {line.split()[0]: line for line in str(model).splitlines() if line}
    assert "horseshoe" in lines["sigma_a:b"]
    assert "Normal(0, sigma_x|c_tau)" in lines["sigma_x|c"]
    assert "LKJ(3)" in lines["sigma_c_corr"]
    assert "the log link for sigma" in lines["gaussian"]
    assert lines.keys() - {"y", "sigma", "gaussian", "term"} <= draws.keys()
    assert str(pickle.loads(pickle.dumps(model))) == str(model)


def test_the_default_priors_follow_the_units():
    data = DATA.assign(y=1e4 * DATA.y, x=DATA.x / 100)
    draws = prior_draws(lc.Regression(["y ~ 1", "sigma ~ x"], data), 2000)
    assert_moments(draws["sigma_x"] * data.x.std(ddof=0), 0, 2.5**2)
    at_the_mean = draws["sigma_intercept"] + draws["sigma_x"] * data.x.mean()
    assert_moments(at_the_mean, np.log(data.y.std(ddof=0)), 2.5**2)


def test_a_prior_that_leans_on_sigma_takes_its_geometric_mean_as_handlers_leave_it():
    model = lc.Regression(["y ~ a", "sigma ~ x"], DATA, priors={"a": lc.r2d2}, weights="w")
    plain = lc.Regression("y ~ a", DATA, priors={"a": lc.r2d2}, weights="w")
    held = {"sigma_intercept": 0.3, "sigma_x": -0.2}
    sites = trace(handlers.condition(model, held))
    shared = {n: x["value"] for n, x in sites.items() if n.startswith("a_")}
    noise = np.exp(0.3 - 0.2 * np.average(DATA.x, weights=DATA.w))
    expected = trace(handlers.substitute(plain, shared | {"sigma": noise}))["a"]["value"]
    np.testing.assert_allclose(sites["a"]["value"], expected, rtol=1e-4)
    np.testing.assert_allclose(
        sites["y"]["fn"].variance ** 0.5, np.exp(0.3 - 0.2 * DATA.x), rtol=1e-4
    )


def test_a_row_that_any_formula_lacks_is_dropped_from_all():
    data = DATA.assign(k=DATA.k.where(DATA.index > 2), x=DATA.x.where(DATA.index < 88))
    with pytest.raises(ValueError, match="'k' in 3 rows"):
        lc.Regression(["y ~ x", "sigma ~ k"], data)
    assert shapes(lc.Regression(["y ~ x", "sigma ~ k"], data, missing="drop"))["y"] == (85,)


def test_a_new_group_gets_one_independent_effect_in_each_formula():
    model = lc.Regression(["y ~ (1 | a)", "sigma ~ (1 | a)"], DATA)
    held = {"intercept": 0.0, "sigma_intercept": 0.0, "1|a_tau": 1.0, "sigma_1|a_tau": 0.5}

    def draw(key):
        law = trace(handlers.condition(model, held), {"a": ["new", "new", None]}, seed=key)["y"][
            "fn"
        ]
        return law.mean, jax.numpy.log(law.variance) / 2

    mean, log_sd = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 2000)))
    both = np.hstack([mean, 2 * log_sd])
    expected = np.kron(np.eye(2), [[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(np.cov(both.T), expected, atol=0.12)


def test_answers_read_the_columns_of_all_formulas():
    model = lc.Regression(["y ~ x", "sigma ~ b + (1 | a)"], DATA)
    draws = prior_draws(model, 8)
    fit = fit_of(model, {name: x for name, x in draws.items() if name != "y"})
    found = fit.average({"x": [1.0, 3.0], "b": DATA.b[:2], "a": [None, None]}).draws
    np.testing.assert_allclose(found.ravel(), draws["intercept"] + 2 * draws["x"], rtol=1e-3)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["y ~ x", "sigm ~ x"], {}, "no parameter.*Did you mean 'sigma'"),
        (["k ~ x", "sigma ~ x"], {"family": "poisson"}, "has none beside its mean"),
        (["y ~ x", "sigma ~ x", "sigma ~ a"], {}, "two for 'sigma'"),
        (["y ~ x", "sigma ~ y"], {}, "is the response"),
        (["y ~ x", 3], {}, "list of texts"),
        ([], {}, "must be text"),
        (["y ~ x", "sigma ~ x"], {"priors": {"sigma": dist.HalfNormal(1)}}, "has a formula"),
        (["y ~ x", "sigma ~ x"], {"priors": {"sigma_z": dist.Normal()}}, "mean 'sigma_x'"),
        (["y ~ x", "sigma ~ x"], {"constraints": "x = sigma_x"}, "two formulas"),
        (["y ~ sigma_x", "sigma ~ x"], {}, "both be the site 'sigma_x'"),
        (
            ["y ~ x", "sigma ~ x"],
            {"priors": {"sigma_x": lc.ridge}},
            "formula for sigma.*one number",
        ),
    ],
)
def test_a_bad_list_of_formulas_is_refused(formulas, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lc.Regression(formulas, DATA.assign(sigma_x=DATA.k), **options)


def test_a_handler_on_the_parameter_itself_is_refused_and_a_warning_names_its_formula():
    with pytest.warns(UserWarning, match="formula for sigma.*collinear"):
        model = lc.Regression(["y ~ x", "sigma ~ x + I(2 * x)"], DATA)
    with pytest.raises(ValueError, match="has a formula and so is no site"):
        trace(handlers.do(model, {"sigma": 1.0}))


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "hurdle_poisson"])
def test_only_a_default_prior_that_would_overrule_the_data_is_widened(family):
    rng = np.random.default_rng(0)
    x, z = rng.lognormal(0, 2.5, 800), rng.normal(size=800)
    k = (rng.poisson(np.exp(1 + z / 2)) + ("hurdle" in family)) * (rng.logistic(size=800) > 1 - x)
    model = lc.Regression(["k ~ z + x", "zero ~ z + x"], {"k": k, "x": x, "z": z}, family=family)
    widened = {line.split()[0]: line for line in str(model).splitlines() if "widened" in line}
    assert "zero_x" in widened
    assert widened.keys() <= {"zero_x", "zero_intercept"}
    assert float(re.search(r"Normal\(0, ([\d.]+)\)", widened["zero_x"])[1]) > 1 > 10 * 2.5 / x.std()


@pytest.mark.parametrize("seed", range(4))
def test_counts_without_extra_zeros_widen_no_slope(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, 200))
    data = {"k": rng.poisson(np.exp(0.7 + 0.4 * x)), "x": x, "z": z}
    model = lc.Regression(["k ~ x", "zero ~ x + z"], data, family="zero_inflated_poisson")
    widened = {line.split()[0] for line in str(model).splitlines() if "widened" in line}
    assert widened <= {"zero_intercept"}


@pytest.mark.slow
def test_nuts_svi_and_a_batch_find_the_sd_of_each_level():
    """With a mean and an sd for each level, the sample sds are the estimates."""
    rng, level = np.random.default_rng(0), np.arange(600) % 2
    data = pd.DataFrame({"a": level, "y": 1e3 + rng.normal(size=600) * np.where(level, 30, 0.1)})
    model = lc.Regression(["y ~ C(a)", "sigma ~ 0 + C(a)"], data)
    exact = np.log(data.groupby("a").y.std()).to_numpy()
    for method in ("nuts", "svi"):
        fit = lc.fit(0, model, method=method, progress_bar=False)
        assert fit.converged
        assert "plain coordinates" not in str(fit)
        draws = fit.get_samples()["sigma_a"]
        np.testing.assert_allclose(draws.mean(0), exact, atol=0.02)
        np.testing.assert_allclose(draws.std(0), 600**-0.5, rtol=0.2)
    y = np.stack([data.y, 1e3 + (data.y - 1e3) / 2])
    batch = lc.batch_mcmc(KEY, model, {"y": y}, num_warmup=300, num_samples=500, progress_bar=False)
    means = batch.samples["sigma_a"].reshape(2, -1, 2).mean(1)
    np.testing.assert_allclose(means, [exact, exact - np.log(2)], atol=0.02)
