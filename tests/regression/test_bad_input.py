"""Every fault is named before anything is compiled, and no text reaches `eval` by accident."""

import warnings
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_lincon as lc
from tests.helpers import trace
from tests.regression.frames import frame

pytestmark = pytest.mark.quick
DATA = frame()
CHAIN = lc.Graph.from_neighbors({"A": ["B"], "B": ["A"]})


def spoiled(column, value, count=3):
    return DATA.assign(**{column: [value] * count + DATA[column].tolist()[count:]})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ fod", {}, "no column 'fod'. Did you mean 'food'"),
        ("y ~ log(Stars)", {}, "Did you mean 'stars'"),
        ("y ~ a + (b", {}, "character 9: this '\\(' is never closed"),
        ("y ~ a + * b", {}, "character 9"),
        ("y ~ a b", {}, "character 7: an operator is missing"),
        ("y = a", {}, "exactly one '~'"),
        ("y ~ x^2", {}, r"Write I\(x\^2\)"),
        ("y ~ 1 | g", {}, "brackets of its own"),
        ("y ~ lg(x)", {}, "no function 'lg'.*Did you mean 'log'"),
        ("y ~ 0", {}, "no term"),
        ("y ~ y + x", {}, "is the response"),
        ("y ~ np.cumsum(x)", {}, "depends on the other rows"),
        ("y ~ (1 | g) + (x | g)", {}, r"'1\|g'.*repeated"),
        ("y ~ sigma", {"data": DATA.assign(sigma=DATA.x)}, "'sigma'.*rename the column"),
        ("y ~ x + a", {"data": spoiled("x", np.nan)}, "'x' in 3 rows.*missing=\"drop\""),
        ("y ~ scale(x) + a", {"data": spoiled("a", None)}, "'a' in 3 rows"),
        ("y ~ x", {"data": spoiled("y", np.inf)}, "'y' is infinite in 3 rows"),
        ("y ~ scale(x)", {"data": spoiled("x", np.inf)}, "'x' is infinite in 3 rows"),
        ("y ~ log(x)", {"data": spoiled("x", 0.0)}, r"log\(x\) is not finite in 3 rows"),
        ("y ~ composition(k, n)", {}, "zeros.*pseudocount"),
        ("y ~ x", {"data": DATA.assign(x=[f"1,{200 + i}" for i in range(60)])}, "'x'.*as text"),
        ("y ~ x", {"data": DATA.assign(x=["\u22120.5", "1.5"] * 30)}, "'x' holds numbers as text"),
        ("y ~ x", {"data": DATA.assign(x=["0.5-", "(1.5)", "2"] * 20)}, "numbers as text"),
        ("y ~ x", {"data": DATA.assign(x=["3,5", "4,25"] * 30)}, "'x' holds numbers as text"),
        ("y ~ x", {"data": DATA.assign(y=DATA.y.astype(str))}, "'y' holds numbers as text"),
        ("y ~ x", {"data": DATA.assign(x=pd.date_range("2020", periods=60))}, "dates"),
        ("y ~ x", {"data": DATA.assign(y=3.0)}, "3 in every row"),
        ("y ~ x", {"data": DATA.head(0)}, "no rows"),
        ("y ~ x", {"data": "table.csv"}, "`data` must be"),
        ("y ~ a", {"data": DATA.assign(a="p")}, "'a' has the one level 'p'"),
        ("food ~ x", {}, "holds labels.*categorical"),
        ("y ~ x", {"family": "poisson"}, "must hold counts.*60 rows"),
        ("k ~ x", {"family": "binomial"}, "cbind"),
        ("k ~ x", {"family": "gamma"}, "zero or negative in 3 rows.*negative_binomial"),
        ("cbind(k, k - n) ~ x", {"family": "binomial"}, "'k - n' in .* negative"),
        ("cbind(k, n) ~ x", {}, "several columns"),
        ("y ~ x", {"family": "categorical"}, "labels or integers"),
        ("food ~ x", {"family": "ordinal"}, "no stated order"),
        ("stars ~ 0 + a", {"family": "ordinal"}, "cutpoints stand for the intercept"),
        ("food ~ offset(x)", {"family": "categorical"}, "every category"),
        ("y ~ x", {"family": "Normal"}, "Did you mean 'gaussian'"),
        ("y ~ x", {"weights": "z"}, "weights 'z' are negative in"),
        ("y ~ x", {"weights": "W"}, "Did you mean 'w'"),
        ("y ~ x", {"weights": DATA.w}, "name of a column"),
        ("y ~ x", {"missing": "omit"}, "`missing`"),
        ("y ~ a + b", {"priors": {"a:b": lc.horseshoe}}, "'a:b', which is no term"),
        ("y ~ a", {"priors": {"a": "horseshoe"}}, "uncalled"),
        ("y ~ a", {"priors": {"a": dist.Normal()}}, "'a' is a Normal.*constrained"),
        ("y ~ a", {"priors": {"a": partial(lc.ridge, scael=1)}}, "prior of 'a'.*scael"),
        ("y ~ a", {"priors": {"a": lambda name, constraint: 0.0}}, "must record a site"),
        ("y ~ a", {"priors": {"slopes": lc.horseshoe}}, "no numeric slope"),
        ("y ~ x", {"priors": {"x": lc.horseshoe}}, "one number"),
        ("y ~ x", {"priors": {"x": dist.Normal(np.zeros(2))}}, "shape"),
        ("y ~ x", {"priors": {"sigma": dist.Normal()}}, "sigma.*support"),
        ("y ~ t", {"priors": {"t": lc.random_walk}}, r"Write C\(x\)"),
        ("y ~ g", {"priors": {"g": lc.bym2}}, "needs a map"),
        ("y ~ g", {"priors": {"g": partial(lc.bym2, graph=CHAIN)}}, "graph has not seen: 'C'"),
        ("y ~ (x | g)", {"priors": {"x|g": lc.horseshoe}}, r"\(x \|\| g\)"),
        ("y ~ (1 | g)", {"priors": {"g_corr": dist.LKJ(2)}}, "no correlated"),
        ("y ~ x + z", {"constraints": ["x + z = 1", "2*x = 3 - 2*z"]}, "contradict"),
        ("y ~ x + z", {"constraints": ["x * z = 1"]}, "not linear"),
        ("y ~ x + z", {"constraints": ["x != 0"]}, "must compare sums"),
        ("y ~ x + a", {"constraints": ["x + a = 1"]}, "'a' is no coefficient"),
        ("y ~ x + z", {"constraints": "x = z", "priors": {"x": dist.Cauchy()}}, "one prior"),
        (
            "y ~ C(x) * C(z)",
            {"data": dict.fromkeys("xyz", np.arange(2000))},
            "4,000,000 cells, and the limit",
        ),
    ],
)
def test_a_fault_is_named(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lc.Regression(formula, **{"data": DATA, **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"new_data": spoiled("a", "s")}, "`a` has labels that the model has not seen: 's'"),
        ({"new_data": DATA.drop(columns="x")}, "no column 'x'"),
        ({"new_data": spoiled("x", np.nan)}, "'x' in 3 rows"),
        ({"new_data": DATA.assign(x="1,5")}, "'x' must hold numbers"),
        ({"new_data": DATA.drop(columns="n")}, "number of trials"),
        ({"new_data": spoiled("g", "Z"), "y": DATA.k}, "groups that were not fitted"),
        ({"y": DATA.k[1:]}, r"shape \(59,\)"),
        ({"y": DATA.k + 20}, "more successes than trials"),
        ({"y": DATA.k / 7}, "must hold counts"),
        ({"y": spoiled("k", np.nan).k}, "missing or infinite in 3 rows"),
    ],
)
def test_a_fault_in_a_call_is_named(arguments, message):
    model = lc.Regression("cbind(k, n - k) ~ x + a + (1 | g)", DATA, family="binomial")
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: trace(model, **arguments) and None)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z + I(x - 2*z)", {}, r"'I\(x - 2\*z\)' is exactly collinear with 'x', 'z'"),
        ("y ~ x + b + C(x)", {}, "is exactly collinear with 'x'"),
        (
            "y ~ a + copy",
            {"data": DATA.assign(copy=DATA.a)},
            "'copy' is exactly collinear with 'a'",
        ),
        ("y ~ z + x", {"data": DATA.assign(x=0.1)}, "'x'"),
        ("y ~ a", {"data": spoiled("a", "P ")}, "differ only in case or spaces"),
        ("y ~ (1 | z)", {}, "one group for each row"),
        ("y ~ g", {"priors": {"g": lc.random_walk}}, "alphabetical order"),
    ],
)
def test_a_doubt_is_a_warning(formula, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        lc.Regression(formula, **{"data": DATA, **options})
    assert [warning.filename for warning in caught] == [__file__]


def test_empty_cells_and_more_slopes_than_rows_raise_no_alarm():
    assert len(DATA.groupby([*"acg"])) < 60
    wide = {f"x{j}": x for j, x in enumerate(np.random.default_rng(0).normal(size=(30, 10)))}
    with warnings.catch_warnings(action="error"):
        lc.Regression("y ~ (a + c + g)^2", DATA)
        lc.Regression("x0 ~ .", wide, priors={"slopes": lc.horseshoe})


PIECES = [*"abgxzk" * 3, *"+" * 8, *"~-*/:^|(),.`'{}[]=01 2", "||", "**", "%in%", "é", "1e3", "\n"]
PIECES += ["log(", "I(", "C(", "offset(", "composition(", "bs(", "cbind(", "(1|", "df=4", "'otu*'"]


def mutated(rng, text):
    pieces = text.split(" ")
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(pieces))
        pieces[place : place + rng.integers(2)] = rng.choice(PIECES, rng.integers(3)).tolist()
        pieces = pieces or ["x"]
    return " ".join(pieces)


@pytest.mark.parametrize(
    ("argument", "text"),
    [
        ("formula", "y ~ ( a + b ) ^ 2 + log( x ) : b - 1"),
        ("formula", "y ~ x + ( z | g / b ) + offset( k ) + I( z ^ 2 )"),
        ("formula", "y ~ bs( z , df=4 ) + C( k ) %in% a"),
        ("constraints", "2 * x + ( z - log( n ) ) / 3 = 1"),
    ],
)
def test_mangled_text_gives_a_model_or_our_own_error(argument, text):
    rng, built = np.random.default_rng(0), 0
    for _ in range(150):
        arguments = {"formula": "y ~ x + z + log(n)", argument: mutated(rng, text)}
        try:
            with warnings.catch_warnings(action="ignore"):
                built += bool(str(lc.Regression(data=DATA, **arguments)))
        except (TypeError, ValueError) as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            is_ours = "numpyro_lincon" in last.tb_frame.f_code.co_filename
            assert is_ours and ". " in str(error), (arguments, error)  # noqa: PT017, PT018
    assert 5 < built < 140
