"""Our objects inside NumPyro's and JAX's machinery, where answers can go wrong in silence."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers, infer
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import initialize_model, log_density

import numpyro_lincon as lc
from tests.helpers import KEY, assert_moments, nuts, shapes, trace
from tests.reference import case, parameters

C, BETA = lc.sum_to_zero(3), np.array([1.0, 2.0, -3.0], "f")
TRANSFORMS = [lc.SubspaceHouseholderTransform, lc.SubspaceCholeskyTransform]


def model(y=None, method="householder"):
    beta = lc.horseshoe("beta", C, method=method)
    numpyro.sample("y", dist.Normal(beta, 0.1), obs=y)


@pytest.mark.parametrize("kind", TRANSFORMS)
@pytest.mark.parametrize("name", ["plain", "mixed"])
def test_batches_broadcast_like_vmap(name, kind):
    _, A, _ = case(name)
    rng, (J, K) = np.random.default_rng(0), A.shape
    b, loc = rng.normal(size=(2, 1, 1, J)), rng.normal(size=(3, 1, K))
    scale, z = rng.uniform(1, 2, (4, K)), rng.normal(size=K - J)

    def run(b, loc, scale):
        c = lc.linear(A, b)
        x = kind(c, loc, scale)(z)
        return x, lc.ConstrainedNormal(c, loc, scale).log_prob(x)

    mapped = jax.jit(partial(jnp.vectorize(run, signature="(j),(k),(k)->(k),()")))(b, loc, scale)
    for whole, expected in zip(jax.jit(lambda: run(b, loc, scale))(), mapped, strict=True):
        assert whole.shape[:3] == (2, 3, 4)
        np.testing.assert_allclose(whole, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_float32_stays_float32_under_x64(kind, x64):
    c = case("mixed")[0]
    scale = parameters(c)[1].astype("f")

    def run():
        d = lc.ConstrainedNormal(c, 0.0, scale)
        return kind(c)(jnp.ones(7, "f")), d.log_prob(d.sample(KEY)), d.variance, d.entropy()

    assert {x.dtype.name for x in jax.eval_shape(run)} == {"float32"}


@pytest.mark.quick
def test_objects_pickle_and_pass_through_vmap():
    for kind in TRANSFORMS:
        t = kind(lc.sum_to(1.0, 3), 0.5, np.array([1.0, 2.0, 3.0]))
        assert pickle.loads(pickle.dumps(t)) == t != kind(C)
        np.testing.assert_allclose(jax.jit(lambda t: t(BETA[:2]))(t), t(BETA[:2]), atol=1e-6)
    d = jax.vmap(lambda b: lc.ConstrainedNormal(lc.sum_to(b, 3)))(jnp.array([3.0, 6.0]))
    d = pickle.loads(pickle.dumps(d))
    assert d.batch_shape == (2,)
    np.testing.assert_allclose(d.mean, [[1] * 3, [2] * 3], rtol=1e-6)


def test_fixed_scales_are_factored_before_tracing():
    c = case("dense")[0]
    scale = parameters(c)[1]
    mapping = lambda z: lc.SubspaceCholeskyTransform(c, 0.0, scale)(z).sum()  # noqa: E731
    program = str(jax.make_jaxpr(jax.grad(mapping))(jnp.ones(4)))
    assert " qr[" not in program
    assert " scan[" not in program


def test_every_product_is_at_full_precision():
    def f(scale):
        return sum(kind(case("mixed")[0], 1.0, scale)(jnp.ones(7)).sum() for kind in TRANSFORMS)

    lines = jax.jit(f).lower(jnp.ones(13)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.quick
def test_condition_and_do_reach_a_reparameterized_site():
    sites = trace(handlers.condition(model, {"beta": BETA}))
    assert sites["beta"]["is_observed"]
    assert "beta_base" not in sites
    scoped = handlers.do(handlers.scope(model, "a"), {"a/beta": BETA})
    np.testing.assert_array_equal(trace(scoped)["a/y"]["fn"].loc, BETA)


@pytest.mark.quick
def test_predictive_uses_the_coefficients_it_is_given():
    draws = Predictive(model, {"beta": np.stack([BETA, -BETA])})(KEY)
    np.testing.assert_array_equal(draws["beta"], [BETA, -BETA])
    np.testing.assert_allclose(draws["y"], [BETA, -BETA], atol=0.5)


@pytest.mark.parametrize("method", ["cholesky", "centered"])
def test_every_init_strategy_starts_on_the_subspace(method):
    strategies = [infer.init_to_uniform, infer.init_to_median, infer.init_to_sample]
    strategies += [infer.init_to_feasible, infer.init_to_mean]
    strategies += [infer.init_to_value(values={"beta": BETA})]

    def ridge():
        lc.hierarchical_ridge("beta", C, scale_prior=dist.HalfNormal(), method=method)

    for strategy in strategies:
        start = initialize_model(KEY, ridge, init_strategy=strategy)
        beta = start.postprocess_fn(start.param_info.z)["beta"]
        assert C(beta)
        assert np.isfinite(start.param_info.potential_energy)
    np.testing.assert_allclose(beta, BETA, atol=1e-5)


def test_reparam_around_a_scope_a_mask_and_a_plate():
    def inner():
        with numpyro.plate("copies", 2), handlers.mask(mask=np.array([True, False])):
            numpyro.sample("beta", lc.ConstrainedNormal(C))

    outer = handlers.reparam(handlers.scope(inner, "a"), {"a/beta": lc.SubspaceReparam()})
    assert shapes(outer) == {"a/beta": (2, 3), "a/beta_base": (2, 2)}
    total = log_density(outer, (), {}, {"a/beta_base": np.zeros((2, 2))})[0]
    np.testing.assert_allclose(total, -np.log(2 * np.pi), rtol=1e-6)
    with pytest.raises(TypeError, match="use lc.constrain"):  # noqa: RUF043
        shapes(handlers.reparam(model, {"y": lc.SubspaceReparam()}))


@pytest.mark.parametrize("method", ["householder", "centered"])
def test_a_latent_b_in_scan_and_a_plate(method):
    def walk():
        def step(total, _):
            total = numpyro.sample("total", dist.Normal(total, 1.0))
            with numpyro.plate("copies", 2):
                return total, lc.ridge("beta", lc.sum_to(total, 3), method=method)

        scan(step, 0.0, None, length=4)

    draws = nuts(walk, num_samples=1000)
    assert draws["beta"].shape == (1000, 4, 2, 3)
    np.testing.assert_allclose(draws["beta"].sum(-1)[..., 0], draws["total"], atol=1e-5)
    assert_moments(draws["total"], 0, np.arange(1, 5))


def test_one_mcmc_follows_a_new_b():
    def centered(total):
        numpyro.sample("beta", lc.ConstrainedNormal(lc.sum_to(total, 3)))

    options = {"num_warmup": 20, "num_samples": 20, "progress_bar": False}
    mcmc = MCMC(NUTS(centered), jit_model_args=True, **options)
    for total in (0.0, 5.0):
        mcmc.run(KEY, total)
        np.testing.assert_allclose(mcmc.get_samples()["beta"].sum(-1), total, atol=1e-5)


@pytest.mark.parametrize(
    ("guide", "method"),
    [
        (autoguide.AutoNormal, "householder"),
        (autoguide.AutoMultivariateNormal, "centered"),
        (autoguide.AutoDelta, "cholesky"),
    ],
)
def test_numpyros_autoguides_under_optax(guide, method):
    @jax.jit
    def fit():
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 1500))
        svi = SVI(model, guide(model), optimizer, Trace_ELBO())
        params = svi.run(KEY, 1500, BETA, method, progress_bar=False).params
        return Predictive(model, guide=svi.guide, params=params, num_samples=200)(KEY, None, method)

    np.testing.assert_allclose(fit()["y"].mean(0), BETA, atol=0.2)
