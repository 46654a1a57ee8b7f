"""What a formula's terms span, how they are constrained, and that no unit or label matters."""

import itertools
import pickle
import tracemalloc
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import numpyro_lincon as lc
from tests.helpers import shapes
from tests.regression.frames import frame, predictor_of

pytestmark = pytest.mark.quick


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return lc.Regression(*args, **options)


def prior_of_rows(model):
    """The mean and covariance of the linear predictor, where every term has the default ridge."""
    pool, design = model._specification.predictor.pool, model._specification.side.fitted
    return pool.known(design), pool.columns(design).T @ pool.columns(design)


def random_terms(rng):
    every = [c for size in (1, 2, 3) for c in itertools.combinations("abcxz", size)]
    chosen = rng.choice(len(every), rng.integers(1, 7), replace=False)
    return [tuple(rng.permutation(every[i])) for i in chosen]


def indicator_columns(term, data):
    factors = [name for name in term if name in "abc"]
    cells = data[factors].sum(axis=1) if factors else np.zeros(len(data))
    return (
        pd.get_dummies(cells).to_numpy(float)
        * data[[n for n in term if n in "xz"]].prod(axis=1).to_numpy()[:, None]
    )


@pytest.mark.parametrize("seed", range(40))
def test_a_random_formula_spans_its_terms_indicators(seed):
    """That is the span of R's model matrix, wherever that does not depend on R's references."""
    rng = np.random.default_rng(seed)
    data, terms, has_intercept = frame(rng.choice([14, 40, 200]), seed), random_terms(rng), seed % 3
    model = quietly(f"y ~ {min(has_intercept, 1)} + " + " + ".join(map(":".join, terms)), data)
    theirs = np.hstack([indicator_columns(term, data) for term in terms + [()] * has_intercept])
    ours = model._specification.predictor.pool.columns(model._specification.side.fitted).T

    def rank(x):
        return np.linalg.matrix_rank(x, 1e-9 * np.linalg.norm(x, 2))

    assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))

    predictor, values = (
        model._specification.predictor,
        {"fixed_base": rng.normal(size=ours.shape[1])},
    )
    reported = predictor.reported(values)
    for term, x in reported.items():
        np.testing.assert_allclose(term.zero_sums() @ x, 0, atol=1e-8)
    linear = predictor.linear(predictor.centred(values), model._specification.side.fitted)
    np.testing.assert_allclose(
        model._specification.side.fitted.total(reported, {}), linear, atol=1e-7
    )
    if not any(term.cells.listed for term in reported):
        sites = {term.label: x.reshape(term.shape) for term, x in reported.items()}
        np.testing.assert_allclose(predictor_of(sites, data), linear, atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_a_full_table_has_no_coefficient_to_spare(seed):
    data = pd.DataFrame(list(itertools.product("pqr", "uv", "wxyz")) * 5, columns=[*"abc"])
    rng = np.random.default_rng(seed)
    data[[*"xyz"]] = rng.normal(3, 1, (len(data), 3))
    model = lc.Regression("y ~ " + " + ".join(map(":".join, random_terms(rng))), data)
    columns = model._specification.predictor.pool.columns(model._specification.side.fitted)
    assert np.linalg.matrix_rank(columns) == len(columns)


@pytest.mark.parametrize(
    "formula", ["y ~ x*z*a + b", "y ~ x + I(x^2) + a/x", "y ~ 0 + a*x", "y ~ bs(z, df=4) * b"]
)
def test_units_origins_and_labels_change_no_prior(formula):
    data = frame()
    other = data.assign(
        y=1000 * data.y - 7e5,
        x=2000 + data.x / 12,
        z=50 * data.z + 3,
        a=data.a.map({"p": "third", "q": "first", "r": "second"}),
        b=pd.Categorical(data.b, ["v", "unused", "u"]),
    )
    mean, covariance = prior_of_rows(lc.Regression(formula, data))
    found = prior_of_rows(lc.Regression(formula, other))
    np.testing.assert_allclose((found[0] + 7e5) / 1000, mean, rtol=1e-6)
    np.testing.assert_allclose(found[1] / 1e6, covariance, atol=1e-5 * covariance.max())


@pytest.mark.parametrize("flat", ["intercept", "x"])
def test_a_flat_prior_on_a_lower_term_leaves_the_others_near_least_squares(flat):
    data = frame().assign(x=np.arange(1960.0, 2020), z=lambda d: 1.7e9 + 1e3 * d.z)
    data["y"] += (data.x - 1980) ** 2 / 100 + data.z / 1e3
    model = lc.Regression("y ~ x + I(x^2) + z", data, priors={flat: dist.Normal(0, 1e9)})
    pool, design = model._specification.predictor.pool, model._specification.side.fitted
    free = np.ones(60) if flat == "intercept" else data.x - data.x.mean()
    columns = np.c_[pool.columns(design).T, free]
    ridge = np.eye(pool.size, pool.size + 1)
    left = data.y - pool.known(design)
    found = np.linalg.lstsq(np.vstack([columns / 3, ridge]), np.r_[left / 3, 0 * ridge[:, 0]])[0]
    plain = np.c_[np.vander(data.x - 1990, 3), data.z - 1.7e9]
    expected = plain @ np.linalg.lstsq(plain, data.y)[0]
    np.testing.assert_allclose(pool.known(design) + columns @ found, expected, atol=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ (a + b + c)^2 - a:c", {}, {"intercept": (), "a": (3,), "a:b": (3, 2), "b:c": (2, 4)}),
        (
            "y ~ log(x) + bs(z, df=5) + x:a + C(t)",
            {},
            {"log(x)": (), "bs(z, df=5)": (5,), "x:a": (3,), "t": (5,)},
        ),
        (
            "y ~ t + C(t)",
            {"priors": {"C(t)": lc.horseshoe}},
            {"t": (), "C(t)": (5,), "C(t)_tau": ()},
        ),
        (
            "y ~ (x | g)",
            {},
            {"1|g": (5,), "x|g": (5,), "1|g_tau": (), "x|g_tau": (), "g_corr": (2, 2)},
        ),
        ("y ~ (1 | a/b) + (0 + z || g)", {}, {"1|a": (3,), "1|a:b": (6,), "z|g_tau": ()}),
        ("y ~ composition('otu_*')", {}, {"composition": (3,), "composition_lambda": (3,)}),
        (
            "food ~ x + b + (1 | g)",
            {"family": "categorical"},
            {"x": (3,), "b": (2, 3), "1|g": (5, 3)},
        ),
        ("y ~ composition(x, n) + composition('otu_*')", {}, {"composition2": (3,)}),
        (
            "food ~ x",
            {"family": "categorical", "priors": {"slopes": dist.Normal()}},
            {"x_base": (2,)},
        ),
        ("stars ~ x", {"family": "ordinal"}, {"cutpoints": (3,), "stars": (60,)}),
        ("log(y) ~ 1", {"family": "student_t"}, {"df": (), "sigma": (), "log(y)": (60,)}),
    ],
)
def test_sites_have_their_labels_and_shapes(formula, options, expected):
    found = shapes(quietly(formula, frame(), **options))
    assert {name: found.get(name) for name in expected} == expected


