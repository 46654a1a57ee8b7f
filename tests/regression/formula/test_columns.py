"""Columns are read as their owner means them, from whatever library and file they come."""

import datetime
import io
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import numpyro_lincon as lc
from numpyro_lincon._regression.formula import Frame, factor_of, read_column, read_rows
from tests.regression.formula.reading import fitted, rows_of, values

pytestmark = pytest.mark.quick
IDS = [2**60 + i for i in range(4)]
DAYS = pd.date_range("2023-05-01", periods=20)
JOINED, APART = "Gen\u00e8ve", "Gene\u0300ve"


def factor(column, text="g", is_asked=False):
    data = {"y": np.zeros(len(column)), "g": column}
    (expression,) = fitted(f"y ~ {text}", data).atoms[0].parts
    return factor_of(expression, rows_of(data, "g"), is_asked or text != "g")


def encode(found, column):
    rows = read_rows(Frame({"g": column}), "g", "Fill them in.", groups="g")
    return found.encode(rows, allow_new=True).tolist()


@pytest.mark.parametrize("mark", ["NA", " NA", ".", "N/A", "#N/A", "nan", "NULL", "?", "-"])
@pytest.mark.parametrize("text", ["y ~ g", "y ~ (1 | g)", "y ~ I(g == 'F')", "g ~ y"])
def test_a_mark_of_missing_values_is_told_of(mark, text):
    with pytest.warns(UserWarning, match=re.escape(f"'g' has the label {mark.strip()!r}")):
        fitted(text, {"y": [1, 2, 3], "g": ["F", "M", mark]})


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (["NA", "ZA", "BW"], "g"),
        (["NA", "EMEA", "APAC"], "g"),
        (["Na", "K", "Ca"], "g"),
        (["none", "low", "high"], "g"),
        (["None", "Mild", "unknown"], "g"),
        (["+", "-", "+"], "g"),
        (["F", "M", "NA"], "C(g)"),
        (["F", "M", "NA"], "I(g == 'NA')"),
        (pd.Categorical(["F", "M", "NA"]), "g"),
        (["5 mg", "10 mg", "20 mg"] * 4, "g"),
        (["2020-01-06", "2020-06-01", "2021-01-04"] * 4, "g"),
        ([f"{year}-{(year + 1) % 100:02}" for year in range(1995, 2020)], "g"),
        ([f"{age}-{age + 4}" for age in range(0, 90, 5)], "g"),
        ([f"{row}{seat}" for row in range(1, 9) for seat in "ABC"], "g"),
        (DAYS.astype(str), "C(g)"),
        ([1e18, 2.5e19, 1e20], "C(g)"),
    ],
)
def test_labels_raise_no_false_alarm(column, text):
    with warnings.catch_warnings(action="error"):
        assert min(encode(factor(column, text), column)) == 0


@pytest.mark.parametrize(
    ("column", "message"),
    [
        *(
            (DAYS.strftime(form), "dates or times")
            for form in ("%Y-%m-%d", "%d/%m/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%FT%TZ")
        ),
        (pd.date_range("2020", periods=20, freq="MS").strftime("%Y-%m"), "dates or times"),
        ([f"{hour}:30" for hour in range(20)], "dates or times"),
        ([f"{60 + i}.5 kg" for i in range(20)], "with a unit"),
        ([f"{i},5°C" for i in range(20)], "with a unit"),
        ([f"{150 + i}cm" for i in range(8)], "with a unit"),
    ],
)
def test_measurements_in_text_are_no_factor(column, message):
    with pytest.raises(ValueError, match=rf"'g' holds .*{message}.*write C\(g\)"):
        factor(column)
    assert len(factor(column, is_asked=True).levels) == len(column)


