"""The prior of `s()`: its zero sums, its scale, its shapes, and what it refuses."""

import pickle
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from numpyro_lincon._regression.terms import smooth_basis, smooth_prior
from tests.helpers import prior_draws, shapes

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": np.append(RNG.lognormal(size=89), 60.0),
        "z": RNG.normal(3, 1, 90),
        "a": np.resize(["p", "q", "r"], 90),
        "w": RNG.integers(0, 4, 90),
        "y": RNG.normal(size=90),
    }
)
GRID = pd.DataFrame({"x": np.linspace(-20, 100, 601), "z": 1.0, "a": "q"})


def curves(model, rows=None, count=30, **held):
    """Prior draws of the mean, with an intercept of zero."""
    held = handlers.substitute(model, {"intercept": 0.0, **held})
    return prior_draws(partial(held, rows, y=None), count)["y_mean"].astype(float)


def rank(*rows):
    rows = np.vstack(rows)
    return np.linalg.matrix_rank(rows / np.linalg.norm(rows, axis=1)[:, None], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", ", period=7", ', shape="concave"', ", by=z"])
def test_a_smooth_sums_to_zero_over_the_rows_with_their_weights(options, x64):
    found = curves(lc.Regression(f"y ~ s(x{options})", DATA, weights="w"))
    np.testing.assert_allclose(found @ DATA.w / abs(found).sum(1), 0, atol=1e-9)
    assert rank(found) == (10 if "by" in options else 9)


@pytest.mark.slow
def test_weights_are_repeated_rows(x64):
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    formula = 'y ~ s(x, shape="increasing")'
    first, second = lc.Regression(formula, DATA, weights="w"), lc.Regression(formula, repeated)
    np.testing.assert_allclose(curves(first, GRID), curves(second, GRID), rtol=1e-6, atol=1e-6)


def test_each_level_has_a_curve_with_its_own_scale_and_zero_sum(x64):
    model = lc.Regression("y ~ a + s(x, k=6, by=a)", DATA)
    assert (shapes(model)["s(x)"], shapes(model)["s(x)_tau"]) == ((3, 6), (3,))
    found = curves(model, a=np.zeros(3), **{"s(x)_tau": np.array([1, 1e-12, 1])})
    for level, dimension in zip("pqr", [5, 1, 5], strict=True):
        own = found[:, DATA.a == level]
        np.testing.assert_allclose(own.mean(1), 0, atol=1e-7)
        assert rank(own) == dimension


@pytest.mark.slow
@pytest.mark.parametrize(("k", "unit"), [(6, 1e-6), (40, 1e6)])
@pytest.mark.parametrize("is_cyclic", [False, True])
def test_the_scale_is_the_typical_departure_from_a_line_for_any_k_and_units(k, unit, is_cyclic):
    x = unit * (100 + np.arange(200) / 200)
    options = f"k={k}, period={unit}" if is_cyclic else f"k={k}"
    model = lc.Regression(f"y ~ s(x, {options})", {"x": x, "y": np.arange(200.0) % 7})
    found = curves(model, count=2000, **{"s(x)_tau": 3.0})
    if not is_cyclic:
        line = (x - x.mean()) / np.linalg.norm(x - x.mean())
        found -= np.outer(found @ line, line)
    assert np.sqrt(np.mean(found**2)) == pytest.approx(3, rel=0.15 if k == 6 else 0.05)


@pytest.mark.slow
def test_it_goes_on_in_a_line_or_repeats(x64):
    found = curves(lc.Regression("y ~ s(x)", DATA), {"x": [-3.0, -2, -1, 60 - 1e-6, 60, 70, 80]})
    slopes = np.diff(found) / [1, 1, 1, 1e-6, 10, 10]
    np.testing.assert_allclose(slopes[:, [0, 3, 4]], slopes[:, [1, 4, 5]], rtol=1e-4)
    hours = {"x": [-21.0, 3, 51, -1e-6, 0, 1e-6]}
    found = curves(lc.Regression("y ~ s(x, period=24)", DATA), hours)
    np.testing.assert_allclose(found[:, :2], found[:, 1:3], atol=1e-9)
    np.testing.assert_allclose(np.diff(found[:, 3:5]), np.diff(found[:, 4:]), rtol=1e-3)


@pytest.mark.parametrize(
    ("shape", "direction", "curvature"),
    [
        ('"increasing"', 1, 0),
        ('"decreasing", k=3', -1, 0),
        ('"convex"', 0, 1),
        ('["increasing", "convex"]', 1, 1),
        ('["concave", "increasing"], by=a', 1, -1),
        ('c("decreasing", "convex"), by=z', -1, 1),
        ('["decreasing", "concave"]', -1, -1),
    ],
)
def test_a_shape_holds_everywhere_in_every_draw(shape, direction, curvature, x64):
    found = curves(lc.Regression(f"y ~ a + s(x, shape={shape})", DATA), GRID, 100)
    found /= abs(found).max(1, keepdims=True)
    for order, sign in enumerate([direction, curvature], 1):
        differences = np.diff(found, order)
        assert (sign * differences > -1e-12).all()
        if not sign and order == 1:
            assert differences.min() < 0 < differences.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "dimension"),
    [
        ("x + s(x, k=5)", 3),
        ('x + s(x, k=5, shape="convex")', 3),
        ("a + x + s(x, k=5, by=a)", 11),
        ("a * x + s(x, k=5, by=a)", 9),
        ("z + s(x, k=5, by=z)", 4),
        ("z + x:z + s(x, k=5, by=z)", 3),
    ],
)
def test_a_smooth_leaves_out_what_another_term_has(terms, dimension, x64):
    model = lc.Regression(f"y ~ {terms}", DATA)
    found = prior_draws(model, 30)["s(x)"]
    assert rank(found.reshape(30, -1)) == dimension


