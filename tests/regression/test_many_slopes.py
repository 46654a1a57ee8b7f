"""A fit of a wide formula has the sites that the model has, and honours handlers on them."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from numpyro_lincon._regression import slopes_together
from tests.helpers import assert_mean, shapes

RNG = np.random.default_rng(0)
X = RNG.normal(3, 1, (300, 60))
Y = X @ np.linspace(-1, 1, 60) + RNG.normal(size=300)
COLUMNS = {f"x{j}": x for j, x in enumerate(X.T)}


def test_the_slopes_are_one_site_unless_a_handler_may_want_one():
    model = lc.Regression("y ~ .", COLUMNS | {"y": Y})
    assert shapes(slopes_together(model))["(each slope)"] == (61,)
    assert "x7" in shapes(slopes_together(handlers.substitute(model, {"x7": 0.0})))
    assert "x7" in shapes(handlers.condition(slopes_together(model), {"x7": 0.0}))


@pytest.mark.slow
def test_a_wide_fit_gives_each_slope_its_site_and_diagnostics():
    predictor = lc.Predictor("~ .", COLUMNS, scale=100)

    def model():
        numpyro.sample("y", dist.Normal(handlers.scope(predictor, "mean")(), 1), obs=Y)

    fit = lc.fit(0, model, progress_bar=False)
    draws, names = fit.get_samples(), [f"mean/{name}" for name in ("intercept", *COLUMNS)]
    assert draws.keys() == shapes(model).keys() - {"y"}
    exact = np.linalg.lstsq(np.c_[np.ones(300), X], Y)[0]
    assert_mean(np.column_stack([draws[name] for name in names]), exact)
    assert fit.summary("mean/x7")["mean/x7"].r_hat < 1.01
    assert "mean/x59" in str(fit)
