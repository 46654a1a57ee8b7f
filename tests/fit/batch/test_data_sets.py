"""A formula's batch may vary any column, and each fit is then that of its own data set."""

import pickle
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._fit.batch import job
from numpyro_lincon._fit.batch.inputs import check_inputs
from tests.helpers import assert_moments

ROWS, FITS = 48, 3
QUICK = {"num_warmup": 200, "num_samples": 1000, "progress_bar": False}


def table(seed, rows=ROWS):
    rng, ends = np.random.default_rng(seed), [1.0, 3.0]
    trials = rng.integers(3, 9, rows)
    return pd.DataFrame(
        {
            "x": rng.permutation([*ends, *rng.uniform(*ends, rows - 2)]),
            "z": rng.normal(size=rows),
            "a": rng.permutation(np.resize(list("pqr"), rows)),
            "g": rng.permutation(np.arange(rows) % 6),
            "w": rng.integers(3, size=rows),
            "n": trials,
            "k": rng.binomial(trials, 0.4),
            "y": rng.normal(size=rows),
        }
    )


DATA, TABLES = table(0), [table(seed) for seed in range(1, 1 + FITS)]


def stacks(*names, tables=TABLES):
    return {name: np.stack([each[name].to_numpy() for each in tables]) for name in names}


def assert_densities(model, batched, tables, response, weights=None):
    """Each row's density in a batch is what the model gives when it reads that table itself."""
    point = handlers.trace(handlers.seed(model, 0)).get_trace()
    point = {n: x["value"] for n, x in point.items() if x["type"] == "sample"}
    label, _ = point.popitem()

    def total(row):
        return log_density(model, (), row, point)[0]

    found = jax.jit(jax.vmap(total))(check_inputs(model, batched, None)[0])
    for each, density in zip(tables, found, strict=True):
        y = np.asarray(response(each))
        whole, sites = log_density(model, (each,), {"y": y}, point)
        by_row = sites[label]["fn"].log_prob(y)
        extra = ((each[weights].to_numpy() - 1) * by_row).sum() if weights else 0
        np.testing.assert_allclose(density, whole + extra, 1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(x) * z + poly(x, 2):a + offset(log(x))",
        "y ~ ns(x, df=4) + (z | g)",
        ["y ~ x", "sigma ~ z + offset(log(x)) + (1 | g)"],
        pytest.param("y ~ z + a + s(x, k=6, by=a)", marks=pytest.mark.slow),
        pytest.param("y | se(x) ~ z", marks=pytest.mark.slow),
        pytest.param("y | cens(z > 1) ~ x", marks=pytest.mark.slow),
    ],
    ids=["transforms", "spline and groups", "a parameter's formula", "smooth", "se", "cens"],
)
def test_stacked_columns_replace_the_fitted_ones(formula):
    tables = [DATA.assign(x=each.x, z=each.z, y=each.y) for each in TABLES]
    batched = {"new_data": stacks("x", "z"), **stacks("y")}
    assert_densities(lc.Regression(formula, DATA), batched, tables, lambda each: each.y)


def test_whole_tables_vary_their_factors_weights_response_and_length():
    model = lc.Regression("log(n) ~ x * a + (1 | g)", DATA, weights="w")
    tables = [table(seed, 20) for seed in range(FITS)]
    assert_densities(model, {"new_data": tables}, tables, lambda each: np.log(each.n), "w")


def test_rows_that_the_fitted_data_would_merge_stay_apart():
    model = lc.Regression("y ~ x", DATA.assign(x=np.arange(ROWS) % 2 * 2 + 1), weights="w")
    tables = [DATA.assign(x=each.x) for each in TABLES]
    assert_densities(model, {"new_data": stacks("x")}, tables, lambda each: each.y, "w")


def test_trials_vary_beside_y():
    model = lc.Regression("cbind(k, n - k) ~ z", DATA, family="binomial")
    tables = [DATA.assign(n=each.n, k=each.k) for each in TABLES]
    batched = {"new_data": stacks("n"), "y": stacks("k")["k"]}
    assert_densities(model, batched, tables, lambda each: each.k)


def spoilt(name, value):
    found = stacks(name)
    found[name][1, 4] = value
    return {"new_data": found}


