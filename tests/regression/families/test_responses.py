"""What is added to a response, and the responses, links and terms that are refused."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_lincon as lc
from tests.helpers import trace

DATA = pd.DataFrame(
    {
        "y": [1.5, 0.4, 2.5, 3.0, 0.9, 5.0, 2.2, 4.1],
        "x": [0.0, 1, 2, 3, 4, 5, 6, 7],
        "s": [0.5, 1, 2, 0.3, 1, 1, 0.7, 2],
        "c": [0, -1, 0, 1, 0, 1, 0, 0],
        "status": [2, 1, 2, 2, 1, 2, 2, 2],
        "k": [0, 1, 3, 2, 5, 0, 4, 1],
        "n": [3, 4, 3, 6, 9, 1, 4, 2],
    }
)


def site(model, label, *args, **kwargs):
    return trace(model, *args, **kwargs)[label]


def terms(model, label, *args, **kwargs):
    found = site(model, label, *args, **kwargs)
    return found["fn"].log_prob(found["value"])


def censoring(model, *args, **kwargs):
    return site(model, "y", *args, **kwargs)["fn"].censoring.tolist()


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("k", {"family": "gamma"}, r"in 2 rows \(at 0, 5.*hurdle_gamma.*negative_binomial"),
        ("I(y * k)", {"family": "lognormal"}, "in 2 rows.*hurdle_lognormal"),
        ("c", {"family": "weibull"}, 'in 6 rows.*"gaussian"'),
        ("I(y / 5)", {"family": "beta"}, "in 1 row .*beta_binomial"),
        ("y", {"family": "beta"}, "Divide percentages"),
        ("y", {"link": "probit"}, "'probit', which family=\"gaussian\" lacks.*'identity' or 'log'"),
        ("k", {"family": "poisson", "link": "identity"}, "lacks"),
        ("I(-y)", {"link": "log"}, "needs one above zero"),
        ("y | se(k)", {}, "not positive in 2 rows"),
        ("y | se(s)", {"family": "gamma"}, r"se\(\), which"),
        ("y | se(s)", {"priors": {"sigma": lc.ridge}}, "'sigma', which is no term"),
        ("y | se(s, sigma=2)", {}, "True or False"),
        ("y | se(s) + se(x)", {}, "already"),
        ("y | se()", {}, "cannot take"),
        ("y | se(s) | cens(c)", {}, r"one '\|'"),
        ("y | cens(status)", {}, "holds 2 in 6 rows.*Surv"),
        ("y | cens(c, x)", {}, "interval"),
        ("y | cens(n > 0)", {}, "on the right in every row"),
        ("k | cens(c)", {"family": "poisson"}, "continuous"),
        ("y | cen(c)", {}, "Did you mean 'cens'"),
        ("y | weights(n)", {}, "we lack weights.*`weights`"),
        ("Surv(y, k)", {}, "neither 1 nor 2 in 5 rows"),
        ("Surv(y, status) | cens(c)", {}, "already"),
        ("Surv(x, y, status)", {}, "late entry"),
        ("Surv(y, status, type='left')", {}, "either side"),
        ("n | trials(k)", {"family": "binomial"}, "above its trials 'k' in 6 rows"),
        ("k | trials(n)", {"family": "poisson"}, r"trials\(\), which"),
        ("k | trials(n)", {"family": "categorical"}, r"trials\(\), which"),
        ("cbind(k, n) | trials(n)", {"family": "binomial"}, "its own trials"),
    ],
)
def test_a_response_that_does_not_suit_is_refused(response, options, message):
    with pytest.raises(ValueError, match=message):
        lc.Regression(f"{response} ~ 1", DATA, **options)


@pytest.mark.parametrize(
    ("term", "nearest"),
    [
        ("te(x, s)", r"s\(x\) \+ s\(z\)"),
        ("gp(x, k=5)", r"s\(x\)"),
        ("x:mo(n)", "increasing"),
        ("ar(p=1)", "random_walk"),
        ("(1 | gr(n, cor=FALSE))", r"\(1 \| g\)"),
        ("strata(status)", "shape ~ a"),
    ],
)
def test_a_term_that_we_lack_is_named_with_the_nearest(term, nearest):
    with pytest.raises(ValueError, match=f"we lack.*{nearest}"):
        lc.Regression(f"y ~ {term}", DATA)


def test_only_a_smooth_takes_by():
    with pytest.raises(ValueError, match="by takes a number or text"):
        lc.Regression("y ~ composition(s, n, by=status)", DATA)


def test_columns_may_have_the_names_of_calls():
    data = DATA.rename(columns={"y": "se", "c": "cens", "x": "te"})
    model = lc.Regression("se | se(s) + cens(cens) ~ te + s", data)
    assert {"se", "te", "s"} <= trace(model).keys()


@pytest.mark.parametrize(
    "response",
    [
        "Surv(y, status)",
        "Surv(y, status - 1)",
        "Surv(event=status == 2, time=y)",
        "y | cens(status == 1)",
        "y | cens(ifelse(status == 1, 'right', 'none'))",
    ],
)
def test_each_way_to_write_censoring_means_the_same(response):
    model = lc.Regression(f"{response} ~ 1", DATA, family="weibull")
    assert censoring(model) == (DATA.status == 1).tolist()


def test_new_rows_keep_the_coding_of_the_fitted_events():
    model, new = lc.Regression("Surv(y, status) ~ 1", DATA), DATA[DATA.status == 1]
    assert censoring(model, new, y=new.y) == [1, 1]
    assert site(model, "y", new.assign(status=np.nan))["value"].shape == (2,)
    with pytest.raises(ValueError, match="lacks 'status'"):
        trace(model, new[["x"]], y=new.y)


def test_errors_and_censoring_combine_and_are_stored():
    model = lc.Regression(
        "y | cens(c) + se(s, sigma=TRUE) ~ .", DATA[["y", "c", "s"]].assign(x=DATA.x)
    )
    sites = trace(pickle.loads(pickle.dumps(model)))
    value = {name: float(sites[name]["value"]) for name in ("intercept", "x", "sigma")}
    law = stats.norm(value["intercept"] + value["x"] * DATA.x, np.hypot(DATA.s, value["sigma"]))
    expected = np.choose(DATA.c + 1, [law.logcdf(DATA.y), law.logpdf(DATA.y), law.logsf(DATA.y)])
    np.testing.assert_allclose(terms(model, "y"), expected, rtol=1e-4, atol=1e-5)


def test_another_response_keeps_the_censoring_or_brings_its_own():
    model, codes = lc.Regression("y | cens(c) ~ x", DATA, family="lognormal"), DATA.c[::-1].values
    assert censoring(model, y=DATA.y / 365) == DATA.c.tolist()
    assert censoring(model, y=np.c_[DATA.y, codes]) == codes.tolist()
    with pytest.warns(UserWarning, match="other limits.*two columns"):
        trace(model, y=DATA.y.values[::-1])
    with pytest.raises(ValueError, match="not -1, 0 or 1 in 6 rows"):
        trace(model, y=DATA[["y", "status"]])
    with pytest.raises(ValueError, match=r"`y` is zero or negative in 2 rows.*hurdle_lognormal"):
        trace(lc.Regression("y ~ x", DATA, family="lognormal"), y=DATA.k)

    point = {name: x["value"] for name, x in trace(model).items() if name != "y"}

    def density(y):
        return log_density(model, (), {"y": y}, point)[0]

    both = np.c_[DATA.y, codes]
    np.testing.assert_allclose(jax.jit(density)(both), density(both), rtol=1e-5)


def test_new_rows_need_standard_errors_for_draws_but_not_for_the_mean():
    model = lc.Regression("y | se(s) ~ x", DATA)
    with_errors, without = trace(model, DATA[["x", "s"]]), trace(model, DATA[["x"]])
    np.testing.assert_allclose(with_errors["y"]["fn"].scale, DATA.s)
    np.testing.assert_array_equal(with_errors["y_mean"]["value"], without["y_mean"]["value"])
    assert not {"y", "sigma"} & without.keys()


def test_trials_mean_what_cbind_does():
    short = lc.Regression("k | trials(n) ~ x", DATA, family="binomial")
    long = lc.Regression("cbind(k, n - k) ~ x", DATA, family="binomial")
    np.testing.assert_array_equal(terms(short, "k"), terms(long, "cbind(k, n - k)"))
    assert site(short, "k", DATA[["x", "n"]])["fn"].total_count.tolist() == DATA.n.tolist()
    fixed = lc.Regression("k | trials(9) ~ x", DATA, family="binomial")
    assert site(fixed, "k", DATA[["x"]])["fn"].total_count.tolist() == [9] * 8
