"""A batch draws on until its fits can be reported, and says which cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import numpyro_lincon as lc
from numpyro_lincon._fit.batch.targets import usual_target
from numpyro_lincon._inference.coordinates import TracedModel
from tests.fit.centred_laws import CENTRED_LAWS
from tests.fit.single.test_posteriors import EFFECT, ERROR
from tests.helpers import KEY

SHORT = {"num_warmup": 150, "num_samples": 100, "progress_bar": False}


def sound_or_walled(y, wall):
    """Beyond the wall the density falls so steeply that any step into it diverges."""
    mu = sample("mu", dist.Laplace(0, 1e3))
    numpyro.factor("wall", -1e9 * jnp.maximum(mu - wall, 0) ** 2)
    sample("y", dist.Normal(mu, 1.0), obs=y)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_fits_draw_on_one_by_one_within_a_budget(vectorize):
    data = {"y": np.array([3.0, 0.0, -2.0]), "wall": np.array([99.0, 0.0, 99.0])}
    with pytest.warns(UserWarning, match="1 of 3 fits did not converge .* data sets 1"):
        result = lc.batch_mcmc(
            KEY, sound_or_walled, data, min_ess=1500, vectorize=vectorize, **SHORT
        )
    found, draws = result.diagnostics, result.samples["mu"]
    assert result.converged.tolist() == [True, False, True]
    assert draws.shape == (3, 1, 4500)
    assert (np.minimum(found["ess"], found["tail_ess"])[::2] >= 1500).all()
    assert (found["discarded_divergences"] > 0).tolist() == [False, True, False]
    np.testing.assert_allclose(draws[::2].mean((1, 2)), [3, -2], atol=4 / 1500**0.5)
    np.testing.assert_allclose(draws[::2].std((1, 2)), 1, atol=4 / 1500**0.5)


@pytest.mark.slow
def test_energy_and_depth_are_measured():
    def model(y):
        sample("y", dist.Normal(sample("mu", dist.Laplace(0, 1e3).expand([8])), 1.0), obs=y)

    options = {**SHORT, "num_samples": 300, "max_tree_depth": 1}
    with pytest.warns(UserWarning, match="largest tree depth"):
        found = lc.batch_mcmc(KEY, model, {"y": np.ones((1, 8))}, **options).diagnostics
    assert found["max_tree_depth_share"] == 1
    # A new momentum moves a normal's energy by a variance of d, which is also the energy's own.
    np.testing.assert_allclose(found["bfmi"], 1, atol=0.4)


@pytest.mark.quick
def test_a_low_bfmi_is_not_converged_and_an_unknown_one_is_passed_over():
    good = {"divergences": 0, "r_hat": 1.0, "ess": 500, "tail_ess": 500}
    found = {name: np.full(3, x) for name, x in good.items()}
    for more, min_ess, expected in [
        ({}, None, [True] * 3),
        ({}, 501, [False] * 3),
        ({"bfmi": np.array([0.1, 0.9, np.nan])}, None, [False, True, True]),
        ({"misses_neck": np.array([True, False, False])}, None, [False, True, True]),
    ]:
        result = lc.BatchResult({}, None, np.ones(3, bool), found | more, min_ess=min_ess)
        assert result.converged.tolist() == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* did not converge within their budget")
@pytest.mark.parametrize("law", CENTRED_LAWS)
def test_a_funnel_that_stays_is_never_passed_without_its_neck(law):
    def model(error):
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
        sample("y", dist.Normal(sample("theta", law(mu, tau).expand([8])), error), obs=EFFECT)

    # Errors that are a hundredth as large pin each school down, which leaves no funnel.
    data = {"error": np.array([1, 1, 1, 1, 0.01, 0.01])[:, None] * ERROR}
    options = SHORT | {"num_warmup": 500}
    with pytest.warns(UserWarning, match="neck of a funnel"):
        result = lc.batch_mcmc(KEY, model, data, num_chains=4, min_ess=400, **options)
    assert result.converged.tolist() == [False] * 4 + [True] * 2


@pytest.mark.slow
def test_faults_of_one_data_set_are_named():
    def model(codes, y, shift):
        mean = sample("a", dist.Normal(0, 1e5))
        numpyro.deterministic("log", jnp.log(mean + shift))
        effects = lc.ridge("u", lc.sum_to_zero(3))
        sample("y", dist.Normal(mean + effects[codes], 1.0), obs=y)

    codes = np.tile(np.arange(12) % 3, (4, 1))
    y = (codes - 1.0) * np.array([1, 1, 1, 5e3])[:, None]
    codes[1, 0] = 3
    data = {"codes": codes, "y": y, "shift": np.array([9.0, 9, 0, 9])}
    with pytest.warns(UserWarning, match="data sets") as caught:
        result = lc.batch_mcmc(KEY, model, data, **SHORT)
    assert result.diagnostics["status"].tolist() == ["ok", "index out of range", "not finite", "ok"]
    index, failed, scale = (str(warning.message) for warning in caught)
    assert "data sets 1: " in index
    assert "2 of 4 fits failed" in failed
    assert "default scale" in scale
    assert "data sets 3." in scale
    assert {warning.filename for warning in caught} == {__file__}


def counts(y):
    sample("y", dist.Poisson(jnp.exp(sample("a", dist.Normal(10, 10)))), obs=y)


@pytest.mark.slow
def test_too_little_precision_is_loud_and_more_cures_it():
    y = np.random.default_rng(2).poisson([[1e2], [1e6], [1e7]], (3, 50))
    with pytest.warns(UserWarning, match="enable_x64") as caught:
        result = lc.batch_mcmc(KEY, counts, {"y": y}, **SHORT)
    assert sum(int(str(warning.message)[0]) for warning in caught) == 2
    assert result.ok[0]
    assert result.diagnostics["rough"].tolist() == [False, True, True]
    with jax.enable_x64():
        draws = lc.batch_mcmc(KEY, counts, {"y": y}, **SHORT).samples["a"]
    assert (abs(draws.mean((1, 2)) - np.log(y.mean(1))) * y.sum(1) ** 0.5 < 0.7).all()


@pytest.mark.slow
def test_starts_follow_the_priors():
    def model(y):
        sample("y", dist.Uniform(0, sample("top", dist.Normal(100, 10))), obs=y)

    result = lc.batch_mcmc(KEY, model, {"y": np.tile(np.linspace(1, 70, 5), (8, 1))}, **SHORT)
    grid = np.linspace(70, 200, 5000)
    exact = np.average(grid, weights=grid**-5.0 * np.exp(-((grid - 100) ** 2) / 200))
    assert result.ok.all()
    assert abs(result.samples["top"].mean() - exact) < 3


@pytest.mark.quick
@pytest.mark.parametrize(("use", "is_joint"), [(lambda u: u, False), (jnp.cumsum, True)])
def test_a_lone_term_keeps_its_own_map_unless_the_data_mix_its_entries(use, is_joint):
    def model():
        sample("y", dist.Normal(use(lc.horseshoe("u", lc.sum_to_zero(12)))), obs=np.ones(12))

    assert bool(usual_target(TracedModel(model, (), {})).roles.block) is is_joint
