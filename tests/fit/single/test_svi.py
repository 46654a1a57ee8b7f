"""`lc.fit` by SVI, and the check that it makes of its guide."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._fit.single import approximation, optimizer
from tests.fit.single.test_fit import AGE, SOIL, Y, regression, run
from tests.helpers import trace
from tests.inference.for_numpyro.test_joint_guide import assert_near_exact


def hidden_regression(*args):
    """A weight of one keeps the coefficients from being integrated out, so the guide holds them."""
    with numpyro.handlers.scale(scale=1.0):
        regression(*args)


def fit_by_svi(**options):
    return run(hidden_regression, SOIL.codes, AGE, Y, method="svi", **options)


@pytest.mark.quick
def test_fit_by_svi_is_right_and_says_so():
    fit = fit_by_svi(num_samples=4000)
    assert fit.converged
    assert fit.samples["soil"].shape == (1, 4000, 4)
    # The guide averages 700 steps, each with the noise of one draw.
    assert_near_exact(fit.get_samples(), 4.5 * (1 / 1400 + 1 / 4000) ** 0.5)
    assert "soil[peat]" in str(fit)
    assert fit.to_arviz().log_likelihood["y"].shape == (1, 4000, 60)


@pytest.mark.parametrize(
    "fault",
    ["shifted", *(pytest.param(x, marks=pytest.mark.slow) for x in ("narrow", "independent"))],
)
def test_a_poor_guide_is_not_called_converged(fault, monkeypatch):
    draw = optimizer.GuideRun.draw

    def poorly(*args):
        points = draw(*args)
        centre, covariance = points.mean(0), np.cov(points.T)
        if fault == "shifted":
            return (points + 0.55 * covariance[0] / covariance[0, 0] ** 0.5).astype(points.dtype)
        # A mean field has the conditional variances.
        narrowing = (np.diag(covariance) * np.diag(np.linalg.inv(covariance))) ** -0.5
        spread = np.random.default_rng(0).permuted(points - centre, axis=0) * narrowing
        return centre + (0.48 * (points - centre) if fault == "narrow" else spread).astype("f4")

    monkeypatch.setattr(optimizer.GuideRun, "draw", poorly)
    with pytest.warns(UserWarning, match=r"of site '\w+' by .* method=\"nuts\"") as caught:
        assert not fit_by_svi().converged
    assert len(caught) == 1


@pytest.mark.slow
def test_a_guide_that_is_biased_at_first_gets_a_second_attempt(monkeypatch):
    draw, shifts = optimizer.GuideRun.draw, [0.0, 2.0]

    def shifted_once(*args):
        points = draw(*args)
        return points + shifts.pop() * points.std(0)

    monkeypatch.setattr(optimizer.GuideRun, "draw", shifted_once)
    assert fit_by_svi().converged
    assert not shifts


@pytest.mark.parametrize(
    ("shift", "passes"), [(0.1, [True, True]), (0.4, [False, True]), (0.6, [False, False])]
)
def test_a_scale_has_wider_limits_than_an_effect(shift, passes):
    chains, ess = np.random.default_rng(0).normal(size=(4, 1000, 1)), np.array([4000.0])
    guide = chains.reshape(-1, 1) + shift
    found = [approximation.compare("x", guide, chains, ess, is_scale) for is_scale in (False, True)]
    assert [x.excess < 0 for x in found] == passes


def test_a_model_with_scales_alone():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("rows", 60, subsample_size=5) as rows:
            numpyro.sample("y", dist.Poisson(rate), obs=jnp.asarray(SOIL.codes)[rows])

    fit, exact = run(model, method="svi"), stats.gamma(2 + SOIL.codes.sum(), scale=1 / 61)
    assert fit.converged
    assert abs(fit.samples["rate"].mean() - exact.mean()) < 4.5 * exact.std() / 1000**0.5


def test_a_model_that_sees_one_minibatch_cannot_be_checked():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 60, subsample_size=5):
            numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.raises(ValueError, match="no check could be made"):
        run(model, Y[:5], method="svi")
    assert "mean_auto_loc" in trace(lc.AutoShrinkage(model), Y[:5])
