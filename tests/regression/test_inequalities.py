"""Inequalities in a formula: what they say, that every draw meets them, and their posterior."""

import itertools
import pickle
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_lincon as lc
from numpyro_lincon._regression.design import ComparisonReader
from tests.helpers import assert_same_mean, shapes
from tests.regression.frames import frame

DATA = frame(80).assign(
    media_tv=lambda d: d.otu_0 * 100.0,
    media_web=lambda d: d.otu_1 * 1.0,
    y=lambda d: d.y + 0.2 * d.t - 0.2 * d.z + 0.01 * d.otu_1,
    grade=lambda d: pd.Categorical(d.a, [*"rpq"], ordered=True),
)
LABELS = ["x", "x1", "x2", "log(n)", "dose[low]", "dose[>5]", "x:a[p, u]", "unit price"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x1 >= x2 >= 0", [({"x1": 1, "x2": -1}, 0, 1), ({"x2": 1}, 0, 1)]),
        ("0 <= x + 2*x1 < 1", [({"x": -1, "x1": -2}, 0, -1), ({"x": 1, "x1": 2}, -1, -1)]),
        ("x* >= 1", [({"x": 1}, -1, 1), ({"x1": 1}, -1, 1), ({"x2": 1}, -1, 1)]),
        ("x* <= x", [({"x1": 1, "x": -1}, 0, -1), ({"x2": 1, "x": -1}, 0, -1)]),
        ("x*-2 = x1 * 3", [({"x": -2, "x1": -3}, 0, 0)]),
        ("2*sum(dose[*]) = 1", [({"dose[low]": 2, "dose[>5]": 2}, -1, 0)]),
        ("*price + log( n ) = 0", [({"unit price": 1, "log(n)": 1}, 0, 0)]),
        ("dose[>5] > x:a[p,u]", [({"dose[>5]": 1, "x:a[p, u]": -1}, 0, 1)]),
    ],
)
def test_text_is_read_as_these_rows(text, expected):
    found = [
        ({LABELS[j]: row[j] for j in np.flatnonzero(row)}, constant, each.sign)
        for each in ComparisonReader(LABELS, {}).read(text)
        for row, constant in zip(each.weights, each.constants, strict=True)
    ]
    assert found == expected


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ x + z + n",
            {"constraints": ["n >= 0", "x >= z >= 1", "x <= 0"]},
            "constraints 'x >= z >= 1', 'x <= 0' contra",
        ),
        ("y ~ a", {"constraints": ["a[*] >= 1"]}, "'the zero sum of a' contradict"),
        ("y ~ x", {"constraints": ["radio_* >= 0"]}, r"no coefficient matches 'radio_\*'"),
        ("y ~ a + b", {"constraints": ["a[*] >= b[*]"]}, "a pattern on each side"),
        ("y ~ a", {"constraints": ["a[s] >= 0"]}, r"'a\[s\]' is no coefficient"),
        ("food ~ x", {"constraints": ["x >= 0"], "family": "categorical"}, "each category"),
        ("y ~ increasing(a)", {}, "needs levels in order"),
        ("y ~ increasing(t) * b", {}, "would not keep its order"),
        ("y ~ 0 + increasing(t)", {}, "needs an intercept"),
        ("y ~ increasing(t)", {"constraints": "t[1] >= -1"}, "takes no further constraint"),
        ("y ~ simplex(x)", {}, "two columns or more"),
        ("y ~ simplex(x, z, concentration=0)", {}, "a number above 0"),
        ("y ~ C(t)", {"constraints": "t[1] = t[2]", "priors": {"t": lc.random_walk}}, "a walk or"),
    ],
)
def test_a_fault_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        lc.Regression(formula, DATA, **options)


def test_each_constraint_is_printed_once_and_stored():
    texts = ["media_* >= 0", "x <= z <= 0", "a[p] = a[q]"]
    formula = "y ~ x + z + media_tv + media_web + a + decreasing(t) + simplex(k, n)"
    model = lc.Regression(formula, DATA, constraints=texts, priors={"x": dist.Normal(0, 7)})
    assert [str(model).count(x) for x in [*texts, "never rises", "sums to 1"]] == [1] * 5
    assert "Normal(0, 7)" in str(model)
    assert str(pickle.loads(pickle.dumps(model))) == str(model)


