"""Answers from a sample of many rows, against the same answers from all of them."""

import numpy as np
import pytest

import numpyro_lincon as lc
from numpyro_lincon._fit.results import averaging
from tests.fit.results.made_up import fit_near

RNG, N = np.random.default_rng(0), 12_000
DATA = {"x": RNG.normal(size=N), "z": RNG.lognormal(size=N), "a": RNG.choice(list("pqr"), N)}
DATA |= {"g": RNG.integers(30, size=N), "y": RNG.integers(3, size=N), "w": RNG.integers(9, size=N)}
RIGHT = "x + z + a + (1 | g)"
QUESTIONS = [
    lambda fit: fit.effect("x", at={"x": [0, 1e-3]}),
    lambda fit: fit.effect("x", at={"x": [0, 1e-3]}).differences({"x": 0}),
    lambda fit: fit.average({**DATA, "g": DATA["g"] + (DATA["g"] == 29)}, "a", "w"),
    lambda fit: fit.slope("z"),
]


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("binomial", f"y > 0 ~ {RIGHT}"),
        pytest.param("categorical", f"y ~ {RIGHT}", marks=pytest.mark.slow),
        pytest.param("ordinal", f"y ~ {RIGHT}", marks=pytest.mark.slow),
        pytest.param(
            "hurdle_negative_binomial", [f"y ~ {RIGHT}", "zero ~ z"], marks=pytest.mark.slow
        ),
    ],
)
def test_the_error_is_small_beside_the_posterior_sd(family, formula, monkeypatch):
    fit = fit_near(lc.Regression(formula, DATA, family=family, weights="w"), sd=0.005, count=100)
    exact = [question(fit).draws for question in QUESTIONS]
    monkeypatch.setattr(averaging, "QUICK", 0)
    errors = [(q(fit).draws - x) / x.std(0) for q, x in zip(QUESTIONS, exact, strict=True)]
    worst = np.array([np.sqrt((x**2).mean(0)).max() for x in errors])
    assert (worst < 2 * averaging.TOLERANCE).all()
    assert worst.max() > 1e-6, "No answer took the shortcut."


@pytest.mark.slow
def test_all_rows_are_used_where_a_few_of_them_decide(monkeypatch):
    fit = fit_near(lc.Regression("y ~ z", DATA, family="poisson"), sd=0.5, count=100)
    exact = fit.effect().draws
    monkeypatch.setattr(averaging, "QUICK", 0)
    np.testing.assert_allclose(fit.effect().draws, exact, rtol=1e-9)