def test_several_smooths_of_one_column_are_told_apart():
    model = lc.Regression("y ~ (1 | a) + s(x) + s(x, by=a, k=4) + s(x, period=7) + s(log(z))", DATA)
    assert {"s(x)", "s(x, by=a)_tau", "s(x, period=7)", "s(log(z))_tau"} <= shapes(model).keys()


@pytest.mark.slow
def test_each_category_has_a_curve():
    model = lc.Regression("w ~ a + s(x, k=4, by=a)", DATA, family="categorical")
    found = prior_draws(model, 3)["s(x)"]
    assert found.shape == (3, 3, 4, 4)
    np.testing.assert_allclose(found.sum(-1) / abs(found).max(), 0, atol=1e-5)


@pytest.mark.slow
def test_the_scale_takes_a_prior_in_any_formula():
    priors = {"s(x)_tau": dist.Uniform(2, 3), "sigma_s(z)_tau": dist.Uniform(0, 0.1)}
    model = lc.Regression(["y ~ s(x)", "sigma ~ s(z)"], DATA, priors=priors)
    found = prior_draws(model, 20)
    assert found["sigma_s(z)_tau"].max() < 0.1
    assert found["s(x)_tau"].min() > 2
    assert "Uniform(2, 3)" in str(model)


@pytest.mark.slow
def test_a_pickle_keeps_its_knots_and_priors(monkeypatch):
    model = lc.Regression('y ~ a + s(x, by=a) + s(z, shape=["increasing", "convex"])', DATA)
    stored, before = pickle.dumps(model), curves(model, GRID)
    monkeypatch.setattr(smooth_basis, "BY_DISTANCE", 0.9)
    monkeypatch.setattr(smooth_prior, "SCALE_IN_SPREADS", 9.0)
    monkeypatch.setattr("numpyro_lincon._regression.terms.shapes.WIDE_SD", 9.0)
    np.testing.assert_array_equal(curves(pickle.loads(stored), GRID), before)


def test_a_column_named_s_is_still_a_column():
    model = lc.Regression("y ~ s + s(x, by=s)", DATA.rename(columns={"z": "s"}))
    assert shapes(model)["s"] == ()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(w)", {}, "more than the 4 distinct values.*k=4 or less"),
        ("s(w, k=3, period=2)", {}, "2 distinct values of 'w' in a cycle"),
        ("s(x, k=2.5)", {}, "whole number"),
        ('s(x, bs="cr")', {}, "'bs'.*P-spline"),
        ("s(x, z)", {}, "lack smooths of several"),
        ("s(a)", {}, r"needs numbers.*\(1 \| a\)"),
        ("s(x, period=0)", {}, "above 0"),
        ('s(x, shape="up")', {}, "one of each pair"),
        ('s(x, shape=["convex", "concave"])', {}, "one of each pair"),
        ('s(x, shape="convex", period=4)', {}, "is flat"),
        ('s(x, shape="convex", k=3)', {}, "4 or more"),
        ('x + s(x, shape="increasing")', {}, "their sum would not be"),
        ("s(x, by=I(0 * z))", {}, "same in every row"),
        ("s(x):a", {}, r"s\(x, by=a\)"),
        ("s(x, k=4) + s(x, k=5)", {}, "both be the site"),
        ("s(x)", {"priors": {"s(x)": lc.horseshoe}}, "always a walk"),
        ("s(x)", {"constraints": "s(x)[0] >= 0"}, "take none"),
        ('s(x, shape="convex")', {"family": "categorical"}, "each category"),
    ],
)
def test_bad_input_is_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        lc.Regression(f"w ~ {terms}".replace("w ~ s(w", "y ~ s(w"), DATA, **options)


def test_curves_by_level_warn_if_nothing_holds_the_levels_means():
    with pytest.warns(UserWarning, match=r"Add a or \(1 \| a\)"):
        lc.Regression("y ~ s(x, by=a)", DATA)
