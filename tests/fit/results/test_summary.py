"""Summaries, their differences, and how they print."""

import itertools
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_lincon as lc
from tests.fit.results.made_up import DRAWS, around, fit_of, zero_sum

SOIL = lc.Factor(pd.Series(["<b>clay", "loam & $1", "sand"], name="soil"))
YEAR = lc.Factor(pd.Series([2001, 2002, 2002], name="year"))
SAMPLES = {
    "a": around(1.0, 1, seed=1),
    "soil_tau": around(2.0, 0.1),
    "soil": zero_sum(np.arange(3.0), 1, seed=2),
    "cell": zero_sum(np.eye(3, 2), 1, seed=3),
    "b_corr": np.eye(2) + around(0.5, 0.1)[:, None, None] * (1 - np.eye(2)),
}


def model():
    numpyro.sample("a", dist.Normal())
    lc.hierarchical_ridge("soil", SOIL.constraint())
    lc.ridge("cell", SOIL.cross(YEAR).constraint())
    lc.correlated_ridge("b", SOIL.constraint(), 2)


@pytest.fixture(scope="module")
def fit():
    return fit_of(model, SAMPLES)


def test_the_draws_follow_the_rows(fit):
    summary = fit.summary(["soil", "a"])
    expected = np.column_stack([SAMPLES["soil"], SAMPLES["a"]])
    np.testing.assert_allclose(summary.draws, expected, 1e-6)
    np.testing.assert_allclose(summary.to_pandas()["mean"], expected.mean(0), atol=1e-6)
    found = summary.differences("a")
    assert list(found)[-1] == "soil[sand] - a"
    np.testing.assert_allclose(found.draws, expected[:, :3] - expected[:, 3:], atol=1e-5)


def test_a_row_is_found_by_its_label_or_its_levels(fit):
    soil, cell = fit.summary("soil"), fit.summary("cell")
    assert soil["sand"] == soil["soil[sand]"]
    assert cell["sand", 2002] == cell["sand, 2002"] == cell["cell[sand, 2002]"]
    assert "peat" not in soil
    with pytest.raises(KeyError, match=r"'peat'.* 'soil\[sand\]'"):
        soil["peat"]


def test_every_later_row_less_every_earlier_one(fit):
    found, draws = fit.summary("soil", prob=0.5).differences(), SAMPLES["soil"]
    for (i, j), (label, row) in zip(
        itertools.combinations(range(3), 2), found.items(), strict=True
    ):
        gap = draws[:, j] - draws[:, i]
        assert label == f"soil[{SOIL.levels[j]} - {SOIL.levels[i]}]"
        expected = gap.mean(), gap.std(), *np.quantile(gap, [0.25, 0.75]), (gap > 0).mean()
        np.testing.assert_allclose([*row[:4], row.prob_positive], expected, atol=1e-5)
    assert "P(>0)" in str(found)
    assert found.to_pandas().columns[-1] == "prob_positive"


def test_differences_from_a_row_and_from_a_level(fit):
    cell, draws = fit.summary("cell"), SAMPLES["cell"]
    flat = draws.reshape(DRAWS, -1)
    np.testing.assert_allclose(
        cell.differences(("sand", 2002)).draws, flat[:, :-1] - flat[:, -1:], atol=1e-5
    )
    by_year = cell.differences(2001)
    assert list(by_year)[-1] == "cell[sand, 2002 - 2001]"
    np.testing.assert_allclose(by_year.draws, draws[..., 1] - draws[..., 0], atol=1e-5)


def test_differences_that_cannot_be_made_are_explained(fit):
    with pytest.raises(ValueError, match="`reference` is 'peat', which names no row"):
        fit.summary("soil").differences("peat")
    with pytest.raises(ValueError, match="need two rows"):
        fit.summary("a").differences()
    many = fit_of(lambda: None, {"u": around(np.zeros(101), 1)}).summary()
    with pytest.raises(ValueError, match=r"5,050 pairs.*reference='u\[0\]'"):
        many.differences()
    assert len(many.differences(0)) == 100


def test_the_printed_fit_has_its_notes_and_scales():
    lines = str(fit_of(model, SAMPLES, notes=("It went on in float64.",))).splitlines()
    assert lines[1] == "It went on in float64."
    assert [line.split("  ")[0] for line in lines[-3:]] == ["scales", "soil_tau", "b_corr[0, 1]"]


def test_a_notebook_gets_tables_whose_labels_are_text(fit):
    for shown in (fit, fit.summary("soil")):
        page = ElementTree.fromstring(shown._repr_html_())
        assert "soil[<b>clay]" in [cell.text for cell in page.iter("th")]
    long = fit_of(lambda: None, {"u": around(np.zeros(450))}).summary()._repr_html_()
    assert "50 more" in long


def test_what_comes_from_an_unconverged_fit_says_so():
    found = fit_of(model, SAMPLES, converged=False).summary("soil").differences()
    assert str(found).startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in found._repr_html_()
    assert found.plot().axes[0].get_title("left") == "NOT CONVERGED"
    assert found.to_pandas().attrs == {"converged": False}


