"""`constrain` on models as people write them."""

import pickle
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_lincon as lc
from tests.helpers import assert_moments, prior_draws, shapes, trace
from tests.reference import moments

C, LOC, SCALE = lc.sum_to_zero(3), np.array([1.0, 0.0, 2.0]), np.array([1.0, 2.0, 3.0])


def in_plate():
    with numpyro.plate("levels", 3):
        return numpyro.sample("beta", dist.Normal(LOC, SCALE))


def as_event():
    return numpyro.sample("beta", dist.Normal(LOC, SCALE).to_event(1))


def expanded():
    return numpyro.sample("beta", dist.Normal(LOC, SCALE).expand([3, 3]))


def in_two_plates():
    with numpyro.plate("levels", 3), numpyro.plate("copies", 3):
        return numpyro.sample("beta", dist.Normal(LOC, SCALE))


def event_in_plate():
    with numpyro.plate("copies", 3):
        return as_event()


def wide_event():
    return numpyro.sample("beta", dist.Normal(LOC, SCALE).expand([3, 3]).to_event(2))


def with_sample_shape():
    return numpyro.sample("beta", dist.Normal(LOC, SCALE), sample_shape=(3,))


def multivariate():
    return numpyro.sample("beta", dist.MultivariateNormal(LOC, np.diag(SCALE**2)))


STYLES = [in_plate, as_event, expanded, in_two_plates, event_in_plate, wide_event]
STYLES += [with_sample_shape, multivariate]


@pytest.mark.parametrize("method", ["householder", "centered"])
@pytest.mark.parametrize("model", STYLES)
def test_the_site_is_conditioned_and_keeps_its_shape(model, method):
    constrained = pickle.loads(pickle.dumps(lc.constrain(model, {"beta": C}, method=method)))
    beta = prior_draws(constrained, 4000)["beta"]
    mean, cov = moments(np.ones((1, 3)), np.zeros(1), LOC, SCALE * 1.5**0.5)
    assert beta.shape[1:] == shapes(model)["beta"]
    assert C(beta).all()
    assert_moments(beta, mean, np.diag(cov))
    if beta.ndim == 3:
        assert abs(np.corrcoef(beta[:, 0, 0], beta[:, 1, 0])[0, 1]) < 4.5 / 4000**0.5


@pytest.mark.quick
@pytest.mark.parametrize("model", STYLES)
def test_a_prior_replaces_the_sites_own(model):
    shape = shapes(model)["beta"]
    found = shapes(lc.constrain(model, {"beta": C}, prior=lc.horseshoe))
    expected = {"beta_tau": shape[:-1], "beta_lambda": shape, "beta_base": (*shape[:-1], 2)}
    assert found == {"beta": shape, **expected}


def test_two_plates_make_an_interaction():
    c = lc.sum_to_zero((3, 3))
    assert c(handlers.seed(lc.constrain(in_two_plates, {"beta": c}), 0)())


def test_inside_a_plate_and_around_a_scope():
    def inside():
        with numpyro.plate("levels", 3), lc.constrain(constraints={"beta": C}):
            numpyro.sample("beta", dist.Normal())

    assert shapes(inside) == {"beta": (3,), "beta_base": (2,)}
    scoped = lc.constrain(handlers.scope(in_plate, "a"), {"a/beta": C}, prior=lc.hierarchical_ridge)
    assert set(shapes(handlers.scope(scoped, "b"))) == {"b/a/beta", "b/a/beta_base", "b/a/beta_tau"}


def test_a_subsampled_plate_over_copies_still_scales():
    def model():
        with numpyro.plate("levels", 3), numpyro.plate("copies", 10, subsample_size=2):
            return numpyro.sample("beta", dist.Normal(0, jnp.ones((2, 3))))

    constrained = lc.constrain(model, {"beta": C})
    assert handlers.seed(constrained, 0)().shape == (2, 3)
    assert trace(constrained)["beta_base"]["scale"] == 5


def test_an_observed_site_gets_the_conditioned_density():
    value = np.array([1.0, 2.0, -3.0])
    model = handlers.condition(in_plate, {"beta": value})
    site = trace(lc.constrain(model, {"beta": C}, compensate=False))["beta"]
    assert site["is_observed"]
    assert site["fn"].log_prob(value) == lc.ConstrainedNormal(C, LOC, SCALE).log_prob(value)


def subsampled():
    with numpyro.plate("levels", 9, subsample_size=3):
        numpyro.sample("beta", dist.Normal())


def in_scan():
    scan(lambda carry, _: (carry, as_event()), None, None, length=3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "constraints", "message"),
    [
        (in_plate, {"bta": C}, "names 'bta', but the model's sites are 'beta'"),
        (in_plate, {"beta": lc.sum_to_zero(4)}, r"has shape \(3,\)"),
        (in_plate, C, "must map site names"),
        (in_plate, {"beta": 3}, "must be a LinearConstraint"),
        (partial(numpyro.sample, "beta", dist.Laplace(LOC)), {"beta": C}, "Laplace.*prior="),
        (partial(numpyro.deterministic, "beta", LOC), {"beta": C}, "deterministic site"),
        (handlers.mask(in_plate, LOC > 0), {"beta": C}, "masked level by level"),
        (subsampled, {"beta": C}, "subsamples its levels"),
        (in_scan, {"beta": C}, "step function"),
    ],
)
def test_misuse_is_explained(model, constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shapes(lc.constrain(model, constraints))
