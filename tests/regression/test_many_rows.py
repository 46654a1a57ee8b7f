"""On many rows the checks start from a sample, and still see what only a few of the rows show."""

import warnings

import numpy as np
import pytest

import numpyro_lincon as lc
from numpyro_lincon._regression import specification_of
from numpyro_lincon._regression.design import centring, layout, number_rows
from numpyro_lincon._regression.formula import distinct_values

COUNT = 100_000
RNG = np.random.default_rng(0)
DATA = {name: RNG.normal(size=COUNT) for name in "xzy"} | {"g": RNG.integers(50, size=COUNT)}
UNSAMPLED = np.setdiff1d(np.arange(COUNT), layout.screening_rows(COUNT)[0])[:200]


@pytest.mark.parametrize(
    ("formula", "copied", "message"),
    [("y ~ x + c", "x", "exactly collinear"), ("y ~ x + (1 | g) + (1 | c)", "g", "same groups")],
)
def test_a_repeated_term_is_told_of_unless_rows_outside_the_sample_differ(formula, copied, message):
    data = DATA | {"c": DATA[copied].copy()}
    with pytest.warns(UserWarning, match=message):
        lc.Regression(formula, data)
    data["c"][UNSAMPLED] = 3
    with warnings.catch_warnings(action="error"):
        lc.Regression(formula, data)


@pytest.mark.parametrize("rows", [UNSAMPLED, slice(None)], ids=["few", "all"])
def test_priors_are_widened_as_they_would_be_with_no_sample(rows, monkeypatch):
    gap = np.zeros(COUNT)
    gap[rows] = 1e-3 * DATA["z"][rows]
    data = {"x": DATA["x"], "c": DATA["x"] + gap, "y": DATA["y"] + 2e3 * gap}
    screened = repr(lc.Regression("y ~ x + c", data))
    monkeypatch.setattr(layout, "SCREENED_ROWS", COUNT)
    assert screened == repr(lc.Regression("y ~ x + c", data))
    assert "widened" in screened


def test_columns_are_centred_alike_whole_and_in_pieces(monkeypatch):
    data = DATA | {"x": 1e6 + DATA["x"], "w": RNG.integers(3, size=COUNT)}

    def centred():
        model = lc.Regression("y ~ x * z + poly(z, 2):x + I(x^2)", data, weights="w")
        centrings = specification_of(model).predictor.centrings.values()
        return np.hstack([x.unit for x in centrings])

    with warnings.catch_warnings(action="ignore"):
        in_pieces = centred()
        monkeypatch.setattr(centring, "PIECE_ROWS", COUNT)
        np.testing.assert_allclose(in_pieces, centred(), 1e-3)


@pytest.mark.parametrize(
    "values", [np.int8([127, -128, 5] * 30), np.array([2**63 - 1, -(2**63)]), [0.5, -0.0, 0.0]]
)
def test_values_are_numbered_as_numpy_does(values):
    expected = np.unique(values, return_inverse=True)
    np.testing.assert_equal(distinct_values(np.asarray(values)), tuple(expected))


def test_a_repeat_in_the_last_row_is_found():
    numbers = number_rows([np.append(DATA["x"], DATA["x"][0])], COUNT + 1)
    assert numbers[0] == numbers[-1]
    assert len(np.unique(numbers)) == COUNT
