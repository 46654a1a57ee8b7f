"""Fits without the rows, against exact posteriors and against fits on the rows."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats

import numpyro_lincon as lc
from numpyro_lincon._fit.single import call
from numpyro_lincon._inference.sums import SweptTarget, arrow, routes
from tests.helpers import assert_moments, standard_error

from .models import ROWS, NormalMixed, normal_mixed, table

pytestmark = pytest.mark.slow


@pytest.fixture
def taken(monkeypatch):
    """The routes that fits have tried, in order."""
    found, fit_by_nuts = [], call.fit_by_nuts

    def spy(target, *args):
        is_long = target.traced.graph.largest_size(target.roles.likelihood) >= ROWS
        kind = "stand-in" if target.has_stand_in else "rows" if is_long else "sums"
        found.append("sweeps" if isinstance(target, SweptTarget) else kind)
        return fit_by_nuts(target, *args)

    monkeypatch.setattr(call, "fit_by_nuts", spy)
    return found


def fitted(model, key=0, **options):
    fit = lc.fit(key, model, progress_bar=False, **options)
    assert fit.converged
    assert "plain coordinates" not in repr(fit)
    return fit.get_samples()


def assert_exact(model, draws):
    logs = np.log(np.column_stack([draws[name] for name in model.scales]).astype(float))
    whole = np.column_stack([logs, draws["fixed"], *(draws[name] for name in model.terms)])
    mean, variance = model.moments(logs)
    assert_moments((whole - mean) / np.sqrt(variance), 0, 1)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("one free", "sweeps"),
        ("crossed", "sweeps"),
        ("no spread", "sweeps"),
        ("sharp", "sweeps"),
        ("in few", "sweeps"),
        ("nested", "sums"),
        ("slopes", "sums"),
    ],
)
def test_sums_give_the_exact_posterior(name, route, taken):
    model = normal_mixed(name)
    assert_exact(model, fitted(model))
    assert set(taken) == {route}


def test_sweeps_give_the_exact_posterior_in_float64_and_in_lanes(x64, taken, monkeypatch):
    monkeypatch.setattr("numpyro_lincon._inference.sampling.driver.is_accelerated", lambda: True)
    model = normal_mixed("crossed")
    assert_exact(model, fitted(model))
    assert taken == ["sweeps"]


def test_sweeps_that_misread_the_model_give_way(taken, monkeypatch):
    turn = arrow.Arrow.turn

    def wrong_in_first(self, index, effects):
        found = turn(self, index, effects)
        return found._replace(misfits=found.misfits + 0.2 * (index == 0))

    monkeypatch.setattr(arrow.Arrow, "turn", wrong_in_first)
    model = normal_mixed("crossed")
    assert_exact(model, fitted(model))
    assert taken == ["sweeps", "sums"]


def test_sweeps_that_mix_slowly_give_way(taken):
    d = table()
    # The levels fall into two sets that share no row, and so each set's level is barely known.
    a, b = d["a"], d["b"] // 2 * 2 + d["a"] % 2
    terms = {"a": (a, 70, 1.0, "centred"), "b": (b, 40, 1.0, "centred")}
    y = d["x"] + np.sin(a) + np.cos(b) + 0.3 * d["noise"]
    model = NormalMixed(y, d["x"], np.ones(ROWS), terms)
    assert_exact(model, fitted(model))
    assert taken == ["sweeps", "sums"]


def test_sweeps_are_calibrated(taken):
    """The ranks of a truth from the prior, among its posterior's draws, are uniform."""
    d, rng, ranks = table(), np.random.default_rng(0), []
    for key in range(3):
        sigma, *sds = rng.lognormal(size=3)
        a, b = rng.normal(0, sds[0], 600), rng.normal(0, sds[1], 400)
        codes, fixed = rng.integers([600, 400], size=(ROWS, 2)).T, rng.normal(0, 2, 2)
        y = fixed[0] + fixed[1] * d["x"] + (a - a.mean())[codes[0]] + b[codes[1]]
        terms = {"a": (codes[0], 600, 1.0, "zero sum"), "b": (codes[1], 400, 1.0, "centred")}
        draws = fitted(NormalMixed(rng.normal(y, sigma), d["x"], np.ones(ROWS), terms), key)
        # Differences within pairs share no mean, and so are about independent.
        for name, truth in (("a", a), ("b", b)):
            gaps = draws[name][:, ::2] - draws[name][:, 1::2]
            ranks += list((gaps < truth[::2] - truth[1::2]).mean(0))
    assert scipy.stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert taken == ["sweeps"] * 3