@pytest.mark.parametrize(
    "column",
    [
        [None, *IDS],
        [np.nan, *map(Decimal, IDS)],
        pd.Series([None, *IDS], dtype="Int64"),
        pd.Series([None, *IDS], dtype="UInt64").astype("category"),
        pd.Series([None, *IDS], dtype="int64[pyarrow]"),
        pl.Series([None, *IDS]),
        pa.chunked_array([[None], IDS], pa.int64()),
        np.ma.masked_equal([0, *IDS], 0),
    ],
)
def test_long_ids_keep_their_digits_beside_a_gap(column):
    rows = read_rows(Frame({"g": column}), "g", None)
    assert (rows.num_dropped, rows.columns["g"].as_labels()[1]) == (1, tuple(IDS))


def test_long_ids_in_expressions_beyond_int64_and_already_rounded():
    assert values("g %% 4", {"y": IDS, "g": IDS}).tolist() == [0, 1, 2, 3]
    assert values(f"g == {IDS[1]}", {"y": IDS, "g": IDS}).sum() == 1
    assert factor([10**20, 10**20 + 1], is_asked=True).levels == (10**20, 10**20 + 1)
    for rounded in (np.float64([*IDS, 2**60 + 999]), np.float32([123456789, 223456789])):
        with pytest.warns(UserWarning, match="cannot keep all their digits"):
            encode(factor(rounded, is_asked=True), rounded)
        with pytest.warns(UserWarning, match="cannot keep all their digits"):
            lc.Factor(rounded)


@pytest.mark.parametrize(
    "entries", [[1.5, 2, 3], [1, 2, 3], [*"abc"], [True, False, True], DAYS[:3]]
)
def test_masked_entries_are_missing(entries):
    column = read_column("x", np.ma.masked_array(np.asarray(entries), [False, True, False]))
    assert column.missing.tolist() == [False, True, False]


@pytest.mark.parametrize("library", [np.asarray, pd.Series, pl.Series, pa.array])
def test_float32_is_read_as_the_decimals_that_it_shows(library):
    shown = [0.1, 0.7, 1234.567, 3e-9, -0.3, 2.0**24]
    data = {"y": np.zeros(6), "x": library(np.float32(shown))}
    assert values("x", data).tolist() == shown
    assert values("x > 0.1 | x == -0.3", data).tolist() == [0, 1, 1, 0, 1, 1]


@pytest.mark.parametrize("library", [list, pd.Categorical, pl.Series])
def test_two_encodings_are_one_label(library):
    column = library([APART, "Bern", JOINED])
    assert factor(column).levels == ("Bern", JOINED)
    assert values(f"g == '{APART}'", {"y": [0, 0, 0], "g": column}).tolist() == [1, 0, 1]
    town = lc.Factor(column)
    assert (town.levels.tolist(), town.codes.tolist()) == (["Bern", JOINED], [1, 0, 1])
    assert town.within(lc.Factor([1, 1, 1])).encode([1], [APART]).tolist() == [1]


def test_one_encoding_keeps_its_spelling_and_knows_the_other():
    town = lc.Factor([APART, "Bern"])
    assert town.levels.tolist() == ["Bern", APART]
    assert (town.encode([JOINED]).tolist(), town.new_levels([JOINED])) == ([1], 0)
    assert lc.Factor(["a", "b"]).encode([APART, JOINED], "append").tolist() == [2, 2]


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ([3, 7], ["3", "7"]),
        ([3, 7], ["3.0", " 07"]),
        (["003", "007"], [3.0, 7.0]),
        ([0.1, 0.2], np.float32([0.1, 0.2])),
        ([False, True], ["FALSE", "True"]),
        (DAYS[:2], ["2023-05-01", "2023-05-02 00:00:00"]),
        (DAYS[:2], [datetime.date(2023, 5, 1), datetime.date(2023, 5, 2)]),
        (["2023-05-01", "2023-05-02"], pl.Series(DAYS[:2].to_numpy())),
        (pd.Series(DAYS[:2].tz_localize("UTC")), DAYS[:2].tz_localize("UTC").astype(str)),
        (pd.Series(DAYS[:2].to_period("D")), ["2023-05-01", "2023-05-02"]),
        (pd.cut([1, 3], [0, 2, 4]), ["(0, 2]", "(2, 4]"]),
    ],
)
def test_a_fitted_level_is_known_in_another_type(first, again):
    assert encode(factor(first, is_asked=True), again) == [0, 1]


