"""`predict` never hands back the data, the fitted rows' effects or a summed-out site's prior."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy.special import expit

import numpyro_lincon as lc
from numpyro_lincon._fit.results.row_effects import is_same
from tests.fit.results.made_up import DRAWS, around, fit_of
from tests.helpers import assert_mean, assert_moments

X = np.linspace(-1, 1, 6)
Y = np.full(6, 50.0)
SLOPE = {"b": around(2.0)}


def test_a_passed_response_is_drawn_and_a_modelled_predictor_is_kept():
    def model(table):
        x = sample("x", dist.Normal(), obs=table["x"])
        sample("y", dist.Normal(sample("b", dist.Normal()) * x, 0.5), obs=table["y"])
        numpyro.factor("penalty", 0.0)

    found = fit_of(model, SLOPE, {"x": X, "y": Y}).predict(0, {"x": X + 5, "y": Y})
    assert_moments(found["y"], 2 * (X + 5), 0.25)
    assert_moments(found["x"], np.zeros(6), 1)


def test_a_response_that_cannot_be_drawn_is_left_out():
    class Custom(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return -(value**2)

    def model(y):
        sample("b", dist.Normal())
        sample("y", Custom(), obs=y)

    with pytest.warns(UserWarning, match="leaves out 'y'"):
        assert list(fit_of(model, SLOPE, Y).predict(0, Y)) == ["b"]


def test_a_site_that_only_the_fit_recorded_is_not_returned():
    def model(x, y=None):
        mean = sample("b", dist.Normal()) * x
        if y is not None:
            numpyro.deterministic("residual", y - mean)
        sample("y", dist.Normal(mean), obs=y)

    assert set(fit_of(model, {**SLOPE, "residual": around(Y)}, X, Y).predict(0, X)) == {"b", "y"}


def in_a_plate(x, y=None):
    mean = sample("b", dist.Normal()) * x
    with numpyro.plate("rows", len(x)):
        sample("y", dist.Normal(mean + sample("e", dist.Normal(0, 0.3)), 0.4), obs=y)


def with_no_plate(x, y=None):
    e = sample("e", dist.Normal().expand([len(x)]).to_event(1))
    numpyro.deterministic("spread", e.std())
    sample("y", dist.Normal(sample("b", dist.Normal()) * x + 0.3 * e, 0.4), obs=y)


ROW_EFFECTS = {**SLOPE, "e": around(np.full(6, 100.0))}


@pytest.mark.parametrize(("model", "rows"), [(in_a_plate, 1), (with_no_plate, 9)])
def test_other_rows_get_effects_of_their_own(model, rows):
    found = fit_of(model, ROW_EFFECTS, X, Y).predict(0, np.ones(rows))
    assert found["y"].shape == found["e"].shape == (DRAWS, rows)
    assert_moments(found["y"], np.full(rows, 2.0), 0.25)


def test_the_fitted_rows_keep_their_effects_and_as_many_others_do_not():
    fit = fit_of(in_a_plate, ROW_EFFECTS, X, y=Y)
    assert_mean(fit.predict(0, x=X.astype("f4"))["y"], 2 * X + 100)
    with pytest.warns(UserWarning, match="'e' has one entry for each fitted row.*drawn anew"):
        assert_mean(fit.predict(0, -X)["y"], -2 * X)


def test_effects_that_codes_pick_are_kept():
    def model(codes, y=None):
        with numpyro.plate("groups", len(np.unique(codes))):
            u = sample("u", dist.Normal())
        sample("y", dist.Normal(u[codes], 1e-3), obs=y)

    fit = fit_of(model, {"u": around(X)}, np.arange(6), Y)
    for codes in (np.arange(6)[::-1], np.array([5, 3])):
        np.testing.assert_allclose(fit.predict(0, codes)["y"].mean(0), X[codes], atol=1e-3)
    with pytest.raises(ValueError, match="'u' has shape"):
        fit.predict(0, np.arange(7))


def test_as_many_new_rows_as_slopes_raise_no_alarm():
    def model(x, y=None):
        sample("y", dist.Normal(x @ sample("b", dist.Normal().expand([2])), 1e-3), obs=y)

    fit = fit_of(model, {"b": around(np.array([1.0, 2]))}, np.ones((6, 2)), Y)
    np.testing.assert_allclose(fit.predict(0, np.eye(2))["y"].mean(0), [1, 2], atol=1e-3)


@pytest.mark.parametrize("join", [jnp.cumsum, lambda e: np.tri(len(e)) @ e])
def test_effects_that_run_across_rows_are_never_drawn_anew(join):
    def model(x, y=None):
        with numpyro.plate("times", len(x)):
            sample("y", dist.Normal(join(sample("e", dist.Normal())) + x), obs=y)

    fit = fit_of(model, {"e": around(np.ones(6))}, X, Y)
    with pytest.raises(ValueError, match=r"'e' has shape \(6,\).*`extend`"):
        fit.predict(0, np.zeros(9))
    with pytest.warns(UserWarning, match="keeps its fitted values"):
        assert_mean(fit.predict(0, np.zeros(6))["y"], np.arange(1, 7))


@pytest.mark.parametrize("impose", ["condition", "project"])
def test_a_constrained_effect_of_each_row_is_not_passed_off_as_another_rows(impose):
    def model(x, codes=None, y=None):
        e = lc.ridge("e", lc.sum_to_zero(6), impose=impose)
        sample("y", dist.Normal(x + (e if codes is None else e[codes])), obs=y)

    fit = fit_of(model, {"e": around(X)}, X, y=Y)
    assert_mean(fit.predict(0, X)["y"], 2 * X)
    assert_mean(fit.predict(0, X + 1, np.arange(6)[::-1])["y"], np.ones(6))
    with pytest.warns(UserWarning, match="'e' has one entry for each fitted row.*keeps its fitted"):
        fit.predict(0, -X)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_response_that_the_model_holds_does_not_decide_the_rows(rows):
    def model(x):
        sample("y", dist.Normal(sample("b", dist.Normal()) * x, 0.5))

    found = fit_of(handlers.condition(model, {"y": Y}), SLOPE, X).predict(0, np.ones(rows))
    assert found["y"].shape == (DRAWS, rows)
    assert_moments(found["y"], np.full(rows, 2.0), 0.25)


def test_editing_a_prediction_leaves_the_fit_alone():
    fit = fit_of(in_a_plate, ROW_EFFECTS, X, Y)
    fit.predict(0, X)["b"][:] = 0
    assert fit.samples["b"].min() == 2


def test_after_obs_mask_every_entry_is_drawn():
    def model(x, y=None, seen=None):
        mean = sample("b", dist.Normal()) * x
        with numpyro.plate("rows", len(x)):
            sample("y", dist.Normal(mean, 0.5), obs=y, obs_mask=seen)

    seen = X > 0
    fit = fit_of(model, {**SLOPE, "y_unobserved": around(Y), "y": around(Y)}, X, Y, seen)
    assert_moments(fit.predict(0, X + 1, Y, seen)["y"], 2 * X + 2, 0.25)
    assert_moments(fit.predict(0, X)["y"], 2 * X, 0.25)
    assert_mean(fit.predict(0, X, Y, seen)["y"], np.where(seen, 2 * X, Y))


def test_a_forecast_in_scan_keeps_its_path():
    def model(y, steps):
        def step(level, _):
            return sample("y", dist.Normal(level, sd)), None

        sd = sample("sd", dist.HalfNormal())
        with handlers.condition(data={"y": jnp.asarray(y)}):
            scan(step, 0.0, None, length=steps)

    y = fit_of(model, {"sd": around(1.0)}, Y[:2], 2).predict(0, Y[:2], 5)["y"]
    assert_moments(y[:, :2], np.array([0, 50]), 1)
    assert_moments(y[:, 4] - y[:, 3], 0, 1)


def mixture(x, y=None):
    gap = sample("gap", dist.HalfNormal())
    flip = sample("flip", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    with numpyro.plate("rows", len(x)):
        z = sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(jnp.stack([-gap, gap])[z] + 20 * flip, 1), obs=y)


def test_summed_out_sites_are_drawn_given_the_data():
    pytest.importorskip("funsor")
    fit = fit_of(mixture, {"gap": around(1.0)}, X, 20 + X, discrete=["flip", "z"])
    given = fit.predict(0, X, 20 - X)
    assert given["flip"].all()
    assert_mean(given["z"], expit(-2 * X))
    new = fit.predict(0, X)
    assert_mean(new["z"], np.full(6, 0.5))
    assert_moments(new["y"], np.full(6, 20), 2)


def test_a_fit_in_float64_predicts_and_exports_in_float64():
    def model(y=None):
        sample("y", dist.Normal(sample("a", dist.Normal(1e9, 1)), 0.1), obs=y)

    fit = fit_of(model, {"a": around(1e9 + 1)}, np.array([1e9 + 1]), in_float64=True)
    assert_moments(fit.predict(0)["y"] - 1e9, 1, 0.01)
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"], -np.log(0.02 * np.pi) / 2)
    assert jnp.zeros(1).dtype == np.float32


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, list, pd.Series, lc.Factor, lambda x: pd.DataFrame({"x": x}), lambda x: [{0: x}]],
)
def test_other_values_are_noticed_in_any_container(wrap):
    assert is_same(wrap(X), wrap(X.copy()))
    assert not is_same(wrap(X[::-1]), wrap(X))
    assert not is_same(wrap(X[:3]), wrap(X))


def test_a_users_own_unobserved_site_is_no_obs_mask():
    def model(seen):
        sample("x_observed", dist.Normal(-9.0).mask(seen), obs=Y)
        truth = sample("x_unobserved", dist.Normal().expand([6]))
        sample("y", dist.Normal(truth + sample("x", dist.Normal()), 0.5))

    found = fit_of(model, {"x_unobserved": around(X), "x": around(7.0)}, X > 0).predict(0, X > 0)
    assert (found["x"] == 7).all()
    assert_moments(found["y"], X + 7, 0.25)


def test_an_index_that_only_the_draws_put_out_of_range_is_an_error():
    def model(x):
        place = sample("b", dist.Normal()).astype(int)
        sample("y", dist.Normal(jnp.asarray(x)[place]))

    with pytest.raises(IndexError):
        fit_of(model, {"b": around(5.0)}, X).predict(0, X[:3])


@pytest.mark.slow
def test_a_wide_formula_predicts_from_its_stored_slopes_even_if_one_was_edited():
    x = np.random.default_rng(0).normal(size=(60, 21))
    table = {f"x{i}": x[:, i] for i in range(20)} | {"g": np.arange(60) % 4, "y": x[:, 20]}
    formula = "y ~ " + " + ".join(f"x{i}" for i in range(20)) + " + (1 | g)"
    fit = lc.fit(0, lc.Regression(formula, table), progress_bar=False)
    fit.samples["x3"] = np.concatenate([fit.samples["x3"][:-1], 0 * fit.samples["x3"][-1:]])
    draws, found = fit.get_samples(), fit.predict(0, table)
    slopes = np.stack([draws[f"x{i}"] for i in range(20)], 1)
    mean = draws["intercept"][:, None] + slopes @ x[:, :20].T + draws["1|g"][:, table["g"]]
    np.testing.assert_allclose(found["y_mean"], mean, atol=1e-4)
    assert all((found[name] == stored).all() for name, stored in draws.items() if name[0] == "x")
