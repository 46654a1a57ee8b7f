"""Priors on a polyhedron under NumPyro's handlers, and in each way to fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.util import initialize_model, log_density

import numpyro_lincon as lc
from tests.helpers import assert_same_mean

pytestmark = pytest.mark.slow

VALUE = np.float32([0.1, 0.3, 0.6])
ONE_SIGN = lc.bounded(3, lower=[0, -np.inf, -np.inf])
PRIORS = {
    "all touched": lambda: lc.hierarchical_ridge("x", lc.ordered(3)),
    "some untouched": lambda: lc.horseshoe("x", ONE_SIGN),
    "centre inside": lambda: lc.lasso("x", lc.bounded(3, -1, 1)),
    "dirichlet": lambda: lc.dirichlet("x", lc.simplex(3), 0.5),
}
EACH = pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
SHRINKAGE = "ridge hierarchical_ridge horseshoe regularized_horseshoe horseshoe_plus lasso"


def compiled(function):
    return jax.device_get(jax.jit(function)(jax.random.key(0)))


def start(model, **options):
    """The model's sites at NumPyro's first point, and the gradient there."""

    def run(key):
        found = initialize_model(key, model, **options)
        return found.postprocess_fn(found.param_info.z), found.param_info.z_grad

    return compiled(run)


@pytest.mark.parametrize("name", [*SHRINKAGE.split(), "student_t", "r2d2"])
def test_every_shrinkage_prior_takes_a_table_in_a_plate_and_a_scope(name):
    rows = lc.sum_to_zero((2, 3), axis=1) & lc.ordered((2, 3), axis=1)

    def model():
        with handlers.scope(prefix="s"), numpyro.plate("copies", 4):
            getattr(lc, name)("x", rows)

    sites, gradient = start(model)
    assert sites["s/x"].shape == (4, 2, 3)
    assert (np.diff(sites["s/x"]) > 0).all()
    assert all(np.isfinite(x).all() for x in gradient.values())


@EACH
@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
def test_a_handler_sets_the_value(prior, handler):
    if handler is handlers.do and prior is PRIORS["centre inside"]:
        with pytest.raises(NotImplementedError):
            compiled(lambda key: handlers.seed(handler(prior, {"x": VALUE}), key)())
        return
    found = compiled(lambda key: handlers.seed(handler(prior, {"x": VALUE}), key)())
    np.testing.assert_array_equal(found, VALUE)


@EACH
def test_a_chain_starts_at_a_given_value(prior):
    sites, _ = start(prior, init_strategy=init_to_value(values={"x": VALUE}))
    np.testing.assert_allclose(sites["x"], VALUE, atol=1e-5)


@EACH
def test_prediction_keeps_the_draws_and_refuses_those_outside(prior):
    model = lambda: numpyro.deterministic("twice", 2 * prior())  # noqa: E731
    found = compiled(Predictive(model, {"x": np.stack([VALUE, VALUE])}))
    np.testing.assert_allclose(found["twice"], [2 * VALUE] * 2)
    with pytest.raises(ValueError, match="outside the model's"):
        Predictive(model, {"x": np.stack([VALUE, -3 * VALUE])})(jax.random.key(0))


@pytest.mark.parametrize("name", ["all touched", "dirichlet"])
def test_scan_gives_the_density_of_a_plate(name):
    def scanned():
        scan(lambda carry, _: (carry, PRIORS[name]()), 0.0, None, length=2)

    def plated():
        with numpyro.plate("steps", 2):
            PRIORS[name]()

    size = 2 if name == "dirichlet" else 3
    values = {"x_base": jnp.arange(2.0 * size).reshape(2, -1) / 3, "x_tau": jnp.array([0.5, 2])}
    totals = [
        compiled(lambda key, m=m: log_density(handlers.seed(m, key), (), {}, values)[0])
        for m in (scanned, plated)
    ]
    np.testing.assert_allclose(*totals, rtol=1e-5)


def test_constrain_restricts_a_plain_normal():
    def model():
        with numpyro.plate("levels", 3):
            numpyro.sample("x", dist.Normal(0, 2))

    sites, _ = start(lc.constrain(model, {"x": lc.simplex(3)}))
    assert lc.simplex(3)(sites["x"])


Y = np.float32([-0.5, 0.4, 1.0])


def model(y=Y, lower=0.0):
    x = lc.hierarchical_ridge("x", lc.bounded(3, lower=lower + np.array([0, -np.inf, -np.inf])))
    numpyro.sample("y", dist.Normal(x, 0.3), obs=y)


@pytest.fixture(scope="module")
def reference():
    fit = lc.fit(0, lc.start_at(model, {"x": VALUE}), progress_bar=False)
    assert fit.converged
    assert fit.predict(0, y=None)["y"].shape == (4000, 3)
    return np.asarray(fit.get_samples()["x"])


@pytest.mark.parametrize("adapts", [False, True])
def test_numpyros_mcmc(reference, adapts):
    key = jax.random.key(0)
    kernel = NUTS(lc.adapt(key, model) if adapts else model, target_accept_prob=0.95)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(key)
    assert_same_mean(mcmc.get_samples()["x"], reference)


def test_both_guides(reference):
    key, guide = jax.random.key(0), lc.AutoShrinkage(model)
    found = SVI(model, guide, optax.adam(0.01), Trace_ELBO()).run(key, 2000, progress_bar=False)
    own = guide.sample_posterior(key, found.params, sample_shape=(2000,))["x"]
    for x in (own, lc.fit(0, model, method="svi", progress_bar=False).get_samples()["x"]):
        assert x[:, 0].min() >= 0
        assert (abs(x.mean(0) - reference.mean(0)) < 0.4 * reference.std(0)).all()


def test_a_batch_with_its_own_bound_for_each_fit(reference):
    data = {"y": np.stack([Y, Y]), "lower": np.float32([0, 1])}
    batch = partial(lc.batch_mcmc, num_warmup=300, num_samples=1000, progress_bar=False)
    x = batch(jax.random.key(0), model, data).samples["x"].reshape(2, -1, 3)
    assert_same_mean(x[0], reference)
    assert x[1, :, 0].min() >= 1
