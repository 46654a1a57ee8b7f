"""A picture shows the numbers of its summary, under the data's own words."""

import io
import pickle
from itertools import pairwise

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._fit.results.replicates import censored
from numpyro_lincon._regression import Response
from tests.fit.results.made_up import around, fit_near, fit_of, zero_sum

PRICES = ["$1 to $5", r"$\oops{$", "_more"]


def fit_of_levels(*columns, converged=True):
    factors = [lc.Factor(labels) for labels in columns]
    whole = factors[0].cross(*factors[1:]) if factors[1:] else factors[0]
    shape = whole.constraint().shape
    draws = zero_sum(np.random.default_rng(1).normal(size=shape), 0.2)
    return fit_of(lambda: lc.ridge("u", whole.constraint()), {"u": draws}, converged=converged)


def texts(labels):
    return [label.get_text() for label in labels]


def drawn(figure):
    """Rendering is what fails if a label is read as mathematics."""
    figure.savefig(io.BytesIO(), format="svg")
    return figure.axes[0]


def test_intervals_show_the_rows_in_order_with_labels_as_text():
    summary = fit_of_levels(PRICES).summary("u")
    panel = drawn(summary.plot(sort=True))
    rows = [summary[label] for label in texts(panel.get_yticklabels())]
    assert [row.mean for row in rows] == sorted(row.mean for row in summary.values())
    ends = np.array(panel.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, [(row.lower, row.upper) for row in rows])


def test_the_names_of_300_levels_do_not_overlap():
    figure = fit_of_levels([f"level {i:03}" for i in range(300)]).plot("u")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) >= 50
    assert all(upper.y0 >= lower.y1 - 1 for upper, lower in pairwise(boxes))
    assert "is named" in figure.axes[0].get_ylabel()


def test_an_interaction_as_lines_and_as_a_heat_map():
    summary = fit_of_levels(list("abb"), PRICES).summary("u")
    means = summary.draws.mean(0).reshape(2, 3)
    panel = drawn(summary.plot())
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines], means.T, atol=1e-5)
    assert texts(panel.get_legend().get_texts()) == sorted(PRICES)
    panel = drawn(summary.plot(kind="heatmap"))
    np.testing.assert_allclose(panel.images[0].get_array(), means, atol=1e-5)


def test_a_plot_goes_into_given_axes_and_says_that_the_fit_failed():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert fit_of_levels(PRICES, converged=False).plot("u", ax=right) is figure
    assert (left.has_data(), right.get_title("left")) == (False, "NOT CONVERGED")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "heatmap"}, "1 axes"), ({"kind": "pie"}, "kind"), ({"ax": 1}, "`ax`")],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of_levels(PRICES).summary("u").plot(**options)


def test_replicates_show_that_the_data_have_too_many_zeros():
    def model(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.HalfNormal())), obs=y)

    y = np.repeat([0, 4], 50)
    panel = drawn(fit_of(model, {"rate": around(2.0)}, y).plot_replicates())
    assert [bar.get_height() for bar in panel.patches][:5] == [50, 0, 0, 0, 50]
    assert panel.lines[0].get_ydata()[0] == pytest.approx(100 * np.exp(-2), abs=0.7)


@pytest.mark.parametrize(
    "y", [np.repeat([0.0, 0.01, 3.5], [30, 5, 15]), np.repeat([0, 1, 400], [30, 5, 15])]
)
def test_zeros_have_a_bar_to_themselves(y):
    def model(y):
        mean = numpyro.sample("mean", dist.HalfNormal())
        law = dist.Exponential(1 / mean) if y.dtype.kind == "f" else dist.Poisson(mean)
        numpyro.sample("y", law, obs=y)

    panel = drawn(fit_of(model, {"mean": around(2.0)}, y).plot_replicates())
    assert [bar.get_height() for bar in panel.patches][:2] == [30, 5]
    zeros = 0 if y.dtype.kind == "f" else 50 * np.exp(-2)
    assert panel.lines[0].get_ydata()[0] == pytest.approx(zeros, abs=0.5)


