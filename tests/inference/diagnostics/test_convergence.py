"""R-hat and ESS against ArviZ."""

import warnings

import jax
import numpy as np
import pytest

from numpyro_lincon._inference.diagnostics.convergence import convergence, misses_neck


@pytest.mark.parametrize("compute", [convergence, jax.jit(convergence)], ids=["host", "device"])
def test_they_match_arviz(compute):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz as az

    draws = np.random.default_rng(0).normal(size=(7, 3, 1001))
    for i in range(1, 1001):
        draws[:4, :, i] += draws[:4, :, i - 1] * np.array([0.0, 0.9, -0.3, 0.5])[:, None]
    draws[3, 0] += 1  # One chain has another centre, one another spread, and one has ties.
    draws[4, 0] *= 3
    draws[5], draws[6] = draws[5].round(), 1
    draws = np.float32(draws)
    r_hat, ess, tail_ess = compute(draws)
    np.testing.assert_allclose(r_hat[:6], [az.rhat(x) for x in draws[:6]], 1e-4)
    np.testing.assert_allclose(ess[:6], [az.ess(x, method="bulk") for x in draws[:6]], 0.02)
    tails = [az.ess(x, method="tail", prob=(0.05, 0.95)) for x in draws[:6]]
    np.testing.assert_allclose(tail_ess[:6], tails, 0.03)
    assert r_hat[4] > 1.1
    assert np.isnan([r_hat[6], ess[6], tail_ess[6]]).all()


@pytest.mark.parametrize("check", [misses_neck, jax.jit(misses_neck)], ids=["host", "device"])
@pytest.mark.parametrize(
    ("bfmi", "densest", "elsewhere", "expected"),
    [
        pytest.param(0.25, 0.2, 0.9, True, id="a neck"),
        pytest.param(0.25, 0.62, 0.98, True, id="a neck after shorter steps"),
        pytest.param(0.25, 0.95, 0.999, False, id="cured by shorter steps"),
        pytest.param(0.25, 0.6, 0.85, False, id="the usual fall"),
        pytest.param(0.6, 0.35, 0.85, False, id="no funnel"),
    ],
)
def test_a_missed_neck_is_seen_at_any_step_size(check, bfmi, densest, elsewhere, expected):
    potential = np.random.default_rng(0).permutation(4000).reshape(4, 1000).astype(float)
    acceptance = np.where(potential < 40, densest, elsewhere)
    acceptance[:, -1] = np.nan
    assert check(bfmi, potential, acceptance) == expected
