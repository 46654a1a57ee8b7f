"""Arguments as people hold them reach the model as copies, in a form that it can use."""

import collections
import dataclasses
import decimal
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro import sample

import numpyro_lincon as lc
from tests.inference.checks.models import (
    CODES,
    HOLED,
    SEEN,
    X,
    Y,
    check,
    groups,
    latent,
    line,
    observe,
)

LABELS = np.array(["a", "b", "c"])[CODES]
DATES = pd.date_range("2020-01-01", periods=24)
COLUMNS = {
    "pandas": pd.Series,
    "nullable": lambda x: pd.Series(x).convert_dtypes(),
    "an index": pd.Index,
    "categorical": lambda x: pd.Series(x).astype("category"),
    "polars": pl.Series,
    "a list": np.ndarray.tolist,
    "objects": lambda x: x.astype(object),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_serves_as_an_array(kind):
    def model(codes, x, y):
        observe(latent("u", 3)[codes] + latent() * x, y)

    column = COLUMNS[kind]
    (codes, x), named = check(model, column(CODES), column(X), y=column(Y))
    assert type(x) is np.ndarray
    np.testing.assert_equal([np.asarray(v) for v in (codes, x, named["y"])], [CODES, X, Y])


def test_decimals_and_unsigned_columns_become_plain_numbers():
    x, y = pl.Series(CODES, dtype=pl.UInt8), pd.Series([decimal.Decimal("0.5")] * 24)
    x, y = check(line, x, y)[0]
    np.testing.assert_equal([x - 1, y], [CODES - 1, np.full(24, 0.5)])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_is_what_the_model_takes_it_for(library):
    frame = library.DataFrame({"x": X, "y": Y, "soil": LABELS})

    def by_hand(d):
        observe(latent("u", 3)[lc.Factor(d["soil"]).codes], d["y"].to_numpy())

    def by_column(d):
        observe(latent("u", 3)[lc.Factor(d["soil"]).codes] * d["x"] / len(d), d["y"])

    (kept,), _ = check(by_hand, frame)
    assert kept is not frame
    assert kept.equals(frame)
    (table,), _ = check(by_column, frame)
    np.testing.assert_equal(pickle.loads(pickle.dumps(table)).x, X)
    (matrix,), _ = check(lambda d: observe(d @ latent("b", 2)), frame[["x", "y"]])
    np.testing.assert_equal(matrix, np.c_[X, Y])


def test_only_the_columns_that_must_become_arrays_do():
    def model(scale, x, y):
        u = lc.ridge("u", lc.Factor(LABELS).constraint(), scale=scale)
        observe(u[CODES] * x.rolling(2, min_periods=1).mean().to_numpy(), y)

    scale = pd.Series([3.0, 2.0, 1.0], index=["c", "b", "a"])
    found, _ = check(model, scale, pd.Series(X), pd.Series(Y))
    assert list(map(type, found)) == [pd.Series, pd.Series, np.ndarray]


def test_an_array_that_a_latent_bounds_becomes_one_of_jax():
    def model(x, y):
        sample("y", dist.Uniform(0, sample("top", dist.Pareto(y.max(), 1.0))), obs=y)

    (x, y), _ = check(model, X, abs(Y))
    assert (isinstance(x, np.ndarray), isinstance(y, jax.Array)) == (True, True)
    with pytest.raises(TypeError, match=r"jnp\.asarray"):
        check(lambda: model(X, abs(Y)))


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (line, DATES.to_numpy(), "`x` has dates"),
        (line, pd.Series(DATES.tz_localize("UTC")), "`x` has dates"),
        (line, pl.Series(DATES.to_numpy()).dt.date(), "`x` has dates"),
        (line, pd.Series(DATES - DATES[0]), "`x` has dates"),
        (line, pd.Series(HOLED, dtype="Float64"), "`x` has missing"),
        (line, pl.Series(HOLED, nan_to_null=True), "`x` has missing"),
        (line, np.ma.masked_array(X, ~SEEN), "`x` has missing"),
        (line, [None, *X[1:]], "`x` has missing"),
        (groups, pd.Series(CODES, dtype="Int64").where(SEEN), "`codes` has missing"),
        (groups, LABELS, "`codes` has strings.*lc.Factor"),
        (groups, pd.Series(LABELS, dtype="category"), "`codes` has strings"),
        (lambda d, y: groups(d["soil"], y), {"soil": pl.Series(LABELS)}, r"`d\['soil'\]` has str"),
        (lambda d, y: line(d.x, y), pd.DataFrame({"x": HOLED}), r"`d\['x'\]` has missing"),
        (line, pd.Series(X)[::-1], "same row labels in different orders"),
    ],
)
def test_what_is_not_numbers_is_refused_by_name(model, x, message):
    with pytest.raises(ValueError, match=message):
        check(model, x, pd.Series(Y))


def test_a_model_may_read_dates_and_text_itself_and_keeps_its_own_errors():
    def model(t, labels, y):
        line((t - t[0]) / np.timedelta64(1, "D") + (labels == "a"), y)

    np.testing.assert_equal(check(model, DATES.to_numpy(), LABELS, Y)[0][1], LABELS)
    with pytest.raises((ValueError, TypeError), match="broadcast"):
        check(model, DATES.to_numpy(), LABELS, Y[:5])


@dataclasses.dataclass(frozen=True)
class Record:
    x: np.ndarray


Pair = collections.namedtuple("Pair", "x other")


@pytest.mark.parametrize(
    ("wrap", "read"),
    [
        (lambda x: x, lambda x: x),
        (lambda x: {"z": 1, "a": [x]}, lambda d: d["a"][0]),
        (lambda x: Pair(x, None), lambda d: d.x),
        (Record, lambda d: d.x),
        (lambda x: pd.Series(x, copy=False), lambda d: d.to_numpy()),
        (pl.Series, lambda d: d.to_numpy()),
        (lambda x: pl.DataFrame({"x": x}), lambda d: d["x"].to_numpy()),
        (jax.device_put, lambda x: x.at[0].add(0.0)),
    ],
)
def test_later_edits_do_not_reach_the_copy(wrap, read):
    x = X.astype(np.float32)
    given = wrap(x)
    (kept,), _ = check(lambda d: line(read(d), Y), given)
    x[:] = 0
    assert type(kept) is type(given)
    np.testing.assert_equal(np.asarray(read(kept)), X.astype(np.float32))


def test_what_is_no_array_reaches_the_model_untouched():
    given = 0.5, 3, "text", None, jnp.exp, [], lc.sum_to_zero(3), lc.Factor(LABELS)
    found, _ = check(lambda *_: line(X, Y), *given)
    assert all(x is y for x, y in zip(found, given, strict=True))


def test_an_array_is_freed_from_its_device():
    (x, _), _ = check(line, jax.device_put(X, jax.devices()[-1]), Y)
    assert not x.committed


@pytest.mark.parametrize(
    "other", [dist.Laplace, dist.Normal(0, 1), jnp, np.float32, np.ndarray, pd.DataFrame, jnp.exp]
)
def test_an_argument_that_is_no_data_arrives_as_it_is(other):
    def model(x, y, given):
        assert given is other
        line(x, y)

    assert check(model, X, Y, other)[0][2] is other
