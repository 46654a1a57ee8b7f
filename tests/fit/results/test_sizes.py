"""Large counts and far responses keep their digits after the fit, and large results are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_lincon as lc
from numpyro_lincon._fit.results import export, memory
from tests.fit.results.made_up import DRAWS, around, fit_of
from tests.helpers import assert_moments

ONE = {"a": around(1.0)}


def counts(rate, y=None):
    sample("y", dist.Poisson(sample("a", dist.Exponential()) * rate), obs=y)


def test_the_log_likelihood_of_large_counts_is_scipys():
    y = np.random.default_rng(0).poisson(1e7, 5)
    found = fit_of(counts, ONE, np.full(5, 1e7), y).to_arviz().log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], stats.poisson.logpmf(y, 1e7), atol=1e-3)


@pytest.mark.parametrize(
    ("rate", "kind"), [(1e8, np.int32), pytest.param(2.0**40, np.int64, marks=pytest.mark.slow)]
)
def test_counts_have_their_spread_in_the_narrowest_integers_that_hold_them(rate, kind):
    y = fit_of(counts, ONE, np.ones(3), np.ones(3, int)).predict(0, np.full(30, rate))["y"]
    assert y.dtype == kind
    assert_moments(y.ravel() - rate, 0, rate)
    assert jnp.zeros(1).dtype == np.float32


@pytest.mark.slow
def test_counts_that_no_integer_holds_get_a_warning():
    with pytest.warns(UserWarning, match="'y' are too large for int64"):
        fit_of(counts, ONE, 1.0, 1).predict(0, 2.0**70)


@pytest.mark.slow
def test_counts_in_a_scan_have_their_spread():
    def model():
        rate = 1e8 * sample("a", dist.Exponential())
        scan(lambda *_: (None, sample("y", dist.Poisson(rate))), None, None, length=30)

    assert_moments(fit_of(model, ONE).predict(0)["y"].ravel() - 1e8, 0, 1e8)


@pytest.mark.slow
def test_a_multinomial_with_a_billion_trials_is_replicated():
    def model(y):
        sample("y", dist.Multinomial(10**9, logits=sample("a", dist.Normal()) * jnp.ones(4)), obs=y)

    fit = fit_of(model, ONE, np.full(4, 25 * 10**7))
    y = fit.to_arviz(posterior_predictive=True).posterior_predictive["y"].values.reshape(-1, 4)
    assert_moments(y - 25e7, 0, 1e9 * 0.25 * 0.75)


def test_noise_that_float32_loses_is_drawn_in_float64():
    def model(y=None):
        sample("y", dist.Normal(sample("a", dist.Normal()) * 2.0**30, 0.5), obs=y)

    assert_moments(fit_of(model, ONE, 1.0).predict(0)["y"] - 2.0**30, 0, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["random feature", "loop"])
def test_a_model_for_float32_alone_stays_in_it_with_a_warning(how):
    def model():
        a = sample("a", dist.Normal())
        if how == "loop":
            feature = jax.lax.fori_loop(0, 1, lambda _, x: x * a, np.float32(1))
        else:
            feature = jax.random.uniform(jax.random.key(0))
        sample("y", dist.Normal(feature * 2.0**34, 0.5))

    with pytest.warns(UserWarning, match="'y' are too large for float32.*enable_x64"):
        assert fit_of(model, ONE).predict(0)["y"].dtype == np.float32


@pytest.mark.slow
def test_constant_entries_of_a_prior_raise_no_alarm():
    def model(y):
        sample("a", dist.Normal())
        sample("root", dist.LKJCholesky(2))
        sample("y", dist.Bernoulli(1.0), obs=y)

    found = fit_of(model, {**ONE, "root": around(np.eye(2))}, 1).to_arviz(prior_predictive=True)
    assert found.prior["root"].dtype == np.float32


def line(x, y=None):
    mean = numpyro.deterministic("mean", sample("a", dist.Normal()) * x)
    sample("y", dist.Normal(mean), obs=y)


def test_what_cannot_fit_in_memory_is_refused_and_the_remedy_works(monkeypatch):
    x = np.ones(1000)
    fit = fit_of(line, {"a": around(1.0, 0.1)}, x, x)
    monkeypatch.setattr(memory, "total_memory", lambda: 1.34e6)
    with pytest.raises(ValueError, match=r"0.0032 GB for 400 draws.*thinned\(100\).*average"):
        fit.predict(0, x)
    with pytest.raises(ValueError, match=r"thinned\(200\).*log_likelihood=False"):
        fit.to_arviz()
    with pytest.raises(ValueError, match=r"replicates would take.*thinned\(60\)"):
        fit.plot_replicates()
    assert fit.thinned(100).predict(0, x)["y"].shape == (100, 1000)
    assert fit.thinned(200).to_arviz().log_likelihood["y"].shape == (2, 100, 1000)


def test_a_large_log_likelihood_is_announced_or_refused(monkeypatch):
    fit = fit_of(line, {"a": around(1.0, 0.1)}, np.ones(1000), np.ones(1000))
    monkeypatch.setattr(export, "LARGE", 1e6)
    with pytest.warns(UserWarning, match="0.0016 GB, for 1,000 observations by 400 draws"):
        assert fit.to_arviz().log_likelihood["y"].shape == (2, 200, 1000)
    monkeypatch.setattr(memory, "total_memory", lambda: 2e6)
    with pytest.raises(ValueError, match=r"0.0016 GB.*log_likelihood=False"):
        fit.to_arviz()
    assert not hasattr(fit.to_arviz(log_likelihood=False), "log_likelihood")


def test_a_container_with_less_memory_sets_the_limit(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "limit").write_text("1000000\n")
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "absent"])
    assert memory.total_memory() > 1e8
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / "limit"])
    assert memory.total_memory() == 1e6


def test_a_thinned_fit_has_evenly_spaced_draws_and_their_own_ess():
    fit = fit_of(line, {"a": around(1.0, 0.1)}, 1.0)
    few = fit.thinned(41)
    assert isinstance(few, lc.Fit)
    np.testing.assert_array_equal(few.samples["a"], fit.samples["a"][:, ::10])
    assert few.summary()["a"].ess < 100 < fit.summary()["a"].ess
    assert "Thinned from 400 draws" in str(few)
    assert len(fit.thinned(10**6).get_samples()["a"]) == DRAWS
    with pytest.raises(ValueError, match="num_draws"):
        fit.thinned(7)


@pytest.mark.slow
def test_a_formula_with_very_many_trials():
    trials, failures = np.full(8, 10**9 + 1), np.array([3, 0, 5, 2, 4, 1, 3, 6])
    model = lc.Regression(
        "cbind(s, f) ~ 1", {"s": trials - failures, "f": failures}, family="binomial"
    )
    fit = lc.fit(0, model, progress_bar=False)
    rate = special.expit(-fit.get_samples()["intercept"].astype(float))[:, None]
    (found,) = fit.to_arviz().log_likelihood.data_vars.values()
    exact = stats.binom.logpmf(failures, trials, rate)
    np.testing.assert_allclose(found.values.reshape(exact.shape), exact, atol=1e-3)
    for total in (10**9 + 1, 10**11 + 1):
        drawn = total - fit.predict(0, {"s": [total], "f": [0]})[found.name].astype(np.int64)
        assert_moments((drawn - total * rate) / np.sqrt(total * rate), 0, 1)
