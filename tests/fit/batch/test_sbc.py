"""Calibration passes what is right, and catches what is wrong."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_lincon as lc
from numpyro_lincon._fit.batch.calibration import uniformity
from tests.helpers import KEY
from tests.priors.test_priors import PRIORS

C = lc.sum_to_zero(5, groups=[0, 0, 0, 0, 1])
OPTIONS = {"num_warmup": 200, "num_samples": 200, "progress_bar": False}


def model(y=None, drop=0.0):
    tau = numpyro.sample("tau", dist.LogNormal(0.0, 1.0))
    beta = lc.ridge("beta", C, scale=tau)
    # Independent normals placed on the zero-sum vector lack 1/N(0; 0, A D A^T), which is this.
    numpyro.factor("dropped", -drop * jnp.log(tau))
    numpyro.sample("y", dist.Normal(beta, 2.0), obs=y)


@pytest.mark.slow
def test_a_right_model_passes_and_plots(tmp_path):
    result = lc.sbc(KEY, model, num_replicates=100, **OPTIONS)
    assert result.passed
    assert np.isnan(result.p_values["beta"]).tolist() == [False] * 4 + [True]
    assert result.ranks["beta"].shape == (100, 5)
    assert (result.ranks["tau"] <= result.diagnostics["num_draws"]).all()
    figure = result.plot()
    figure.savefig(tmp_path / "ecdf.png")
    assert [len(axes.lines) for axes in figure.axes] == [4, 3, 1]


@pytest.mark.slow
def test_a_dropped_normalizing_term_is_caught():
    result = lc.sbc(KEY, model, {"drop": 1.0}, num_replicates=100, adapt=False, **OPTIONS)
    assert not result.passed
    assert result.p_values["tau"] < 1e-4


def forgetful(y=None):
    numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Normal())


@pytest.mark.slow
def test_a_check_with_nothing_to_go_on_does_not_pass():
    fixed = numpyro.handlers.substitute(forgetful, {"x": 1.0})
    options = {"num_replicates": 5, "num_warmup": 10, "num_samples": 10, "progress_bar": False}
    with pytest.warns(UserWarning, match="cannot pass") as caught:
        result = lc.sbc(KEY, forgetful, simulator=fixed, **options)
    assert (result.passed, result.p_value, len(caught)) == (False, 1.0, 1)
    reasons = ["mix too slowly", "constant", "never reach", "depends on no parameter", "fewer than"]
    assert all(reason in found for reason, found in zip(reasons, result.problems, strict=True))


def test_the_uniformity_test_holds_its_level_and_has_power():
    uniform = np.random.default_rng(0).random((200, 4000))
    assert (uniformity(uniform) < 0.05).mean() < 0.05
    assert (uniformity(np.sin(np.pi * uniform / 2) ** 2) < 0.05).mean() > 0.95


def test_the_data_sites_must_be_known():
    with pytest.raises(ValueError, match="`observed` must name"):
        lc.sbc(KEY, model, {"y": np.zeros(5)})


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_our_priors_are_calibrated(name):
    def observed(prior, y=None):
        numpyro.sample("y", dist.Normal(prior("beta", lc.sum_to_zero(5)), 1.0), obs=y)

    result = lc.sbc(KEY, partial(observed, PRIORS[name][0]), progress_bar=False)
    assert result.passed, result
