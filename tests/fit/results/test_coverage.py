"""The table of a simulation study, on made-up posteriors whose performance is known."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import numpyro_lincon as lc
from numpyro_lincon._base.input import Axis

FITS, BIAS = 1000, np.array([0.0, 1.0])
TRUTH = np.random.default_rng(0).normal(size=(FITS, 2))


def batch_of(seed, ok=True, count=FITS):
    """Each posterior is a unit normal about an estimate that has a unit error and `BIAS`."""
    estimates = TRUTH[:count] + BIAS + np.random.default_rng(seed).normal(size=(count, 2))
    draws = estimates[:, None, None] + norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    samples = {"b": draws.astype("f4"), "pinned": np.full((count, 1, 200), 0.1, "f4")}
    axes = {"b": (Axis("soil", ("sand", "clay")),)}
    return lc.BatchResult(samples, None, np.resize(ok, count), {}, _axes=axes)


def test_the_scores_have_their_closed_forms():
    batch = pickle.loads(pickle.dumps(batch_of(1)))
    table = batch.coverage({"b": TRUTH, "pinned": 0.1}, 0.8)
    assert list(table) == ["b[sand]", "b[clay]", "pinned"]
    assert table["pinned"].coverage == 1
    found, z = table.to_pandas()[:2], norm.ppf(0.9)
    coverage = norm.cdf(z - BIAS) - norm.cdf(-z - BIAS)
    for name, true in {"bias": BIAS, "rmse": np.hypot(1, BIAS), "coverage": coverage}.items():
        assert (abs(found[name] - true) < 3.5 * found[f"{name}_se"]).all()


def test_the_monte_carlo_errors_are_the_spread_between_studies():
    studies = [batch_of(i, count=30).coverage({"b": TRUTH[:30]})["b[clay]"] for i in range(100)]
    np.testing.assert_allclose(np.mean(studies, 0)[1::2], np.std(studies, 0)[::2], rtol=0.25)


def test_failed_fits_are_left_out_and_unconverged_ones_are_counted(monkeypatch):
    batch = replace(batch_of(1, [True, True, True, False], 8), diagnostics={"r_hat": None})
    monkeypatch.setattr(lc.BatchResult, "converged", batch.ok & (np.arange(8) > 0))
    batch.samples["b"][~batch.ok] = np.nan
    table = batch.coverage({"b": pd.Series({"clay": 5.0, "sand": 0.0})})
    assert table["b[clay]"].bias == pytest.approx(batch.samples["b"][batch.ok, ..., 1].mean() - 5)
    assert (table.num_fits, table.num_unconverged, table.num_failed) == (6, 1, 2)
    assert "NOT CONVERGED: 1 of them, which are counted.\nFAILED: 2 more" in str(table)


@pytest.mark.parametrize(
    ("changes", "truth", "message"),
    [
        ({}, TRUTH, "must map sites"),
        ({}, {"c": 0}, "'c', which is no site"),
        ({}, {"b": np.zeros(4)}, r"shape \(2,\).*\(4, 2\)"),
        ({}, {"b": np.nan}, "finite"),
        ({"samples": {}}, {"b": 0}, "without `summarize`"),
        ({"ok": np.arange(4) < 1}, {"b": 0}, "1 of 4"),
    ],
)
def test_a_bad_request_is_explained(changes, truth, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replace(batch_of(1, count=4), **changes).coverage(truth)
