"""Effects, averages and the terms' sds, against closed forms and direct sums over the sites."""

import copy
import pickle
import tracemalloc
from functools import cache

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro.infer import Predictive
from scipy.special import expit, softmax

import numpyro_lincon as lc
from numpyro_lincon._fit.results import answers, averaging, formula_fit
from tests.fit.results.made_up import DRAWS, around, fit_of
from tests.helpers import assert_mean

RNG, N = np.random.default_rng(0), 40
DATA = pd.DataFrame(
    {
        "a": RNG.choice(["p", "q", "r"], N, p=[0.5, 0.3, 0.2]),
        "g": RNG.choice([10, 20, 30, 40], N),
        "x": RNG.uniform(1, 3, N),
        "flag": RNG.integers(2, size=N),
        "n": RNG.integers(2, 6, N),
        "w": RNG.integers(0, 4, N),
        "k": RNG.integers(0, 3, N),
        "rank": RNG.choice([1, 2, 5], N),
    }
)
RIGHT = "a * x + flag + (1 | g)"
FORMULAS = {
    "gaussian": f"k ~ {RIGHT} + offset(log(n))",
    "poisson": f"k ~ {RIGHT} + offset(log(n))",
    "binomial": f"cbind(k, n - k) ~ {RIGHT}",
    "categorical": f"rank ~ {RIGHT}",
    "ordinal": f"rank ~ {RIGHT}",
}


@cache
def prior_fit(family):
    """Draws from the prior serve as well as a posterior's, and need no sampler."""
    model = lc.Regression(FORMULAS[family], DATA, family=family, weights="w")
    draws = jax.device_get(jax.jit(Predictive(model, num_samples=DRAWS))(jax.random.key(0)))
    return fit_of(model, {n: x for n, x in draws.items() if n != FORMULAS[family].split(" ~")[0]})


def direct(family, rows, scale="response"):
    """Of shape (rows, draws) and any categories, from the sites as they are reported."""
    s = {name: x.astype(float) for name, x in prior_fit(family).get_samples().items()}
    linear = []
    for row in rows.itertuples():
        a, g = "pqr".index(row.a), row.g // 10 - 1
        eta = s["a"][:, a] + row.x * (s["x"] + s["a:x"][:, a]) + row.flag * s["flag"]
        eta += s["1|g"][:, g] + (-s["cutpoints"].mean(1) if family == "ordinal" else s["intercept"])
        linear.append(eta + np.log(row.n) * ("offset" in FORMULAS[family]))
    eta = np.array(linear)
    if scale == "link" or family == "gaussian":
        return eta
    if family == "ordinal":
        below = expit(s["cutpoints"] - (eta + s["cutpoints"].mean(1))[..., None])
        return np.diff(below, prepend=0, append=1)
    return (
        softmax(eta, -1) if family == "categorical" else {"poisson": np.exp}.get(family, expit)(eta)
    )


