"""`adapt` changes the coordinates and nothing else."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, init_to_value, log_likelihood
from numpyro.infer.util import initialize_model, log_density

import numpyro_lincon as lc
from tests.helpers import KEY, assert_moments, assert_same_mean, nuts, prior_draws, shapes, trace
from tests.reference import case, moments, parameters

Y = np.array([4.0, 0.2, -0.3, 0.1, -3.5, 0.0], "f")


def one_way(y=None, method="householder"):
    beta = lc.horseshoe("beta", lc.sum_to_zero(6), method=method)
    numpyro.sample("y", dist.Normal(beta, 0.5), obs=y)


@pytest.fixture(scope="module")
def adapted():
    return pickle.loads(pickle.dumps(lc.adapt(KEY, one_way, Y)))


@pytest.fixture(scope="module")
def draws(adapted):
    return nuts(adapted, Y, num_samples=4000)


@pytest.mark.quick
def test_the_pilot_finds_a_gaussian_likelihood(adapted):
    information = adapted.information["beta"]
    assert adapted.ok
    np.testing.assert_allclose(information.precision, 4, rtol=1e-4)
    np.testing.assert_allclose(
        information.score - information.score.mean(), 4 * (Y - Y.mean()), atol=1e-3
    )


@pytest.mark.slow
def test_the_posterior_is_unchanged_even_with_wrong_information(draws):
    wrong = lc.adapt(KEY, one_way, Y, information={"beta": (np.linspace(1, 20, 6), 3.0)})
    others = [nuts(m, Y, num_samples=4000, target_accept_prob=0.97) for m in (one_way, wrong)]
    assert draws["divergences"] == 0
    for other in others:
        assert_same_mean(draws["beta"], other["beta"])
        assert_same_mean(abs(draws["beta"]), abs(other["beta"]))
        assert_same_mean(np.log(draws["beta_tau"]), np.log(other["beta_tau"]))


def test_draws_in_plain_coordinates_serve_both_models(draws, adapted):
    latents = {name: draws[name][:50] for name in ("beta_tau", "beta_lambda", "beta_base")}
    beta = draws["beta"][:50]
    for model in (one_way, adapted):
        np.testing.assert_allclose(Predictive(model, latents)(KEY)["beta"], beta, atol=1e-4)
    expected = dist.Normal(beta, 0.5).log_prob(Y)
    np.testing.assert_allclose(log_likelihood(one_way, latents, Y)["y"], expected, atol=1e-3)


def test_handlers_reach_an_adapted_site(adapted):
    beta = Y - Y.mean()
    assert trace(handlers.condition(adapted, {"beta": beta}))["beta"]["is_observed"]
    strategy = init_to_value(values={"beta": beta})
    start = initialize_model(KEY, adapted, init_strategy=strategy, model_args=(Y,))
    np.testing.assert_allclose(start.postprocess_fn(start.param_info.z)["beta"], beta, atol=1e-4)


@pytest.mark.parametrize("method", ["cholesky", "centered"])
def test_prior_draws_and_density_with_loc_b_and_a_plate(method, x64):
    c, A, b = case("dense")
    loc, scale = parameters(c)

    def model():
        with numpyro.plate("copies", 2):
            lc.ridge("beta", c, loc=loc, scale=scale, compensate=False, method=method)

    rng = np.random.default_rng(0)
    adapted = lc.adapt(KEY, model, information={"beta": (rng.uniform(0, 9, (2, 7)), loc)})
    found, (mean, cov) = prior_draws(adapted, 4000), moments(A, b, loc, scale)
    assert_moments(found["beta"], mean, np.diag(cov))
    # The map is linear here, so the coordinates' density must be that of their own draws.
    u = found["beta_adapted"]
    density = jax.jit(jax.grad(lambda u: log_density(adapted, (), {}, {"beta_adapted": u})[0]))
    assert_moments(jax.vmap(density)(u) * u, -1, np.var(jax.vmap(density)(u) * u, 0))
    if method == "cholesky":
        rebuilt = lc.SubspaceCholeskyTransform(c, loc, scale)(found["beta_base"])
        np.testing.assert_allclose(rebuilt, found["beta"], atol=1e-9)


def test_collinear_columns_get_dense_coordinates_with_the_exact_density(x64):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 6)) + 5 * rng.normal(size=6)
    y, c = X @ Y + rng.normal(size=40), lc.sum_to(1.0, 6)

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(0, 10))
        numpyro.sample("y", dist.Normal(intercept + X @ lc.horseshoe("beta", c, loc=0.5)), obs=y)

    adapted = lc.adapt(KEY, model)
    assert adapted.information["beta"].coupling is not None
    assert list(adapted.information["beta"].upstream) == ["intercept"]
    rest = {"intercept": 0.7, "beta_tau": 0.8, "beta_lambda": np.exp(rng.normal(size=6))}

    def evaluate(u):
        total, sites = log_density(adapted, (), {}, {**rest, "beta_adapted": u})
        return total, sites["beta_base"]["value"]

    u = rng.normal(size=5)
    (total, base), (slope, jacobian) = jax.jit(lambda u: (evaluate(u), jax.jacfwd(evaluate)(u)))(u)
    plain = log_density(model, (), {}, {**rest, "beta_base": base})[0]
    np.testing.assert_allclose(total, plain + np.linalg.slogdet(jacobian)[1], rtol=1e-9)
    np.testing.assert_allclose(slope, -u, atol=0.3)  # close to a standard normal


def test_moderate_collinearity_keeps_the_cheap_coordinates():
    # With H = I + 7 v v^T and v = +-1/sqrt(20), one direction holds 8/26 of it within the sum.
    signs = np.resize([1.0, -1.0], 20)

    def model():
        beta = lc.ridge("beta", lc.sum_to_zero(20))
        numpyro.factor("data", -0.5 * (beta @ beta + 0.35 * (signs @ beta) ** 2))

    information = lc.adapt(KEY, model).information["beta"]
    assert information.coupling is None
    np.testing.assert_allclose(information.precision, 1.35, rtol=1e-4)


def test_several_terms_a_factor_a_scope_and_a_large_site():
    weights = np.linspace(1, 5, 300)

    def inner():
        with numpyro.plate("levels", 300):
            beta = numpyro.sample("beta", dist.Normal())
        small = numpyro.sample("small", lc.ConstrainedNormal(lc.sum_to_zero(3)))
        smooth = lc.random_walk("smooth", 5)
        numpyro.factor("fit", -0.5 * (weights * beta**2).sum() - (small**2).sum() - smooth[0] ** 2)

    model = handlers.scope(lc.constrain(inner, {"beta": lc.sum_to_zero(300)}), "a")
    adapted = lc.adapt(KEY, model, curvature="diagonal", pilot_steps=200)
    np.testing.assert_allclose(adapted.information["a/beta"].precision, weights, rtol=1e-4)
    np.testing.assert_allclose(adapted.information["a/small"].precision, 2, rtol=1e-4)
    added = {f"a/{name}_adapted" for name in ("beta", "small", "smooth")}
    assert set(shapes(adapted)) == set(shapes(model)) | added


def test_vmap_marks_the_pilot_that_failed():
    data = jnp.stack([Y, Y * np.nan])
    both = jax.jit(jax.vmap(lambda y: lc.adapt(KEY, one_way, y, pilot_steps=200)))(data)
    assert both.ok.tolist() == [True, False]
    np.testing.assert_allclose(both.information["beta"].precision, [[4] * 6, [0] * 6], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Out-of-support values")
def test_a_failed_pilot_warns_and_keeps_plain_coordinates():
    with pytest.warns(UserWarning, match="never finite"):
        adapted = lc.adapt(KEY, one_way, Y * np.nan, curvature="diagonal", pilot_steps=200)
    sites = trace(adapted)
    np.testing.assert_allclose(
        sites["beta_adapted"]["value"], sites["beta_base"]["value"], atol=1e-4
    )


def test_a_site_of_another_shape_or_in_scan_stays_plain():
    def sized(size=4):
        lc.ridge("beta", lc.sum_to_zero(size))

    adapted = lc.adapt(KEY, sized, information={"beta": (1.0, 0.0)})
    assert shapes(lambda: adapted(5)) == {"beta": (5,), "beta_base": (4,)}
    with pytest.warns(UserWarning, match="inside scan"):
        lc.adapt(KEY, lambda: scan(lambda *_: (None, sized()), None, None, length=2))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: numpyro.sample("x", dist.Normal()), {}, "no constrained site"),
        (one_way, {"information": {"b": (1, 0)}}, "names no site"),
        (one_way, {"information": {"beta": 1}}, "Pass a tuple"),
        (one_way, {"information": {"beta": (-1, 0)}}, "at least 0"),
        (one_way, {"information": {"beta": (np.ones(5), 0)}}, "has the shapes"),
        (one_way, {"curvature": "full"}, "must be one of"),
    ],
)
def test_misuse_is_explained(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lc.adapt(KEY, model, **options)
