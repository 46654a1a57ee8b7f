"""R-hat and ESS against ArviZ."""

import warnings

import jax
import numpy as np
import pytest

from numpyro_lincon._diagnostics.convergence import convergence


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