def assert_draws(summary, means):
    expected = np.stack(means, 1).reshape(DRAWS, -1)
    np.testing.assert_allclose(summary.draws, expected, rtol=3e-4, atol=5e-5)


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes every loop over rows, settings and draws take several uneven turns."""
    monkeypatch.setattr(averaging, "TILE_ENTRIES", 7 * formula_fit.TILE_DRAWS)
    monkeypatch.setattr(formula_fit, "BLOCK_ENTRIES", 5000)
    monkeypatch.setattr(answers, "ROWS_AT_ONCE", 130)


@pytest.mark.parametrize("scale", ["response", "link"])
@pytest.mark.parametrize("family", FORMULAS)
def test_answers_are_weighted_sums_over_unbalanced_rows(family, scale, small_pieces):
    fit, cases = prior_fit(family), DATA.w * (DATA.n if family == "binomial" else 1)

    def mean(rows, weights):
        return np.average(direct(family, rows, scale), 0, weights)

    found = fit.effect("a", "x", at={"x": [2.5, 0], "g": 30}, scale=scale)
    assert_draws(found, [mean(DATA.assign(a=a, x=x, g=30), cases) for a in "pqr" for x in (2.5, 0)])
    assert_draws(fit.effect(scale=scale), [mean(DATA, cases)])
    table = pd.concat([DATA, DATA[:9]])[::-1]
    found = fit.average(table, ["k", "flag"], "n", scale=scale)
    assert_draws(found, [mean(rows, rows.n) for _, rows in table.groupby(["k", "flag"])])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_exposure_can_be_set(family):
    rows = [DATA.assign(n=n) for n in (1, 100)]
    found = prior_fit(family).effect("n", at={"n": np.array([1, 100])})
    assert_draws(found, [np.average(direct(family, each), 0, DATA.w) for each in rows])


def test_rows_are_named_in_the_datas_words():
    fit = prior_fit("gaussian")
    assert [*fit.summary()][:2] + [*fit.summary()][-1:] == ["intercept", "a[p]", "sigma"]
    assert list(fit.effect("flag").differences()) == ["flag[1 - 0]"]
    assert list(fit.effect("g", at={"g": ["30", 10.0]})) == ["g[30]", "g[10]"]
    assert list(fit.effect("a", at={"flag": [0, 1]}))[:2] == ["a:flag[p, 0]", "a:flag[p, 1]"]
    assert list(fit.average(pl.DataFrame(DATA.to_dict("list")))) == ["k"]
    assert list(prior_fit("ordinal").effect("a"))[2] == "a:rank[p, 5]"


def test_a_level_of_two_columns_is_named_with_its_column():
    summary = prior_fit("ordinal").average(DATA, by="k")
    with pytest.raises(ValueError, match=r"as in \{'k': 1\}"):
        summary.differences(1)
    table = summary.draws.reshape(DRAWS, 3, 3)
    assert_draws(summary.differences({"k": 1}), [table[:, k] - table[:, 1] for k in (0, 2)])


def test_a_numeric_column_gives_a_curve_over_its_range():
    summary = prior_fit("poisson").effect("x", scale="link")
    panel, x = summary.plot().axes[0], DATA.x[DATA.w > 0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "log of the mean k")
    np.testing.assert_allclose(panel.lines[0].get_xdata(), np.linspace(x.min(), x.max(), 25))
    np.testing.assert_allclose(panel.lines[0].get_ydata(), summary.draws.mean(0))


@pytest.mark.parametrize("family", FORMULAS)
def test_a_slope_is_the_mean_derivative(family, small_pieces):
    cases = DATA.w * (DATA.n if family == "binomial" else 1)
    # The draws of the prior are so steep that their derivatives need a small step.
    lower, upper = (direct(family, DATA.assign(x=DATA.x + step)) for step in (-1e-6, 1e-6))
    each = [np.average((upper - lower)[DATA.a == a] / 2e-6, 0, cases[DATA.a == a]) for a in "pqr"]
    assert_draws(prior_fit(family).slope("x", by="a"), each)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_r2_is_that_of_the_rows_written_out(family):
    fit, rows = prior_fit(family), DATA.loc[DATA.index.repeat(DATA.w)]
    mean = variance = direct(family, rows)
    if family == "binomial":
        mean, variance = (rows.n.to_numpy()[:, None] * x for x in (mean, mean * (1 - mean)))
    residual = fit.get_samples()["sigma"] ** 2 if family == "gaussian" else variance.mean(0)
    assert_draws(fit.r2(), [1 / (1 + residual / mean.var(0, ddof=1))])
    with pytest.raises(ValueError, match="gives categories"):
        prior_fit("ordinal").r2()


@pytest.mark.parametrize("family", ["poisson", "categorical"])
def test_each_terms_sd_over_the_rows(family, small_pieces):
    fit = prior_fit(family)
    s, found = fit.get_samples(), fit.anova()
    assert list(found) == ["a", "x", "flag", "a:x", "1|g"]
    a, x = DATA.a.map("pqr".index), DATA.x - np.average(DATA.x, weights=DATA.w)
    parts = {
        "1|g": [s["1|g"][:, g // 10 - 1] for g in DATA.g],
        "flag": [s["flag"] * flag for flag in DATA.flag],
        "a:x": [s["a:x"][:, i] * value for i, value in zip(a, x, strict=True)],
    }
    for term, part in parts.items():
        variance = np.repeat(part, DATA.w, 0).var(0).reshape(DRAWS, -1).mean(1)
        np.testing.assert_allclose(
            found.draws[:, list(found).index(term)], variance**0.5, 1e-3, 1e-6
        )


def test_a_new_group_is_drawn_from_the_population_once_for_all_its_rows(small_pieces, monkeypatch):
    monkeypatch.setattr(formula_fit, "BLOCK_ENTRIES", 15_000)
    fit = prior_fit("gaussian")
    table = pd.concat([DATA.assign(g=g, half=np.arange(N) % 2) for g in (10, 77, 88)])
    found = fit.average(table, ["g", "half"]).draws.reshape(DRAWS, 3, 2)
    s = fit.get_samples()
    effects = found - found[:, :1] + s["1|g"][:, :1, None]
    np.testing.assert_allclose(effects[..., 0], effects[..., 1], atol=1e-4)
    z = effects[:, 1:, 0] / s["1|g_tau"][:, None]
    assert_mean(np.column_stack([z, z**2, z.prod(1)]), [0, 0, 1, 1, 0])
    assert len(np.unique(z[:, 0].round(4))) > 0.9 * DRAWS


def test_a_large_table_is_averaged_in_little_memory():
    fit, table = prior_fit("poisson"), DATA.sample(20_000, replace=True, random_state=0)
    table["x"] += RNG.uniform(size=len(table))
    tracemalloc.start()
    fit.average(table, "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * DRAWS * len(table) / 4


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.effect("flg"), "no column 'flg'. Did you mean 'flag'"),
        (lambda fit: fit.effect("a", "a"), "repeat"),
        (lambda fit: fit.effect(["a"]), "names of columns"),
        (lambda fit: fit.effect("a", at={"a": ["p", "z"]}), r"at\['a'\] has 'z'"),
        (lambda fit: fit.effect("g", at={"g": 77}), "use `average`"),
        (lambda fit: fit.effect("x", at={"x": [np.nan]}), "finite"),
        (lambda fit: fit.effect("x", at={"x": []}), "flat list"),
        (lambda fit: fit.effect("n", at={"n": 0}), r"Setting 'n'.*log\(n\) is not finite"),
        (lambda fit: fit.effect("x", at=[1]), "`at` must map"),
        (lambda fit: fit.effect("x", "n", at=dict.fromkeys("xn", range(1, 999))), "fewer"),
        (lambda fit: fit.effect("a", scale="log"), "`scale`"),
        (lambda fit: fit.effect("a", parameter="sigma"), "one that has a formula"),
        (lambda fit: fit.slope("a"), "as a factor"),
        (lambda fit: fit.slope(["x"]), "names of columns"),
        (lambda fit: fit.slope("x", by="region"), "no column 'region'"),
        (lambda fit: fit.anova(scale="response"), "link's scale"),
        (lambda fit: fit.average(DATA.drop(columns="n")), "no column 'n'"),
        (lambda fit: fit.average(DATA, by="region"), "no column 'region'"),
        (lambda fit: fit.average(DATA.assign(a="z")), "has not seen: 'z'"),
        (lambda fit: fit.average(DATA, weights=-DATA.n), "negative.* in 40 rows"),
        (lambda fit: fit.average(DATA, weights=DATA.n.where(DATA.w > 0)), "missing"),
        (lambda fit: fit.average(DATA, weights=0 * DATA.n), "zero in every row"),
        (lambda fit: fit.average(DATA, weights=[1, 2]), "2 entries"),
        (lambda fit: fit.average(DATA, weights="a"), "holds labels"),
        (lambda fit: fit.average(DATA, weights=DATA.n[::-1]), "different orders"),
        (lambda fit: fit.average(DATA, "a", DATA.a != "q"), "throughout the groups 'q'"),
        (lambda fit: fit.predict(0, DATA, extend={"1|g": 1}), "Leave `extend` out"),
    ],
)
def test_a_bad_question_is_explained(question, message):
    with pytest.raises((ValueError, TypeError), match=message):
        question(prior_fit("gaussian"))


def test_a_question_needs_a_formula_and_says_if_the_fit_failed():
    plain = fit_of(lambda: numpyro.sample("b", dist.Normal()), {"b": around(0.0)})
    with pytest.raises(ValueError, match="`anova` needs a formula"):
        plain.anova()
    fit = prior_fit("gaussian")
    failed = fit_of(lc.start_at(fit.model, {}), fit.get_samples(), converged=False)
    assert str(failed.effect("a").differences()).startswith("NOT CONVERGED")


def test_a_model_that_was_built_on_other_data_is_noticed():
    fit = copy.copy(prior_fit("gaussian"))
    fit.model = lc.Regression(FORMULAS["gaussian"], DATA.assign(k=3 * DATA.k), weights="w")
    with pytest.warns(UserWarning, match="does not give back this fit's draws of 'intercept'"):
        fit.effect("a")


def test_the_fitted_rows_are_those_that_the_model_was_called_with():
    fit, rows = prior_fit("gaussian"), DATA[:5]
    other = fit_of(fit.model, fit.get_samples(), rows, y=rows.k.to_numpy())
    assert_draws(other.effect(), [direct("gaussian", rows).mean(0)])


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_a_prediction_takes_a_frame_and_never_returns_its_response(family):
    fit, rows, name = prior_fit(family), DATA[:3].assign(k=99, rank=99), FORMULAS[family].split()[0]
    found = fit.predict(0, rows[rows.columns[::-1]])
    expected = direct(family, rows).swapaxes(0, 1)
    np.testing.assert_allclose(found[f"{name}_mean"], expected, rtol=3e-4, atol=5e-5)
    assert found[name].shape == (DRAWS, 3)
    assert (found[name] != 99).all()


def test_replicates_count_each_row_as_often_as_it_occurred():
    panel = prior_fit("ordinal").plot_replicates().axes[0]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["1", "2", "5"]
    assert [bar.get_height() for bar in panel.patches] == list(DATA.groupby("rank").w.sum())
    expected = DATA.w.to_numpy() @ direct("ordinal", DATA).mean(1)
    np.testing.assert_allclose(panel.lines[0].get_ydata(), expected, atol=0.7)


@pytest.mark.parametrize("method", ["nuts", pytest.param("svi", marks=pytest.mark.slow)])
def test_a_balanced_design_has_the_closed_forms(method):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.repeat(list("pqr"), 40), "b": np.tile(list("uv"), 60)})
    data["y"] = data.a.map({"p": 0, "q": 3, "r": 9}) + 2 * (data.b == "v") + rng.normal(size=120)
    fit = lc.fit(0, lc.Regression("y ~ a * b", data), method=method, progress_bar=False)
    fit = pickle.loads(pickle.dumps(fit))
    means, sigma = data.groupby("a").y.mean(), fit.samples["sigma"].mean()
    found = fit.effect("a").to_pandas()
    np.testing.assert_allclose(found["mean"], means, atol=0.03)
    np.testing.assert_allclose(found["sd"], sigma / 40**0.5, rtol=0.1)
    difference = fit.effect("a").differences("p")["r - p"]
    assert difference.mean == pytest.approx(means["r"] - means["p"], abs=0.04)
    assert difference.sd == pytest.approx(sigma / 20**0.5, rel=0.1)
    assert fit.anova()["a"].mean == pytest.approx(means.std(ddof=0), abs=0.02)
    cells = data.groupby(["a", "b"], as_index=False).y.mean().assign(people=[5, 1, 0, 2, 1, 9])
    (total,) = fit.average(cells, weights="people").values()
    assert total.mean == pytest.approx(np.average(cells.y, weights=cells.people), abs=0.03)
    exported = fit.to_arviz(posterior_predictive=True, prior_predictive=True)
    for group in (
        exported.log_likelihood,
        exported.posterior_predictive,
        exported.prior_predictive,
    ):
        assert group["y"].shape[2:] == (120,)