def test_a_large_site_is_summarized_in_little_memory(monkeypatch):
    monkeypatch.setattr("numpyro_lincon._fit.results.quantity.CHUNK_ENTRIES", 2**14)
    fit = fit_of(lambda: None, {"mu": np.tile(around(np.zeros(1), 1), (5, 1000))})
    tracemalloc.start()
    summary = fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["mu[999]"] == pytest.approx(summary["mu[0]"])
    assert peak < fit.samples["mu"].nbytes / 4


@pytest.mark.parametrize(("centre", "sd"), [(1.7e9, 0.1), (-3e13, 20.0), (1.0, 1e-9), (0.0, 1e-12)])
def test_printed_numbers_reach_the_second_digit_of_the_sd(centre, sd):
    summary = fit_of(lambda: None, {"a": around(centre, sd)}, in_float64=True).summary()
    printed = [float(x) for x in str(summary).splitlines()[-1].split()[1:5]]
    np.testing.assert_allclose(printed, summary["a"][:4], rtol=0, atol=0.06 * sd)


def test_a_heavy_tail_leaves_the_interval_its_digits():
    draws = around(0.2, 0.01)
    draws[0] = 1e5
    summary = fit_of(lambda: None, {"a": draws}).summary()
    printed = [float(x) for x in str(summary).splitlines()[-1].split()[3:5]]
    np.testing.assert_allclose(printed, summary["a"][2:4], atol=1e-3)


def test_a_function_of_the_draws_keeps_the_labels(fit):
    summary = fit.summary(["soil", "a"])
    mapped = summary.map(np.exp)
    assert list(mapped) == list(summary)
    assert mapped["a"].mean == pytest.approx(np.exp(SAMPLES["a"]).mean(), rel=1e-5)
    assert mapped["a"].upper == pytest.approx(np.exp(summary["a"].upper), rel=1e-3)
    for function, message in [(np.log, "not finite at some"), (np.sum, "shape"), (2, "Pass a")]:
        with pytest.raises((TypeError, ValueError), match=message):
            summary.map(function)


@pytest.mark.parametrize("reference", [None, 2001, ("sand", 2002)])
def test_ratios_are_differences_on_the_log_scale(fit, reference):
    logs = fit.summary("cell")
    ratios, differences = logs.map(np.exp).ratios(reference), logs.differences(reference)
    assert list(ratios) == [label.replace(" - ", " / ") for label in differences]
    np.testing.assert_allclose(ratios.draws, np.exp(differences.draws), rtol=1e-5)
    with pytest.warns(UserWarning, match="reach zero") as caught:
        logs.ratios(reference)
    assert caught[0].filename == __file__


def test_a_hypothesis_is_its_left_side_less_its_right(fit):
    a, soil, tau = (SAMPLES[name] for name in ("a", "soil", "soil_tau"))
    expected = {
        "soil[sand] - soil[<b>clay] > 2": soil[:, 2] - soil[:, 0] - 2,
        "0 < a": -a,
        "a <= soil_tau / 2": a - tau / 2,
        "cell[*, 2002] > a: cell[<b>clay, 2002]": SAMPLES["cell"][:, 0, 1] - a,
        "cell[*, 2002] > a: cell[loam & $1, 2002]": SAMPLES["cell"][:, 1, 1] - a,
        "cell[*, 2002] > a: cell[sand, 2002]": SAMPLES["cell"][:, 2, 1] - a,
    }
    found = fit.hypothesis(next(iter(expected)), "0 < a <= soil_tau / 2", "cell[*, 2002] > a")
    assert list(found) == list(expected)
    np.testing.assert_allclose(found.draws.T, list(expected.values()), atol=1e-5)
    assert found["0 < a"].prob_positive == (a < 0).mean()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ((), "one or more"),
        ((["a > 0"],), "as text"),
        (("a",), "must compare"),
        (("soil[snad] > 0",), r"Did you mean 'soil\[sand\]'"),
        (("a * soil_tau > 0",), "not linear"),
        (("soil_* > 0",), "no coefficient matches"),
    ],
)
def test_a_bad_hypothesis_is_explained(fit, texts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit.hypothesis(*texts)


@pytest.mark.parametrize("name", ["1|g_tau", "x|g", "s(x)_tau", "I(x^2):a", "a/b"])
def test_a_hypothesis_takes_labels_as_they_are_printed(name):
    fit = fit_of(lambda: lc.ridge(name, lc.sum_to_zero(2)), {name: zero_sum(np.eye(2)[0], 1)})
    first, second = (f"`{x}`" if "/" in x else x for x in fit.summary(name))
    found = fit.hypothesis(f"2 * {first} > 1-{second}")
    np.testing.assert_allclose(found.draws[:, 0], fit.get_samples()[name] @ [2, 1] - 1, atol=1e-5)


def test_a_hypothesis_names_the_parts_of_a_composition_as_constraints_do():
    data = dict(zip("yuvw", np.random.default_rng(0).uniform(size=(4, 9)), strict=True))
    draws = {"intercept": around(0.0), "composition": zero_sum(np.arange(3.0), 1)}
    found = fit_of(lc.Regression("y ~ composition(u, v, w)", data), draws).hypothesis("w > v")
    np.testing.assert_allclose(found.draws[:, 0], draws["composition"] @ [0, -1, 1], atol=1e-5)