def test_equations_hold_in_every_draw():
    constraints = [
        "x + 2*log(n) = 1 + z",
        "bs(y, df=3)[0] / 4 = -(z - 3)",
        "2*z + 2 = 2*x + 4*log( n )",
    ]
    model = lc.Regression("k ~ x*b + z + log(n) + bs(y, df=3)", frame(), constraints=constraints)
    z = np.random.default_rng(0).normal(size=(9, model._specification.predictor.pool.size))
    sites = {
        term.label: x
        for term, x in model._specification.predictor.reported({"fixed_base": z}).items()
    }
    np.testing.assert_allclose(sites["x"] + 2 * sites["log(n)"] - sites["z"], 1)
    np.testing.assert_allclose(sites["bs(y, df=3)"][:, :1] / 4 + sites["z"], 3)
    assert z.shape[1] == 1 + 3 + 2 + 3 - 2


def test_any_kind_of_table_gives_the_same_model():
    data = frame().rename(columns={"a": "soil type", "x": "dose.mg", "z": "température"})
    formula = "y ~ `soil type` * dose.mg + log(température^2)"
    expected = prior_of_rows(lc.Regression(formula, data))[1]
    columns = {name: data[name].tolist() for name in reversed(data.columns)}
    shuffled = data.set_index(np.random.default_rng(0).permutation(60))
    for other in (columns, pl.DataFrame(columns), shuffled, data.convert_dtypes()):
        np.testing.assert_allclose(prior_of_rows(lc.Regression(formula, other))[1], expected)