def test_labels_that_may_or_may_not_be_fitted_ones():
    with pytest.warns(UserWarning, match="another type or form"):
        assert encode(factor(DAYS[:2], is_asked=True), ["01/05/2023"]) == [2]
    with pytest.raises(ValueError, match="could be any of the levels '07', '7'"):
        encode(factor(["07", "7"], is_asked=True), [7])
    assert encode(factor(["07", "8"], is_asked=True), ["7", "07"]) == [2, 0]
    assert encode(factor([1, 2], is_asked=True), ["new", "2"]) == [2, 1]


def test_each_row_without_a_group_gets_a_new_one():
    assert encode(factor([*"ab"]), [None, "b", "c", None]) == [3, 1, 2, 4]
    assert encode(factor([1, 2], is_asked=True), [None, 2]) == [2, 1]
    with pytest.raises(ValueError, match="new group from the population, add the column 'g'"):
        read_rows(Frame({"x": [1]}), "xg", "Fill them in.", groups="g")


def test_an_arrow_table_is_read_as_its_pandas_frame():
    level = pd.Categorical(["low", None, "high", "low"], ["low", "high"], ordered=True)
    data = pd.DataFrame({"x": [1.5, None, 2, 3], "t": ["b", "a", None, "a"], "level": level})
    data = data.assign(flag=pd.array([True, None, False, True]), day=DAYS[:4])
    table = pa.Table.from_pandas(data)
    expected = Frame(data).read(data)
    for arrow in (pa.concat_tables([table[:1], table[1:]]), table.to_batches()[0]):
        for name, column in Frame(arrow).read(data).items():
            np.testing.assert_equal(vars(column), vars(expected[name]))
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)["level"]
    np.testing.assert_equal(vars(read_column("level", backed)), vars(expected["level"]))
    assert lc.Factor(table["level"][2:]).levels.tolist() == ["low", "high"]


def test_a_header_loses_its_padding_unless_that_makes_two_alike():
    data = {"\ufeffy": [1, 2], " x\u00a0": [3, 5], "z": [0, 1], "z ": [1, 0]}
    assert [atom.label for atom in fitted("y ~ .", data).atoms] == ["x", "z", "z "]
    assert values("x + z", data, {"x ": [1], " z": [2]}).tolist() == [3]
    assert values("` x\u00a0` + `z `", data).tolist() == [4, 5]


def test_only_rows_that_are_empty_throughout_are_no_observations():
    def read(text):
        table = Frame(pd.read_csv(io.StringIO(text)))
        return read_rows(table, "yx", "Fill them in.", skip_empty=True)

    assert read("y,x,note\n1,2,a\n,,\n3,4,\n,, \n").positions.tolist() == [0, 2]
    with pytest.raises(ValueError, match=r"'y' in 1 row \(at 2"):
        read("y,x,note\n1,2,a\n,,\n,,lost\n")


@pytest.mark.parametrize("mark", [";", "\t", "|", " "])
def test_a_wrong_separator_is_named(mark):
    data = pd.read_csv(io.StringIO("y,x\n1,2\n3,5".replace(",", mark)))
    with pytest.raises(ValueError, match="wrong separator") as caught:
        fitted("y ~ x", data)
    assert f"sep={mark!r}" in str(caught.value)


def test_numbers_with_a_spreadsheets_error_are_no_factor():
    with pytest.warns(UserWarning, match="#DIV/0!"), pytest.raises(ValueError, match="as text"):
        factor(["0.5", "1.5", "#DIV/0!"] * 4)


def test_a_partly_labelled_scale_keeps_its_order():
    scale = pd.Categorical(["top", 2, "bottom", 3], ["bottom", 2, 3, "top"], ordered=True)
    assert factor(scale).levels == ("bottom", 2, 3, "top")
    assert values("g >= 3", {"y": [0] * 4, "g": scale}).tolist() == [1, 0, 0, 1]