def test_a_biased_stand_in_still_gives_the_exact_posterior(taken, monkeypatch):
    """The rates of a Poisson count have independent gamma posteriors, with rare events in some."""
    d, stand_in_for = table(), routes.stand_in_for
    codes, exposure = d["a"] % 12, np.exp(d["x"] / 4)
    y = np.random.default_rng(0).poisson(np.geomspace(1e-3, 1, 12)[codes] * exposure)

    def model():
        rates = numpyro.sample("rates", dist.Gamma(3.0, 1.0).expand([12]))
        linear = np.log(exposure) + numpyro.deterministic("logs", jnp.log(rates))[codes]
        numpyro.sample("y", dist.Poisson(jnp.exp(linear)), obs=y)

    def biased(likelihood):
        found = stand_in_for(likelihood)
        return found._replace(slopes=found.slopes + 0.5 * (np.arange(12) == 8))

    monkeypatch.setattr(routes, "stand_in_for", biased)
    shapes, rates = 3 + np.bincount(codes, y), 1 + np.bincount(codes, exposure)
    mean, variance = (
        scipy.special.digamma(shapes) - np.log(rates),
        scipy.special.polygamma(1, shapes),
    )
    assert_moments((fitted(model)["logs"] - mean) / np.sqrt(variance), 0, 1)
    assert taken == ["stand-in"]


def formula_case(name):
    d, rng = table(sizes=(40, 12)), np.random.default_rng(1)
    if name == "rare events":
        y = rng.random(ROWS) < scipy.special.expit(d["mean"] - 4)
        return "stand-in", "y ~ x + (1 | a)", d | {"y": y}, {"family": "binomial", "weights": "w"}
    if name == "a dispersion":
        y = rng.poisson(np.exp(d["mean"]) * rng.gamma(2, 0.5, ROWS))
        return (
            "stand-in",
            "y ~ x + (1 | a) + (1 | b)",
            d | {"y": y},
            {"family": "negative_binomial"},
        )
    d |= {"y": d["mean"] + d["noise"]}
    if name == "a horseshoe":
        return "sweeps", "y ~ x + (1 | a) + (1 | b)", d, {"priors": {"1|a": lc.horseshoe}}
    return "sums", "y ~ x + (x | a)", d | {"y": d["y"] + np.sin(d["a"]) * d["x"]}, {"weights": "w"}


@pytest.mark.parametrize(
    "name", ["rare events", "a dispersion", "a horseshoe", "correlated slopes"]
)
def test_a_formula_has_the_same_posterior_on_its_rows(name, taken, monkeypatch):
    route, formula, data, options = formula_case(name)
    model = lc.Regression(formula, data, **options)
    quick = fitted(model, num_samples=500, min_ess=200)
    monkeypatch.setattr(call, "quick_targets", lambda *args, **kwargs: ())
    slow = fitted(model, num_samples=300, min_ess=200)
    assert taken == [route, "rows"]
    assert {n: x.shape[1:] for n, x in quick.items()} == {n: x.shape[1:] for n, x in slow.items()}
    for site in quick.keys() & {
        "intercept",
        "x",
        "1|a",
        "1|a_tau",
        "x|a",
        "sigma",
        "concentration",
    }:
        centre = slow[site].mean(0)
        for first, second in (
            [abs(d[site] - centre) ** p if p == 2 else d[site] for d in (quick, slow)]
            for p in (1, 2)
        ):
            error = np.hypot(standard_error(first), standard_error(second))
            np.testing.assert_array_less(abs(first.mean(0) - second.mean(0)), 4.5 * error)


def test_a_guide_is_fitted_to_the_sums_and_checked_against_the_rows():
    _, formula, data, options = formula_case("a dispersion")
    model = lc.Regression(formula, data, **options)
    guide = fitted(model, method="svi")
    assert abs(guide["x"].mean() - 0.4) < 4 * guide["x"].std() < 0.05
    assert abs(guide["concentration"].mean() - 2) < 4 * guide["concentration"].std() < 0.3
