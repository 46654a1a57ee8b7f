"""Starts, precision, verdicts and threads: the right answer, or the true reason why not."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._base import numpyro_private as private
from numpyro_lincon._base.tracing import all_steps
from numpyro_lincon._fit.single.default_scales import default_scale_warnings
from numpyro_lincon._inference.coordinates import Information, Target, TracedModel
from numpyro_lincon._inference.diagnostics import least_bfmi
from numpyro_lincon._inference.sampling import Update
from numpyro_lincon._inference.sampling.metric import Spread
from numpyro_lincon._inference.sampling.warm_up import first_chains, regroup
from numpyro_lincon._priors.handlers import SiteNames
from tests.fit.single.test_fit import run
from tests.helpers import assert_mean, assert_moments

NOISE = np.random.default_rng(0).normal(size=30)
METHODS = ["nuts", pytest.param("svi", marks=pytest.mark.slow)]


def level(y, centre, size):
    mu = numpyro.sample("mu", dist.Laplace(centre, 1e3 * size))
    numpyro.sample("y", dist.Normal(mu, size), obs=y)


@pytest.mark.slow
def test_a_start_suits_any_units():
    for key, size in enumerate(10.0 ** np.array([-9, 0, 9])):
        fit = run(level, size * (50 + NOISE), np.array([40 * size]), np.array([size]), key=key)
        assert fit.converged
        assert_moments(fit.get_samples()["mu"] / size, 50 + NOISE.mean(), 1 / 30)


@pytest.mark.slow
def test_counts_on_a_raw_column_converge_on_every_key():
    rng = np.random.default_rng(0)
    group, height = rng.integers(12, size=200), rng.normal(170, 10, 200)
    counts = rng.poisson(np.exp(0.02 * height - 2 + 0.3 * rng.normal(size=12)[group]))

    def model():
        mean = numpyro.sample("a", dist.Cauchy(0, 5)) + height * numpyro.sample("b", dist.Cauchy())
        mean += lc.horseshoe("group", lc.sum_to_zero(12))[group]
        numpyro.sample("y", dist.Poisson(jnp.exp(mean)), obs=counts)

    for key in range(8):
        fit = run(model, key=key)
        assert fit.converged
        assert abs(fit.samples["b"].mean() - 0.02) < 4 * fit.samples["b"].std()


def two_modes():
    x = numpyro.sample("x", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(x**2, 1), obs=25.0)


def test_a_start_can_be_given():
    for start in (-5.0, 5.0):
        fit = run(lc.start_at(two_modes, {"x": start}))
        assert fit.converged
        assert fit.samples["x"].mean() == pytest.approx(start, abs=0.05)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"z": 1.0}, "names 'z', but the sites .* are 'sd', 'beta'"),
        ({"sd": -1.0}, "'sd' the value -1.* outside its support"),
        ({"beta": np.ones(3)}, "'beta' the value .* outside its support"),
        ({"beta": np.zeros(4)}, r"'beta' a value of shape \(4,\)"),
        ([1.0], "must map site names"),
    ],
)
def test_a_faulty_start_is_explained(values, message):
    def model():
        lc.ridge("beta", lc.sum_to_zero(3), scale=numpyro.sample("sd", dist.Exponential()))

    with pytest.raises((ValueError, TypeError), match=message):
        run(lc.start_at(model, values))


@pytest.mark.parametrize("fault", ["frozen", "far off", "not finite"])
def test_a_lost_chain_sets_nothing_for_the_rest(fault):
    positions = np.random.default_rng(0).normal(size=(4, 20, 1))
    potentials = 0.5 * positions[..., 0] ** 2
    positions[2] = 7.0 if fault == "frozen" else positions[2] + 100
    potentials[2] = {"frozen": -1.0, "far off": 5000.0, "not finite": np.nan}[fault]
    chains = first_chains(Target(TracedModel(two_modes, (), {})).blank_refit(positions[:, -1]))
    chains, spread = regroup(chains, Spread(positions, positions, 20), potentials, Update.DIAGONAL)
    assert abs(spread.positions).max() < 5
    np.testing.assert_array_equal(chains.positions[[0, 1, 3]], positions[[0, 1, 3], -1])


def rate(counts):
    log_rate = numpyro.sample("log_rate", dist.Normal(0, 30))
    numpyro.sample("y", dist.Poisson(jnp.exp(log_rate)), obs=counts)


@pytest.mark.parametrize("method", METHODS)
def test_huge_counts_go_on_in_float64_for_that_fit_alone(method):
    counts = np.round(4e6 + 2e3 * NOISE).astype(int)
    fit = run(rate, counts, method=method)
    assert fit.converged
    assert "Fitted in float64" in str(fit)
    standard = (fit.get_samples()["log_rate"] - np.log(counts.mean())) * counts.sum() ** 0.5
    assert abs(standard.mean()) < 0.2
    assert standard.std() == pytest.approx(1, abs=0.15)
    assert not jax.enable_x64.value
    assert run(rate, counts // 10**5, method=method).samples["log_rate"].dtype == np.float32


@pytest.mark.slow
def test_a_kernel_that_rounding_makes_indefinite_goes_on_in_float64():
    x = np.linspace(0, 1, 12)

    def model():
        length = numpyro.sample("length", dist.LogNormal(-1.2, 0.2))
        kernel = jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + 1e-10 * np.eye(12)
        curve = jnp.linalg.cholesky(kernel) @ numpyro.sample("z", dist.Normal().expand([12]))
        numpyro.sample("y", dist.Normal(curve, 0.3), obs=np.sin(4 * x))

    for key in range(3):
        fit = run(model, key=key)
        assert fit.converged
        assert "Fitted in float64" in str(fit)


def test_matrix_products_ask_for_full_precision():
    def model():
        beta = numpyro.sample("beta", dist.Laplace().expand([30]))
        numpyro.sample("y", dist.Normal(np.outer(NOISE, NOISE) @ beta), obs=NOISE)

    target = Target(TracedModel(model, (), {}))
    steps = all_steps(jax.make_jaxpr(target.potential)(target.blank, target.point))
    (product,) = (step for step in steps if step.primitive.name == "dot_general")
    assert set(product.params["precision"]) == {jax.lax.Precision.HIGHEST}


@pytest.mark.parametrize("method", METHODS)
def test_a_site_with_nan_draws_is_not_converged(method):
    def model():
        numpyro.deterministic("root", jnp.sqrt(numpyro.sample("x", dist.Normal(2, 1))))

    with pytest.warns(UserWarning, match="Site 'root' has draws that are NaN"):
        assert not run(model, method=method).converged


def test_chains_that_cannot_move_stop_early_and_say_so():
    def model():
        x = numpyro.sample("x", dist.Laplace())
        # The gradient is a lie, so every trajectory is rejected or crawls.
        numpyro.factor("lie", 1e15 * (x - jax.lax.stop_gradient(x)))

    with pytest.warns(UserWarning, match="never moved|largest tree depth"):
        fit = run(model)
    assert not fit.converged
    assert fit.samples["x"].shape[1] < 1000


def test_e_bfmi_is_that_of_the_worst_chain():
    import arviz as az

    energy = np.random.default_rng(0).normal(size=(3, 500))
    energy[1] = energy[1].cumsum()
    assert least_bfmi(energy) == pytest.approx(np.min(az.bfmi(energy)), rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_default_scale_that_is_far_off_is_named(method):
    group = np.arange(30) % 3

    def model(y, sd, **options):
        effect = lc.ridge("group", lc.sum_to_zero(3), **options)
        numpyro.sample("y", dist.Normal(effect[group], sd), obs=y)

    y = group - 1 + NOISE
    with pytest.warns(UserWarning, match="site 'group' has `scale` at its default"):
        run(model, 1e4 * y, np.full(30, 1e4), method=method)
    assert run(model, y, np.ones(30), method=method).converged
    assert run(model, 1e4 * y, np.full(30, 1e4), scale=1.0, method=method).converged


@pytest.mark.parametrize(("size", "error", "warns"), [(9e3, 8e3, True), (57.0, 1e11, False)])
def test_a_flat_likelihood_is_no_sign_of_other_units(size, error, warns):
    names = SiteNames(None)
    names.default_scales["x"] = "global_scale"
    precision = np.full(2, error**-2)
    information = {"x": Information(precision, precision * [size, -size])}
    assert bool(default_scale_warnings(names, information)) == warns


def test_fits_in_threads_are_right_and_leave_the_handlers_whole():
    def one(shift):
        return run(level, NOISE + shift, np.zeros(1), np.ones(1)).get_samples()["mu"]

    with ThreadPoolExecutor(3) as pool:
        for shift, draws in zip((0, 5, -9), pool.map(one, (0, 5, -9)), strict=True):
            assert_mean(draws[:, 0], NOISE.mean() + shift)
    assert not private.handler_stack()


@pytest.mark.slow
def test_chains_that_factorize_stacks_of_matrices_do_not_wait_for_ever():
    rng = np.random.default_rng(0)
    y, spread = rng.normal(size=(16, 24)), rng.uniform(1, 2, (16, 1, 1))

    def model():
        covariance = numpyro.sample("variance", dist.LogNormal()) * spread * np.eye(24)
        numpyro.sample("y", dist.MultivariateNormal(np.zeros(24), covariance), obs=y)

    expected = (y**2 / spread[:, 0]).mean()
    fit = run(model, num_samples=200, min_ess=100)
    assert fit.samples["variance"].mean() == pytest.approx(expected, rel=0.05)


def test_a_bound_that_only_the_data_reveal():
    y = 100 + NOISE

    def model():
        top = numpyro.sample("top", dist.Pareto(1.0, 1.0))
        numpyro.factor("y", jnp.where(top > y.max(), -3 * jnp.log(top), -jnp.inf))

    with pytest.warns(UserWarning, match="diverged"):
        draws = run(model).get_samples()["top"]
    assert np.median(draws) == pytest.approx(stats.pareto(4, scale=y.max()).median(), rel=0.05)