def test_replicates_are_censored_at_a_limit_that_all_rows_share():
    y = np.minimum(np.random.default_rng(0).normal(size=50), 0.5)
    fit = fit_near(lc.Regression("y | cens(c) ~ 1", {"y": y, "c": 1 * (y == 0.5)}))
    panel, s = drawn(fit.plot_replicates()), fit.get_samples()
    last = panel.patches[-1]
    assert last.get_height() == (y >= last.get_x() - 0.04 * last.get_width() / 0.92).sum()
    above = stats.norm.sf(last.get_x(), s["intercept"], s["sigma"]).mean()
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(50 * above, abs=0.7)


@pytest.mark.parametrize("side", [-1, 1])
def test_replicates_under_random_censoring_have_the_law_of_the_data(side):
    rng = np.random.default_rng(0)
    times, limits = rng.exponential(size=(2, 5000))
    response = Response("t", "numbers", side * np.minimum(times, limits))
    response = response._replace(censoring=side * (limits < times))
    found = censored(rng, side * rng.exponential(size=(4, 5000)), response, np.ones(5000))
    assert stats.kstest(side * found.ravel(), stats.expon(scale=0.5).cdf).statistic < 0.015


def test_of_500_slopes_those_that_stand_out_are_named():
    means = np.zeros(500)
    means[[0, 1, 2, 250, 499]] = 3, -2, 2, 1, -4
    fit = fit_of(lambda: lc.ridge("b", lc.sum_to_zero(500)), {"b": around(means, 0.1)})
    figure = fit.plot("b")
    figure.draw_without_rendering()
    assert texts(figure.axes[0].texts) == ["0", "1", "2", "250", "499"]
    boxes = [Text.get_window_extent(label) for label in figure.axes[0].texts]
    assert all(upper.y0 >= lower.y1 - 1 for upper, lower in pairwise(boxes))


def test_a_walk_is_a_curve_over_its_locations():
    times = [1990, 1991, 1995, 2005]
    fit = fit_of(lambda: lc.random_walk("u", 4, locations=times), {"u": zero_sum(np.ones(4), 1)})
    for each in (fit.plot("u"), pickle.loads(pickle.dumps(fit.summary("u"))).plot()):
        assert list(drawn(each).lines[0].get_xdata()) == times
        assert "band" in each.axes[0].get_title("right")


@pytest.mark.slow
@pytest.mark.parametrize("levels", [pd.date_range("2020", periods=5), [f"t{i}" for i in range(5)]])
def test_a_formulas_walk_and_its_effect_are_curves(levels):
    data = pd.DataFrame({"t": np.tile(levels, 2), "y": np.arange(10.0)})
    fit = fit_near(lc.Regression("y ~ C(t)", data, priors={"t": lc.random_walk}))
    for figure in (fit.plot("t"), fit.effect("t").plot()):
        assert "band" in drawn(figure).get_title("right")


@pytest.mark.parametrize("by", ["a", pytest.param("z", marks=pytest.mark.slow)])
def test_a_smooth_and_its_effect_are_one_fine_curve(by):
    rng = np.random.default_rng(0)
    data = {"x": rng.lognormal(size=60), "z": rng.normal(size=60), "a": list("pq") * 30}
    fit = fit_near(lc.Regression(f"y ~ a + s(x, by={by})", data | {"y": rng.normal(size=60)}))
    curve = drawn(fit.plot("s(x)")).lines[-1]
    effect = fit.effect("x", at={"a": "q"} if by == "a" else {"z": [0, 1]})
    effect = effect if by == "a" else effect.differences({"z": 0})
    assert len(effect) == 25
    line = drawn(effect.map(np.negative).plot()).lines[-1]
    assert len(line.get_xdata()) > 200
    np.testing.assert_allclose(line.get_xdata(), curve.get_xdata())
    assert np.ptp(line.get_ydata() + curve.get_ydata()) < 1e-4 * np.ptp(curve.get_ydata())