@pytest.mark.parametrize(
    ("batched", "message"),
    [
        (stacks("x"), r'only `y` and `new_data`.*\{"new_data": \{"x"'),
        ({"new_data": {"X": stacks("x")["x"]}}, "does not use. Did you mean 'x'"),
        ({"new_data": {"x": DATA.x}}, r"shape \(48,\), but needs \(fits, rows\)"),
        ({"new_data": {"x": [[1.0, 2.0], [1.0]]}}, r"needs \(fits, rows\)"),
        ({"new_data": DATA}, "Pass a list of tables"),
        ({"new_data": {"x": np.ones((3, 5))}}, "cannot take 'a', 'g' from the 48 rows"),
        ({"new_data": stacks("x"), "y": np.ones((2, ROWS))}, "3 data sets, and `y` holds 2"),
        ({"new_data": [DATA, DATA[:9]]}, "have 9, 48 rows"),
        ({"new_data": [DATA, DATA.drop(columns="x")]}, "data set 1 .* no column 'x'"),
        (spoilt("x", np.nan), "data set 1 .* missing values: 'x' in 1 row"),
        (spoilt("x", -1.0), r"data set 1 .*log\(x\)"),
        (spoilt("a", "s"), "data set 1 .* has not seen: 's'"),
        (spoilt("g", 17), r"data set 1 .*'1\|g' has groups that the model lacks"),
    ],
)
def test_what_cannot_be_read_is_refused_before_any_fit(batched, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lc.batch_mcmc(0, lc.Regression("y ~ log(x) + a + (1 | g)", DATA), batched, **QUICK)


@pytest.mark.parametrize("change", [lambda z: z + 30, lambda z: z / 100, lambda z: z * 100])
def test_columns_far_from_those_that_set_the_priors_are_named(change, monkeypatch):
    def stop(*_):
        raise InterruptedError

    def start(**options):
        with pytest.raises(InterruptedError):
            lc.batch_mcmc(0, lc.Regression("y ~ x + z", DATA, **options), batched, **QUICK)

    monkeypatch.setattr(job, "run_batch", stop)
    batched = {"new_data": stacks("x", "z")}
    with warnings.catch_warnings(action="error"):
        start()
        batched["new_data"]["z"][2] = change(batched["new_data"]["z"][2])
        start(priors={"z": dist.Normal(0, 100)})
    with pytest.warns(UserWarning, match="1 of 3 data sets have 'z' far .* data sets 2") as caught:
        start()
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_each_fit_has_the_posterior_of_its_own_rows_and_a_checkpoint_knows_them(tmp_path):
    """With a known noise and wide priors, a slope is normal about its least squares estimate."""
    wide = dict.fromkeys(["intercept", "x"], dist.Normal(0, 1e3))
    model = handlers.condition(lc.Regression("y ~ x", DATA, priors=wide), {"sigma": 0.5})
    batched = {"new_data": stacks("x"), **stacks("y")}
    for _ in range(2):
        result = lc.batch_mcmc(0, model, batched, checkpoint=tmp_path, **QUICK)
        assert result.ok.all()
        for each, draws in zip(TABLES, result.samples["x"][:, 0], strict=True):
            slope = stats.linregress(each.x, each.y).slope
            assert_moments(draws, slope, 0.25 / (ROWS * each.x.var(ddof=0)))
    batched["new_data"]["x"][1, 0] += 0.1
    with pytest.raises(ValueError, match="batched"):
        lc.batch_mcmc(0, model, batched, checkpoint=tmp_path, **QUICK)


@pytest.mark.slow
def test_weights_and_groups_that_vary_give_the_weighted_posterior():
    """The noise is known, so a slope beside a wide intercept for each level is normal."""
    regression = lc.Regression("y ~ z + C(g)", DATA, weights="w")
    result = lc.batch_mcmc(
        0, handlers.condition(regression, {"sigma": 0.1}), {"new_data": TABLES}, **QUICK
    )
    assert not result.diagnostics["plain"].any()
    for each, draws in zip(TABLES, result.samples["z"][:, 0], strict=True):
        X, w = np.column_stack([each.z, np.eye(6)[each.g]]), each.w.to_numpy()
        inverse = np.linalg.inv(X.T * w @ X)
        assert_moments(draws, (inverse @ (X.T * w) @ each.y.to_numpy())[0], 0.01 * inverse[0, 0])


@pytest.mark.slow
def test_svi_follows_varying_groups_and_weights_and_keeps_the_labels():
    tables = [each.assign(y=i * each.z + each.y / 4) for i, each in enumerate(TABLES)]
    model = lc.Regression("y ~ z + a + (1 | g)", tables[1], weights="w")
    result = lc.batch_svi(0, model, {"new_data": tables}, num_steps=600, num_samples=200)
    np.testing.assert_allclose(result.samples["z"].mean((1, 2)), np.arange(FITS), atol=0.12)
    assert "a[q]" in repr(pickle.loads(pickle.dumps(result)).coverage({"a": np.zeros(3)}))
