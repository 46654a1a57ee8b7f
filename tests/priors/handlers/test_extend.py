"""New levels against the unconstrained hierarchical model, and what is refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import numpyro_lincon as lc
from tests.helpers import KEY, assert_mean, assert_moments, prior_draws, shapes, trace
from tests.priors.test_priors import PRIORS, slow_except

OTHER_KEY = jax.random.key(1)
C = lc.sum_to_zero(4)
SCHOOL = lc.Factor(list("aaabbc"))
ROOM = lc.Factor([1, 2, 3, 1, 2, 1]).within(SCHOOL)


def predict(model, draws, new):
    return jax.device_get(Predictive(lc.extend(model, new), draws)(OTHER_KEY))


def affine_map(model, given):
    """The site as a function of its standard normals."""

    @jax.jit
    def at_zero_and_each_unit():
        sites = trace(handlers.substitute(model, given)).items()
        noise = {n: s["value"] for n, s in sites if n.endswith(("_base", "_centre"))}
        z, unravel = ravel_pytree(noise)
        evaluate = jax.vmap(lambda z: handlers.substitute(model, given | unravel(z))().ravel())
        return evaluate(jnp.eye(len(z) + 1, len(z), -1))

    values = np.asarray(at_zero_and_each_unit(), float)
    return values[0], (values[1:] - values[0]).T


def with_flat_intercept(covariance):
    """The precision of a normal vector plus a constant whose prior is flat."""
    precision = np.linalg.inv(covariance + 1)
    return precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()


@pytest.mark.parametrize(
    ("impose", "weights", "compensate"),
    [("condition", None, False), ("condition", None, True), ("project", [1, 5, 2, 9], True)],
)
def test_a_ridge_predicts_as_the_unconstrained_model_does(impose, weights, compensate, close):
    """With a flat intercept, the group means have one joint prior, the new ones included."""
    options = {"scale": 0.7, "loc": 3.0, "impose": impose, "compensate": compensate}
    model = partial(lc.ridge, "x", lc.sum_to_zero(4, weights=weights), **options)
    mean, root = affine_map(lc.extend(model, {"x": 2}), {})
    close(mean, 0)
    population = 0.49 * (4 / 3 if compensate else 1) * np.eye(6)
    close(with_flat_intercept(root @ root.T), with_flat_intercept(population))


@pytest.mark.parametrize("impose", ["condition", "project"])
def test_local_scales_centre_new_levels_where_the_shrunken_ones_are(impose, close):
    local, fresh, old = (
        np.array([0.1, 0.2, 9.0, 0.1]),
        np.array([0.5, 3.0]),
        np.array([-1, -1, 3, -1.0]),
    )
    given = {"x": old, "x_tau": 2.0, "x_lambda": local, "x_new_lambda": fresh}
    model = partial(lc.horseshoe, "x", C, impose=impose, compensate=False)
    mean, root = affine_map(lc.extend(model, {"x": 2}), given)
    precision = with_flat_intercept(np.diag((2 * np.r_[local, fresh]) ** 2))
    covariance = np.linalg.inv(precision[4:, 4:])
    close(mean, np.r_[old, -covariance @ precision[4:, :4] @ old])
    close(root @ root.T, np.pad(covariance, (4, 0)))


def test_nested_levels_in_old_and_new_parents(close):
    columns = list("abaacdd"), [4, 2, 5, 4, 2, 1, 2]
    assert ROOM.encode(*columns, unseen="append").tolist() == [6, 4, 7, 6, 8, 9, 10]
    parents = ROOM.new_levels(*columns)
    assert parents.tolist() == [0, 0, 2, 3, 3]
    model = partial(lc.ridge, "x", ROOM.constraint(), scale=2.0)
    _, root = affine_map(lc.extend(model, {"x": parents}), {})
    # In an old school these are draws from its population, less the mean of its old rooms.
    school = np.r_[0, 0, 0, 1, 1, 2, parents]
    is_old = np.arange(11) < 6
    averaging = (school[:, None] == school) * is_old / np.array([3, 2, 1, 1])[school, None]
    expected = (np.eye(11) - averaging) * 2 * np.sqrt([3 / 2, 2, 1, 1])[school]
    close(root @ root.T, expected @ expected.T)
    with pytest.warns(UserWarning, match="taken to be in a new parent"):
        _, root = affine_map(lc.extend(model, {"x": 2}), {})
    close((root @ root.T)[6:], 4 * np.eye(8)[6:])


@pytest.mark.parametrize("name", slow_except(PRIORS, "horseshoe"))
def test_every_prior_keeps_its_draws_and_gives_new_levels_a_fresh_scale(name, x64):
    prior, densities, scales = PRIORS[name]
    model = partial(prior, "x", C, compensate=False)
    draws = prior_draws(model, 3000)
    found = predict(model, draws, {"x": 2})
    np.testing.assert_array_equal(found["x"][:, :4], draws["x"])
    old = {key: draws[f"x_{key}"].reshape(3000, -1) for key in densities}
    new = old | {key: found[f"x_new_{key}"] for key in densities if old[key].shape[1] == 4}
    if name == "r2d2":
        new["phi"] = new["phi"] / found["x_new_total"]
        assert stats.kstest(new["phi"][:, 0], stats.betaprime(0.5, 2).cdf).pvalue > 1e-4
    for key in new.keys() & {"lambda", "eta"}:
        assert stats.ks_2samp(new[key].ravel(), old[key].ravel()).pvalue > 1e-4
    precision = np.broadcast_to(scales(old), (3000, 4)) ** -2.0
    centre = np.average(draws["x"], 1, precision, keepdims=True)
    sd = np.sqrt(scales(new) ** 2 + 1 / precision.sum(1, keepdims=True))
    assert_moments((found["x"][:, 4:] - centre) / sd, 0, 1)


def test_correlated_effects(close):
    tau, corr = np.array([2.0, 0.5]), np.array([[1, -0.6], [-0.6, 1]])
    model = lc.extend(partial(lc.correlated_ridge, "x", C, 2), {"x": 2})
    _, root = affine_map(model, {"x_tau": tau, "x_corr": corr})
    centring = np.eye(6) - (np.arange(6) < 4) / 4
    close(root @ root.T, np.kron(4 / 3 * centring @ centring.T, corr * np.outer(tau, tau)))


def in_plate():
    with numpyro.plate("copies", 3):
        return lc.r2d2("x", C)


def written_plainly():
    with numpyro.plate("copies", 6, 3, dim=-2), numpyro.plate("levels", 4, dim=-1):
        return numpyro.sample("x", dist.Normal(np.zeros(4), 2.0))


def scanned():
    return scan(lambda carry, _: (carry, lc.lasso("x", C)), None, None, length=3)[1]


MODELS = {
    "centered": partial(lc.horseshoe, "x", C, method="centered"),
    "project": partial(lc.horseshoe, "x", C, impose="project"),
    "total": partial(lc.hierarchical_ridge, "x", lc.sum_to(2.0, 4)),
    "plate": in_plate,
    "constrain": lc.constrain(written_plainly, {"x": C}),
    "constrain with a prior": lc.constrain(written_plainly, {"x": C}, prior=lc.horseshoe),
    "scan": scanned,
    "scope": handlers.scope(partial(lc.horseshoe, "x", C), "a"),
}


@pytest.mark.parametrize("name", slow_except(MODELS, "project", "constrain"))
def test_old_levels_keep_their_draws_wherever_the_site_is(name):
    site = "a/x" if name == "scope" else "x"
    draws = prior_draws(MODELS[name], 5)
    found = predict(MODELS[name], draws, {site: 2})[site]
    np.testing.assert_array_equal(found[..., :4], draws[site])
    assert len(np.unique(found[..., 4:])) == draws[site].size // 2


def test_log_likelihood_sees_the_new_levels():
    """It substitutes deterministic sites too, which would cut the site back to its old length."""

    def model(code):
        numpyro.sample("y", dist.Normal(lc.ridge("x", C)[code], 1.0), obs=0.0)

    draws = prior_draws(lambda: lc.ridge("x", C), 5)
    fresh = {"x_new_base": np.full((5, 1), 2.0), "x_new_centre": np.zeros((5, 1))}
    found = log_likelihood(lc.extend(model, {"x": 1}), draws | fresh, 4)["y"]
    np.testing.assert_allclose(found, stats.norm.logpdf(2 * (4 / 3) ** 0.5), 1e-5)


def test_no_new_levels_is_the_model_itself():
    model = partial(lc.horseshoe, "x", lc.sum_to_zero((2, 3)))
    assert shapes(lc.extend(model, {"x": 0})) == shapes(lc.extend(model, {})) == shapes(model)


@pytest.mark.slow
def test_extreme_scales_stay_finite():
    given = {"x_tau": 1.0, "x_lambda": np.array([1e-30, 1.0, 1e15, 1e-25])}
    model = handlers.substitute(lc.extend(partial(lc.horseshoe, "x", C), {"x": 2}), given)
    assert np.isfinite(handlers.seed(model, 0)()).all()


RIDGE = partial(lc.ridge, "x", C)


@pytest.mark.parametrize(
    ("model", "new", "message"),
    [
        (RIDGE, {"y": 1}, "can be extended are 'x'"),
        (RIDGE, {"x": -1}, "at least 0"),
        (RIDGE, {"x": 1.5}, "whole number"),
        (RIDGE, {"x": ["north"]}, "new_levels"),
        (RIDGE, {"x": [0, 1]}, "not nested"),
        (RIDGE, 3, "must map site names"),
        (lc.extend(RIDGE, {"x": 1}), {"x": 1}, "extended twice"),
        (partial(RIDGE, scale=[1, 2, 3, 4]), {"x": 1}, "`scale` has one value for each"),
        (partial(RIDGE, loc=[1, 2, 3, 4]), {"x": 1}, "`loc` has one value for each"),
        (partial(lc.student_t, "x", C, df=[1, 2, 3, 4]), {"x": 1}, "`df` has one value for each"),
        (partial(lc.ridge, "x", lc.sum_to_zero((2, 3))), {"x": 1}, "is a table"),
        (partial(lc.ridge, "x", lc.linear([1, 2, 3])), {"x": 1}, "not one sum"),
        (partial(lc.ridge, "x", C & lc.linear([1, 0, 0, 0])), {"x": 1}, "not one sum"),
        (partial(lc.ridge, "x", lc.sum_to(1, 3, groups=[0, 0, 1])), {"x": [2]}, "totals"),
        (partial(lc.icar, "x", lc.Graph.from_edges([(0, 1)], 2)), {"x": 1}, "extend"),
        (handlers.condition(RIDGE, {"x": np.zeros(4)}), {"x": 1}, "`condition` or `do`"),
    ],
)
def test_what_has_no_meaning_is_refused(model, new, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shapes(lc.extend(model, new))


def test_draws_without_their_scales_are_refused():
    model = partial(lc.horseshoe, "x", C)
    with pytest.raises(ValueError, match="not 'x_tau', 'x_lambda'"):
        predict(model, {"x": np.zeros((2, 4))}, {"x": 1})


@pytest.mark.slow
def test_a_fit_predicts_as_a_fit_of_the_unconstrained_model_does():
    rng = np.random.default_rng(0)
    group = rng.integers(5, size=30)
    y = rng.normal(size=5)[group] + rng.normal(size=30)

    def model(effects, group, y=None):
        mean = numpyro.sample("alpha", dist.Normal(0, 100)) + effects()[group]
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def free():
        tau = numpyro.sample("tau", dist.HalfNormal(1.0))
        return tau * numpyro.sample("z", dist.Normal().expand([6]).to_event(1))

    options = {"scale_prior": dist.HalfNormal(1.0), "compensate": False}
    ours = partial(lc.hierarchical_ridge, "x", lc.sum_to_zero(5), **options)
    fit = partial(lc.fit, KEY, group=group, y=y, num_samples=4000, progress_bar=False)
    found = fit(partial(model, ours)).predict(OTHER_KEY, np.array([0, 5]), extend={"x": 1})["y"]
    expected = fit(partial(model, free)).predict(KEY, np.array([0, 5]))["y"]
    assert_mean(found - expected, 0)
    assert_mean(found**2 - expected**2, 0)
