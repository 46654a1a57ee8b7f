"""A picture shows the numbers of its summary, under the data's own words."""

import io
from itertools import pairwise

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure

import numpyro_lincon as lc
from tests.fit.results.made_up import around, fit_of, zero_sum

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