def test_new_rows_get_the_fitted_transforms_and_levels():
    data = frame()
    formula = "y ~ scale(z) + I(x - x.mean()):a + bs(n, df=4) + poly(k, 2) + offset(w)"
    structure = lc.Regression(formula, data)._specification.sides
    some = np.array([7, 3, 3])
    found = structure.design(structure.read(pl.DataFrame(data.iloc[some, ::-1].to_dict("list"))))
    expected = structure.fitted.take(some)
    for term in structure.terms:
        for ours, theirs in zip(found.layout(term, None), expected.layout(term, None), strict=True):
            assert ours is theirs is None or np.allclose(ours, theirs)
    np.testing.assert_array_equal(found.offset, data.w[some])


def test_the_printed_model_has_every_term_constraint_and_number():
    data = frame().assign(z=lambda d: d.z.mask(d.index < 2), **{"<b>": frame().c})
    priors = {"b:a": lc.horseshoe}
    options = {"priors": priors, "constraints": "x = z", "missing": "drop"}
    model = lc.Regression("y ~ x + z + a*b + (1 | g) + (1 | `<b>`)", data, **options)
    lines = {line.split()[0]: line for line in str(model).splitlines() if line}
    spread = data.y[2:].std(ddof=0)
    assert "58 rows, after 2 with missing values were dropped" in lines["gaussian"]
    assert f"Normal(0, {5 * spread / data.x[2:].std(ddof=0):.3g})" in lines["x"]
    assert "x = z" in lines["x"]
    assert str(model).count("x = z") == 1
    assert "sums to zero over a and over b" in lines["a:b"]
    assert f"horseshoe(global_scale={spread:.3g})" in lines["a:b"]
    assert f"Exponential(mean {spread:.3g})" in lines["1|g_tau"]
    assert "<b>" not in model._repr_html_()
    assert str(pickle.loads(pickle.dumps(model))) == str(model)


def test_a_pickle_names_no_private_module_and_keeps_only_what_is_used():
    data = frame().assign(secret="not for sharing")
    stored = pickle.dumps(lc.Regression("y ~ scale(x) * a + (x | g)", data))
    assert not any(word in stored for word in (b"_regression", b"formulaic", b"pandas", b"sharing"))


def test_a_model_keeps_its_own_copy_of_the_data():
    data = {"y": np.arange(6.0), "x": np.arange(6.0) ** 2}
    model = lc.Regression("y ~ x", data)
    before = pickle.dumps(model)
    data["y"][:], data["x"][:] = 0, 0
    assert pickle.dumps(model) == before


def test_a_large_factor_never_becomes_columns():
    rng = np.random.default_rng(0)
    data = {name: rng.integers(0, 3000, 30_000) for name in "ag"}
    data |= {name: rng.normal(size=30_000) for name in "xy"}
    tracemalloc.start()
    found = shapes(lc.Regression("y ~ x * C(a) + (x | g)", data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found["x:a"] == found["a"] == (len(set(data["a"])),)
    assert peak < 30_000 * 3000 / 2
