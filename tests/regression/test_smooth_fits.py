"""Smooths converge at the defaults, agree with R on real data, and find a known truth."""

from functools import cache

import numpy as np
import pytest

import numpyro_lincon as lc
from tests.regression import textbook_smooths as textbook

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
SKEWED, NOISE = np.append(RNG.lognormal(size=198), [80, 3000]), 0.3 * RNG.normal(size=200)
TIED = SKEWED.round().clip(0, 12)


@cache
def fitted(name):
    return lc.fit(0, textbook.model(name), progress_bar=False)


@pytest.mark.parametrize("name", textbook.CASES)
def test_a_textbook_smooth_converges_and_agrees_with_r(name):
    """The bases differ, and R takes its smoothness as known, so the fits can only be near."""
    assert fitted(name).converged
    assert fitted(name).diagnostics["divergences"] == 0
    for gaps, ratios in textbook.distances(name, fitted(name)).values():
        assert np.sqrt(np.mean(gaps**2)) < 1
        assert 0.8 < np.median(ratios) < 1.35


def test_svi_comes_near_nuts():
    fit = lc.fit(0, textbook.model("insulation"), method="svi", progress_bar=False)
    gaps, ratios = textbook.distances("insulation", fit)["linear"]
    expected_gaps, expected_ratios = textbook.distances("insulation", fitted("insulation"))[
        "linear"
    ]
    np.testing.assert_allclose(gaps, expected_gaps, atol=0.4)
    np.testing.assert_allclose(ratios, expected_ratios, rtol=0.25)


@pytest.mark.parametrize(
    ("options", "x", "truth"),
    [
        ("", SKEWED, np.sin(2 * np.log(SKEWED))),
        (', shape="increasing"', SKEWED, np.log(SKEWED)),
        (', shape="increasing"', SKEWED, SKEWED / 2),
        (', shape="concave"', SKEWED, np.log(SKEWED)),
        (', k=8, shape="increasing"', TIED, np.minimum(TIED, 3)),
    ],
)
def test_a_smooth_of_an_untidy_column_converges_on_the_truth(options, x, truth):
    model = lc.Regression(f"y ~ s(x{options})", {"x": x, "y": truth + NOISE})
    fit = lc.fit(0, model, progress_bar=False)
    assert fit.converged
    assert np.std(fit.predict(1)["y_mean"].mean(0) - truth) < 0.4 * NOISE.std()
