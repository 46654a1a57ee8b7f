"""Weights give the model of the repeated rows."""

import pickle

import pytest

import numpyro_lincon as lc
from tests.regression.frames import frame

DATA = frame(120).assign(w=lambda d: d.w * (d.a != "r") * (d.food != "snail"))
DATA.loc[(DATA.a == "p") & (DATA.c == "w"), "w"] = 0


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ a * x + scale(z)", "gaussian"),
        ("k ~ a/c + bs(z, df=4)", "poisson"),
        ("food ~ a + z", "categorical"),
    ],
)
def test_levels_that_never_occurred_leave_the_model_of_the_repeated_rows(formula, family):
    weighted = lc.Regression(formula, DATA, family=family, weights="w")
    repeated = lc.Regression(formula, DATA.loc[DATA.index.repeat(DATA.w)], family=family)
    assert str(weighted).splitlines()[2:] == str(repeated).splitlines()[2:]
    assert "of weight zero whose levels never occurred" in str(weighted)
    assert str(pickle.loads(pickle.dumps(weighted))) == str(weighted)


def test_other_rows_of_weight_zero_stay():
    assert "; 120 rows that occurred" in str(lc.Regression("y ~ b + (1 | a)", DATA, weights="w"))


def test_weights_that_cannot_be_counts_are_told_of():
    with pytest.warns(UserWarning, match="'w' are not whole in 120 rows.*makes 1 observations"):
        lc.Regression("k ~ x", DATA.assign(w=1 / 120), family="poisson", weights="w")
    lc.Regression("y ~ x", DATA.assign(w=0.1 * 30), weights="w")
