"""Frequency weights act as repeated rows in every transform and summary."""

import numpy as np
import pytest

from tests.regression.formula.reading import fitted, table, values

pytestmark = pytest.mark.quick
DATA = table("large")
# The rows with the least and the greatest x never occurred.
WEIGHTS = np.random.default_rng(0).geometric(0.2, len(DATA)) * DATA.x.between(1, 9).to_numpy()
REPEATED = DATA.loc[DATA.index.repeat(WEIGHTS)]

SUMMARIES = [
    "mean(x)",
    "sd(x)",
    "var(x)",
    "median(x)",
    "quantile(x,0.37)",
    "sum(x)",
    "min(x)",
    "max(x)",
    "max(x,z)",
    "IQR(x)",
    "mad(x)",
    "length(x)",
    "mean(f)",
    "x.mean()",
    "x.std()",
    "x.var(ddof=1)",
    "x.max()",
    "np.std(x)",
    "np.median(x)",
    "np.ptp(x)",
    "np.percentile(x,90)",
    "np.quantile(x,q=0.1)",
    "np.average(x)",
    "mean(x[a=='p'])",
    "mean(abs(x-mean(x)))",
]
TRANSFORMS = [
    "scale(x)",
    "center(x)",
    "scale(x,center=FALSE)",
    "poly(x,3)",
    "bs(x,df=6)",
    "ns(x,df=4)",
    "ns(k,df=3)",
    "bs(x,knots=quantile(x,c(0.2,0.7)))",
    "bs(x,df=5,Boundary.knots=range(x))",
    "cr(x,df=4)",
    "scale(poly(x,2))",
    "cc(x,df=3,period=10)",
    "poly(scale(log(x+1)),2)",
]
BY_REPEATING = ["np.linalg.norm(x)", "np.nanmean(x)", "mean(2*x[f])", "x.mean(axis=0)"]


@pytest.mark.parametrize("text", [*(f"z - {x}" for x in SUMMARIES + BY_REPEATING), *TRANSFORMS])
def test_weights_are_repeated_rows(text):
    some = REPEATED[::7]
    expected = values(text, REPEATED, some)
    np.testing.assert_allclose(values(text, DATA, some, WEIGHTS), expected, rtol=1e-8, atol=1e-10)


def test_the_repeated_rows_give_numpys_summaries():
    x = REPEATED.x.to_numpy()
    expected = {"sd(x)": x.std(ddof=1), "np.std(x)": x.std(), "np.median(x)": np.median(x)}
    expected |= {"np.percentile(x, 13)": np.percentile(x, 13), "x.sum()": x.sum()}
    for text, value in expected.items():
        np.testing.assert_allclose(values(f"0 * z + {text}", DATA, weights=WEIGHTS), value)


def test_huge_weights_repeat_no_rows():
    huge = WEIGHTS * 1e13
    for text in [*(f"z - {x}" for x in SUMMARIES), *TRANSFORMS]:
        assert np.isfinite(values(text, DATA, weights=huge)).all()
    expected = (DATA.x - REPEATED.x.mean()) / REPEATED.x.std(ddof=0)
    np.testing.assert_allclose(values("scale(x)", DATA, weights=huge), expected)


@pytest.mark.parametrize(
    ("text", "weights", "message"),
    [
        ("y ~ I(x / np.linalg.norm(x))", WEIGHTS * 1e13, "only by repeating the rows"),
        ("y ~ I(x / np.linalg.norm(x))", WEIGHTS / 2, "whole `weights`"),
        ("y ~ scale(x)", WEIGHTS / WEIGHTS.sum(), "count as 1 in all.*`weights`"),
        ("y ~ I(z / IQR(2 * x[f]))", WEIGHTS, "no weights"),
        ("np.cumsum(y) ~ x", WEIGHTS, "could not be weighted"),
    ],
)
def test_what_cannot_be_weighted_is_refused(text, weights, message):
    with pytest.raises(ValueError, match=message):
        fitted(text, DATA, weights)
