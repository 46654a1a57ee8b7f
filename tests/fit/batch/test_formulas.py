"""A batch of a formula's fits says what a formula's user needs to know, in their terms."""

import warnings

import numpy as np
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from numpyro_lincon._fit.batch import job
from numpyro_lincon._fit.results import collect
from numpyro_lincon._fit.single import nuts

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=40), RNG.normal(size=(4, 40))
NOT_FOR_FORMULAS = "Non-centre", "start_at", "jnp", "gradient"


@pytest.fixture
def model():
    return lc.Regression("y ~ x", {"x": X, "y": X + NOISE[0]})


@pytest.fixture
def no_fitting(monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(job, "run_batch", stop)


@pytest.mark.usefixtures("no_fitting")
@pytest.mark.parametrize("is_conditioned", [False, True])
@pytest.mark.parametrize(
    ("batch", "length"), [(lc.batch_mcmc, "num_warmup"), (lc.batch_svi, "num_steps")]
)
def test_responses_far_from_the_priors_are_named_before_any_fit(
    model, batch, length, is_conditioned
):
    model = handlers.condition(model, {"sigma": 1.0}) if is_conditioned else model
    y, options = X + NOISE, {length: 10, "num_samples": 10}
    with warnings.catch_warnings(action="error"), pytest.raises(InterruptedError):
        batch(0, model, {"y": y}, **options)
    y[1], y[3] = y[1] + 50, y[3] * 40
    with pytest.warns(UserWarning, match="2 of 4 responses .* data sets 1, 3") as caught:  # noqa: SIM117
        with pytest.raises(InterruptedError):
            batch(0, model, {"y": y}, **options)
    assert caught[0].filename == __file__


def test_a_censored_formula_cannot_be_calibrated():
    model = lc.Regression("y | cens(x > 1) ~ 1", {"x": X, "y": NOISE[0]})
    with pytest.raises(ValueError, match="cannot simulate its own data"):
        lc.sbc(0, model, {"y": None})


def test_a_batch_advises_what_a_formula_can_do(model):
    found = {"r_hat": 1.0, "ess": 500, "tail_ess": 500, "max_tree_depth_share": 0.0, "status": 0}
    found |= dict.fromkeys(["divergences", "plain", "rough", "far_from_default_scale"], False)
    outputs = {
        "diagnostics": {n: np.array([x]) for n, x in (found | {"misses_neck": True}).items()}
    }
    with pytest.warns(UserWarning, match="neck of a funnel.* from the formula"):
        collect(outputs, model, 1)
    with pytest.warns(UserWarning, match="neck of a funnel.* Non-centre"):
        collect(outputs, lambda: None, 1)


@pytest.mark.slow
def test_a_fit_advises_what_a_formula_can_do(model, monkeypatch):
    monkeypatch.setattr(nuts, "least_bfmi", lambda _: 0.1)
    with pytest.warns(UserWarning, match="E-BFMI.*`priors=`") as caught:
        lc.fit(0, model, progress_bar=False)
    assert not any(word in str(caught[0].message) for word in NOT_FOR_FORMULAS)
