"""Expressions and operators mean what they mean in R, and Python's idioms keep their meaning."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

from numpyro_lincon._regression.formula import Formula, read_formula
from tests.regression.formula.reading import FROM_R, fitted, rows_of, table, values

pytestmark = pytest.mark.quick
SMALL, LARGE = table("small"), table("large")
NEW = pd.concat([LARGE[[*"xzk"]].head(3), pd.DataFrame(FROM_R["beyond"])])


def terms_of(text, names="yabdxz"):
    formula = read_formula(f"y ~ {text}", list(names))
    return [":".join(atom.label for atom in term) or "1" for term in formula.terms]


def test_random_expressions_have_the_values_that_r_gives():
    for text, expected in FROM_R["expressions"].items():
        found = values(text, SMALL).astype(float)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=text)


@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_bases_have_the_columns_that_r_gives_on_fitted_and_new_rows():
    for text, expected in FROM_R["bases"].items():
        found = values(text, LARGE, NEW).reshape(len(NEW), -1)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=text)


def test_random_formulas_have_the_terms_that_r_gives():
    refusals = []
    for text, expected in FROM_R["expansions"].items():
        try:
            found = [sorted(label.split(":")) for label in terms_of(text)]
        except ValueError as error:
            refusals.append(str(error))
            continue
        assert sorted(found) == sorted(sorted(x.split(":")) for x in expected.split()), text
    assert len(refusals) < 4
    assert all("no term is left before" in refusal for refusal in refusals)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x*a + b", "1 x a b x:a"),
        ("a + b %in% a", "1 a a:b"),
        ("(d + b + a)^2 - 1", "d b a d:b d:a b:a"),
        ("a/b/x", "1 a a:b a:b:x"),
        ("(a + b + d + x + z)^10 - (a + b + d + x + z)^4", "1 a:b:d:x:z"),
    ],
)
def test_terms_keep_the_order_and_labels_that_name_their_sites(text, expected):
    assert terms_of(text) == expected.split()


def test_the_limit_on_terms_counts_those_of_powers():
    names = ["y", *(f"x{i}" for i in range(141))]
    assert len(terms_of(".^2", names[:-1])) == 1 + 140 * 141 // 2
    for text in (".^2", ".^10", ". * .", "(. : .) : (. : .)"):
        with pytest.raises(ValueError, match="over 10,000 terms"):
            terms_of(text, names)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cr", {"df": 4}),
        ("cr", {"df": 2}),
        ("cr", {"df": 5, "constraints": None}),
        ("cr", {"knots": [6, 2], "extrapolation": "clip"}),
        ("cc", {"df": 4, "lower_bound": 0, "upper_bound": 11}),
        ("cc", {"df": 2, "lower_bound": 1, "upper_bound": 8}),
        ("cc", {"knots": [3, 4, 9], "lower_bound": 0, "upper_bound": 11, "constraints": None}),
        ("bs", {"df": 5, "include_intercept": True, "extrapolation": "zero", "upper_bound": 9}),
        ("bs", {"df": 3, "degree": 0, "extrapolation": "extend"}),
    ],
)
def test_patsys_splines_have_the_columns_that_formulaic_gives(name, options):
    text = f"{name}(x, {', '.join(f'{key}={value!r}' for key, value in options.items())})"
    options, state = options if name == "bs" else {"constraints": "center", **options}, {}
    TRANSFORMS[name](LARGE.x.to_numpy(), _state=state, **options)
    expected = TRANSFORMS[name](NEW.x.to_numpy(), _state=state, **options)
    np.testing.assert_allclose(values(text, LARGE, NEW).T, list(expected.values()), atol=1e-10)


def test_a_cycle_has_its_period_or_a_warning():
    data = {"y": np.zeros(24), "hour": np.arange(24)}
    first, last, again = values("cc(hour, df=4, period=24)", data, {"hour": [0, 23, 24]})
    np.testing.assert_allclose(first, again, atol=1e-12)
    assert abs(first - last).max() > 0.05
    with pytest.warns(UserWarning, match="no period.* 0 and 23"):
        values("cc(hour, df=4)", data)


@pytest.mark.parametrize(
    ("text", "are_centred"),
    [
        ("cr(x, df=4)", [True]),
        ("0 + cr(x, df=4)", [False]),
        ("0 + a + cr(x, df=4)", [True]),
        ("0 + k + cr(x, df=4) + cr(z, df=4)", [False, True]),
        ("0 + bs(z, df=4, intercept=TRUE) + cr(x, df=4)", [True]),
        ("z:cr(x, df=4)", [False]),
        ("a * cr(x, df=4)", [True]),
        ("0 + cr(x, df=4, constraints='center')", [True]),
    ],
)
def test_cr_keeps_the_constant_just_where_no_other_term_has_it(text, are_centred):
    splines = [x.parts[0] for x in fitted(f"y ~ {text}", LARGE).atoms if x.label[:2] == "cr"]
    bases = [spline.evaluate(rows_of(LARGE, "xz")).values for spline in splines]
    assert [np.allclose(basis.mean(0), 0) for basis in bases] == are_centred
    assert [np.allclose(basis.sum(1), 1) for basis in bases] == [not x for x in are_centred]
    assert {basis.shape[1] for basis in bases} == {4}


@pytest.mark.parametrize("as_released", [False, True])
@pytest.mark.parametrize("options", ["df=6", "df=5, degree=2", "df=6, include_intercept=True"])
def test_a_splines_abscissae_are_the_coefficients_of_a_line(options, as_released):
    rows = rows_of(LARGE, "xy")
    formula = read_formula(f"y ~ bs(x, {options})", "xy", as_released=as_released).fitted(rows)
    (expression,) = formula.atoms[0].parts
    spline, basis = expression.spline, expression.evaluate(rows).values
    assert spline.drops_first == ("intercept" not in options)
    whole = np.c_[1 - basis.sum(1), basis] if spline.drops_first else basis
    np.testing.assert_allclose(whole @ spline.abscissae, LARGE.x)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("~f", lambda d: ~d.f),
        ("~f == h", lambda d: ~d.f == d.h),
        ("(x > 3) & (z > 0) | f", lambda d: (d.x > 3) & (d.z > 0) | d.f),
        ("x > 3 && z > 0 || f", lambda d: (d.x > 3) & (d.z > 0) | d.f),
        ("x > 3 and not f or k in [1, 2]", lambda d: (d.x > 3) & ~d.f | d.k.isin([1, 2])),
        ("x if a not in ('p', 'r') else z", lambda d: d.x.where(d.a == "Q", d.z)),
        ("2 * k % 3 + x // 2 - x ** 2", lambda d: 2 * d.k % 3 + d.x // 2 - d.x**2),
        ("(x - x.mean()) / x.std()", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=0)),
        ("(x + z).clip(0, 5) + `k`.max()", lambda d: (d.x + d.z).clip(0, 5) + d.k.max()),
        ("np.where(f, np.sin(np.pi * x), 0)", lambda d: np.sin(np.pi * d.x) * d.f),
        ("np.sum([f, h], axis=0) + max([x, z], 0)", lambda d: 1 * d.f + d.h + np.fmax(d.x, d.z)),
        ("np.add(f, h) + np.exp(f)", lambda d: 1 * d.f + d.h + np.exp(1 * d.f)),
        ("np.array([5, 7])[f.astype('int')]", lambda d: 5 + 2 * d.f),
        ("poly(x, 2, raw=True)[:, 1]", lambda d: d.x**2),
        ("ifelse(center(x) > 0, center(x), 0)", lambda d: (d.x - d.x.mean()).clip(0)),
        (" + ".join(["x", "f"] * 1500), lambda d: 1500 * (d.x + d.f)),
    ],
    ids=lambda x: x[:30] if isinstance(x, str) else "",
)
def test_pythons_idioms(text, expected):
    np.testing.assert_allclose(values(text, SMALL).astype(float), expected(SMALL).astype(float))


def test_a_product_of_booleans_is_a_factor_only_beside_its_margin():
    def is_factor(text):
        (part,) = fitted(text, LARGE).atoms[-1].parts
        return part.evaluate(rows_of(LARGE, "fh")).levels == (False, True)

    assert is_factor("y ~ I(f * h)")
    assert not is_factor("y ~ x:I(f * h)")


def test_new_rows_are_compared_by_the_fitted_order():
    found = values("level > 'low'", SMALL, {"level": ["high", "low", "mid"]})
    assert found.tolist() == [True, False, True]
    backwards = SMALL.assign(level=pd.Categorical(SMALL.k % 3, [2, 1, 0], ordered=True))
    assert values("level > 1", backwards, {"level": [0, 1, 2]}).tolist() == [True, False, False]


def test_dates_are_compared_and_subtracted():
    data = SMALL.assign(day=pd.date_range("2021-12-27", periods=14))
    assert values("day >= '2022-01-01'", data).sum() == 9
    found = values("(day - day.min()) / np.timedelta64(1, 'D')", data, data.tail(2))
    assert found.tolist() == [12, 13]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ I(0 < x < 5)", "cannot be chained"),
        ("y ~ I(x = 1)", "uses no column"),
        ("y ~ I((x = 1))", "write =="),
        ("y ~ I(level > 'top')", "'top' has no place in the order"),
        ("y ~ I(kind > 'p')", "'kind' is a categorical without an order"),
        ("y ~ I(a %in% b)", "fixed values on its right"),
        ("y ~ I(a + 1)", "'a' holds labels"),
        ("y ~ I(log(z) > 0)", "not finite in"),
        ("y ~ scale(log(k))", "first where k = 0"),
        ("y ~ I(1 %/% (f + h))", "not finite in"),
        ("y ~ np.maximum(x, z, k)", "takes 2, but has 3.*pmax"),
        ("y ~ sqrt(x, z)", r"do not fit sqrt\(x\)"),
        ("y ~ I(x:z)", r"For a product write \*"),
        ("y ~ I(x > quantile(x, c(0.2, 0.4))[1])", "R counts from 1"),
        ("y ~ bs(x, Boundary=c(0, 1))", r"do not fit bs\(x, df, .*Boundary\.knots"),
        ("y ~ bs(x, df=2)", "`df` must be a whole number from 3"),
        ("y ~ bs(x, df=5, knots=3)", "give just one"),
        ("y ~ ns(x, knots=c(3, 30))", "must lie between the ends"),
        ("y ~ ns(pmax(x, 9), df=3)", "all the knots fall on that end"),
        ("y ~ poly(f, 2)", "less than the 2 distinct"),
        ("y ~ poly(x, z)", "`degree` must be a whole number"),
        ("y ~ I(" + "-" * 3000 + "x)", "nested too deeply"),
        ("y ~ (x + z)^2^2", "a power of"),
        ("y | se(x, z, k) ~ 1", r"se\(\) cannot take"),
        ("k | trunc(x) ~ 1", "we lack trunc"),
        ("y ~ (composition(x, k) | a)", "cannot hold"),
    ],
    ids=lambda x: x[:30],
)
def test_a_fault_is_named(text, message):
    data = LARGE.assign(kind=pd.Categorical(LARGE.a))
    with pytest.raises(ValueError, match=message):
        fitted(text, data).atoms[0].parts[0].evaluate(rows_of(data, list(data)))


def test_a_call_keeps_its_columns_and_options_for_its_own_file():
    text = "y ~ . + pair('o*', log(x), k=2 + 3, shape=c('up', 'flat'), open=TRUE)"
    formula = read_formula(text, ["y", "o1", "o2", "x", "z"], calls=["pair"])
    other, call = formula.atoms
    assert (other.label, call.kind, call.label) == ("z", "pair", text[8:])
    assert [part.label for part in call.parts] == ["o1", "o2", "log(x)"]
    assert dict(call.options) == {"k": 5, "shape": ("up", "flat"), "open": True}


def test_a_stored_formula_is_plain_and_gives_the_same_values():
    text = "y ~ scale(x) * a + ns(z, 3) + I(level > 'low') + offset(k / sd(k)) + (poly(x, 2) | b)"
    formula, rows = fitted(text, LARGE), rows_of(SMALL, list(SMALL))
    stored = pickle.dumps(formula.stored())
    assert not any(word in stored for word in (b"lincon", b"formulaic", b"scipy", b"pandas"))
    again = Formula.restored(pickle.loads(stored))
    assert again == formula == read_formula(text, list(LARGE))
    for old, new in zip(formula.atoms, again.atoms, strict=True):
        first, second = (atom.parts[0].evaluate(rows).decoded() for atom in (old, new))
        np.testing.assert_array_equal(first, second)


def test_names_and_labels_are_never_run(capsys):
    code = "print('ran')"
    data = {"y": SMALL.y, code: SMALL.x, "a": SMALL.a.where(SMALL.a == "p", code)}
    with warnings.catch_warnings(action="error"):
        found = values(f'`{code}` * (a == "{code}")', data)
    np.testing.assert_array_equal(found, SMALL.x * (SMALL.a != "p"))
    assert not capsys.readouterr().out