def test_an_equation_of_levels_identifies_age_period_and_cohort():
    rows = pd.DataFrame(list(itertools.product(range(4), range(5))) * 2, columns=["age", "period"])
    rows = rows.assign(cohort=rows.period - rows.age, y=np.random.default_rng(0).normal(size=40))
    formula = "y ~ C(age) + C(period) + C(cohort)"
    model = lc.Regression(formula, rows, constraints="period[0] = period[1]")
    predictor = model._specification.predictor
    assert np.linalg.matrix_rank(predictor.pool.columns(predictor.distinct)) == predictor.pool.size
    assert shapes(model)["fixed_base"] == (1 + 3 + 3 + 7,)


CASES = {
    "signs": (
        "y ~ x + z + media_tv + media_web + (1 | g)",
        {"constraints": ["media_* >= 0", "x >= z"]},
        lambda s: (s["media_tv"] >= 0) & (s["media_web"] >= 0) & (s["x"] >= s["z"]),
    ),
    "horseshoe": (
        "y ~ x + z + media_tv + media_web",
        {"constraints": ["z <= 0", "media_* >= 0"], "priors": {"slopes": lc.horseshoe}},
        lambda s: (s["media_tv"] >= 0) & (s["media_web"] >= 0) & (s["z"] <= 0),
    ),
    "levels": (
        "k ~ x * a + C(t)",
        {"constraints": ["t[1] <= t[8] = t[7]", "x:a[p] >= 0"], "family": "poisson"},
        lambda s: (s["t"][:, 0] <= s["t"][:, 4]) & (s["x:a"][:, 0] >= 0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_the_free_one_within_the_set(name):
    formula, options, is_inside = CASES[name]
    fit = lc.fit(0, lc.Regression(formula, DATA, **options), progress_bar=False)
    # Rows that never bind keep the same terms out of the centring, and so keep the prior.
    loose = {"levels": ["t[8] = t[7]", "x:a[p] >= -1e3"]}.get(name)
    free = lc.Regression(formula, DATA, **options | {"constraints": loose})
    free = lc.fit(1, free, num_samples=6000, progress_bar=False).get_samples()
    assert fit.converged
    assert is_inside(fit.get_samples()).all()
    for site in ("intercept", "x", "t" if name == "levels" else "media_web"):
        assert_same_mean(fit.get_samples()[site], free[site][is_inside(free)])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_orders_and_a_simplex_hold_in_every_draw_and_answer(method):
    data = DATA.assign(y=DATA.y + 0.7 * DATA.otu_0 + 0.3 * DATA.otu_2)
    priors = {"grade": partial(lc.ridge, scale=2.0)}
    model = lc.Regression(
        "y ~ increasing(t) + decreasing(grade) + simplex('otu_*')", data, priors=priors
    )
    fit = lc.fit(0, model, method=method, progress_bar=False)
    draws = fit.get_samples()
    assert fit.converged
    assert (np.diff(draws["t"]) >= 0).all()
    assert (np.diff(draws["grade"]) <= 0).all()
    assert (draws["simplex"] >= 0).all()
    np.testing.assert_allclose(draws["simplex"].sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(draws["simplex"].mean(0), [0.7, 0, 0.3], atol=0.06)
    loaded = pickle.loads(pickle.dumps(fit))
    assert (np.diff(loaded.effect("t").draws) >= -1e-5).all()
    found = loaded.predict(0, data)["y_mean"].mean(1)
    np.testing.assert_allclose(found, loaded.average(data).draws[:, 0], rtol=1e-4)


@pytest.mark.slow
def test_a_bound_that_the_data_push_against_is_named_as_it_was_written():
    data = DATA.assign(y=DATA.y - 0.004 * DATA.media_tv)
    model = lc.Regression("y ~ z + media_tv + media_web", data, constraints="media_* >= 0.001")
    text = " ".join(str(lc.fit(0, model, progress_bar=False)).split())
    assert "push hard against 'media_* >= 0.001' at media_tv. The draws" in text
