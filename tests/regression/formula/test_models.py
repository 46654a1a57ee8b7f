"""Whole models span what R's model matrices do, and read their data as the formula's parts do."""

import io
import pickle
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import shapes
from tests.regression.formula.reading import FROM_R, table
from tests.stored.test_meanings import load

DATA = table("large")


def means(model, *args):
    """Draws of the mean from the prior, as columns."""

    def draw(key):
        return handlers.trace(handlers.seed(model, key)).get_trace(*args, y=None)["y_mean"]["value"]

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 40))).T


@pytest.mark.slow
@pytest.mark.parametrize("text", FROM_R["spans"])
def test_a_random_formula_spans_the_columns_of_rs_model_matrix(text):
    with warnings.catch_warnings(action="ignore"):
        found = means(lc.Regression(f"y ~ {text}", DATA))
    basis, sizes, _ = np.linalg.svd(found, full_matrices=False)
    basis, expected = basis[:, sizes > 1e-6 * sizes[0]], FROM_R["spans"][text]
    assert basis.shape[1] == expected["rank"]
    np.testing.assert_allclose(
        basis @ (basis.T @ expected["vector"]), expected["vector"], atol=1e-3
    )


def test_an_untidy_file_gives_the_model_of_the_tidy_one():
    tidy = DATA[["y", "x", "a"]].replace("p", "\u00e9")
    text = tidy.to_csv(index=False).replace(",", ", ", 2).replace("\u00e9", "e\u0301", 3) + ",,\n"
    untidy = pd.read_csv(io.StringIO(text))
    expected = str(lc.Regression("y ~ .", tidy)).splitlines()[2:]
    for data in (untidy, pa.Table.from_pandas(untidy)):
        model = lc.Regression("y ~ .", data)
        assert str(pickle.loads(pickle.dumps(model))).splitlines()[2:] == expected


def test_only_a_model_that_an_earlier_release_stored_needs_formulaic(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert shapes(lc.Regression("y ~ a * cr(x, df=3)", DATA))["a:cr(x, df=3)"] == (3, 3)
    with pytest.raises(ImportError, match=r"pip install \"numpyro-lincon\[formula\]\""):
        load("others_07ec1c6")
