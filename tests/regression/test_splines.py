"""A walk on a spline's coefficients is a P-spline, or is refused."""

from functools import partial

import numpy as np
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import prior_draws

X = np.random.default_rng(0).gamma(2.0, size=150)
DATA = {"x": X, "y": 40 + 3 * X + np.random.default_rng(1).normal(size=150)}


def walking(term, order=2, rest="", **options):
    prior = partial(lc.random_walk, order=order, **options)
    return lc.Regression(f"y ~ {term}{rest}", DATA, priors={term: prior})


@pytest.mark.parametrize(
    ("term", "rest"), [("bs(x, df=7)", ""), ("bs(x, df=7, intercept=TRUE)", " - 1")]
)
def test_a_stiff_walk_gives_any_straight_line_and_a_loose_one_the_whole_basis(term, rest, x64):
    def curves(model):
        return prior_draws(partial(model, y=None), 20)["y_mean"]

    stiff = curves(handlers.substitute(walking(term, rest=rest), {f"{term}_tau": 1e-12}))
    assert np.linalg.matrix_rank(np.vstack([stiff, np.ones(150), X]), 1e-6) == 2
    assert np.linalg.matrix_rank(stiff, 1e-6) == 2
    assert np.linalg.matrix_rank(curves(walking(term, rest=rest)), 1e-6) == 8 - bool(rest)


@pytest.mark.parametrize(
    "build",
    [
        partial(walking, "ns(x, df=4)"),
        partial(walking, "poly(x, 4)"),
        partial(walking, "bs(x, df=7)", cyclic=True),
    ],
)
def test_a_walk_on_coefficients_that_do_not_follow_the_curve_is_refused(build):
    with pytest.raises(ValueError, match=r"The prior of .* is a"):
        build()


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_p_spline_finds_both_ends_of_a_line(order):
    fit = lc.fit(0, walking("bs(x, df=10)", order), progress_bar=False)
    ends = np.array([X.min(), X.max()])
    found = fit.effect("x", at={"x": ends}).draws
    assert fit.converged
    np.testing.assert_array_less(abs(found.mean(0) - 40 - 3 * ends), 3.5 * found.std(0))
