"""The joint guide against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._inference.for_numpyro import family, joint_guide, quadratic
from numpyro_lincon._inference.for_numpyro.split import split_latents
from numpyro_lincon._inference.for_numpyro.target import PilotTarget, site_kinds
from tests.fit.single.test_fit import AGE, SOIL, Y, exact_posterior, regression
from tests.helpers import KEY, trace
from tests.priors.handlers.test_handlers import ENTRIES, SURROUNDINGS, alone


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(quadratic, "PILOT_STEPS", quadratic.LEAST_PILOT_STEPS)


def target_of(model):
    return PilotTarget(model, (), {}, site_kinds(model, (), {}))


def assert_near_exact(draws, tolerance):
    columns = np.column_stack([draws[name] for name in ("intercept", "slope", "soil")])
    mean, variance = exact_posterior(Y, 0.5)
    np.testing.assert_allclose((columns.mean(0) - mean) / variance**0.5, 0, atol=tolerance)
    np.testing.assert_allclose(columns.std(0) / variance**0.5, 1, atol=tolerance)


def in_minibatches(y):
    with handlers.block(hide=["y"]):
        mean = handlers.trace(regression).get_trace(SOIL.codes, AGE, y)["y"]["fn"].loc
    with numpyro.plate("batch", 60, subsample_size=20) as rows:
        numpyro.sample("some", dist.Normal(mean[rows], 0.5), obs=jnp.asarray(y)[rows])


@pytest.mark.quick
def test_collinear_raw_columns_with_minibatches_and_weight_decay():
    adamw = optax.adamw(optax.cosine_decay_schedule(0.02, 4000), weight_decay=1e-2)
    inference = SVI(in_minibatches, lc.AutoShrinkage(in_minibatches), adamw, Trace_ELBO())
    params = inference.run(KEY, 4000, Y, progress_bar=False).params
    # The parameters hold all that another copy of the guide needs.
    other = lc.AutoShrinkage(in_minibatches)
    jax.eval_shape(lambda: trace(handlers.substitute(other, params), Y)["slope"]["value"])
    assert_near_exact(other.sample_posterior(KEY, params, sample_shape=(4000,)), 0.15)


GRAPH = lc.Graph.from_edges([(0, 1), (1, 2), (2, 3)], 4)


def every_kind(y):
    """Given its fixed scales it is Gaussian, with a hierarchy, fields, a table and tempering."""
    centre = numpyro.sample("centre", dist.Normal(1, 3))
    with handlers.scale(scale=0.5):
        mean = numpyro.sample("own", dist.Normal(centre, 0.7).expand([4]))
    mean += lc.icar("field", GRAPH) + lc.random_walk("walk", 4, centered=True)
    mean += lc.ridge("total", lc.sum_to(centre, 4), scale=np.arange(1.0, 5))
    scale = np.arange(1.0, 13).reshape(4, 3) / 6
    table = lc.ridge("table", lc.sum_to_zero((4, 3)), scale=scale, method="kriging")
    numpyro.sample("y", dist.Normal(mean[:, None] + table, 0.3), obs=y)


def log_weights(model, args, keys):
    """log p - log q at draws from the guide as it starts."""
    guide = lc.AutoShrinkage(model)
    sites = trace(guide, *args)
    params = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}

    def weight(key):
        log_q, drawn = log_density(handlers.seed(guide, key), args, {}, params)
        replayed = handlers.replay(handlers.seed(model, 0), drawn)
        return log_density(replayed, args, {}, {})[0] - log_q

    return jax.jit(jax.vmap(weight))(keys)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_on_a_gaussian_model_the_guide_starts_at_the_posterior():
    y = np.sin(np.arange(12.0)).reshape(4, 3)
    found = log_weights(every_kind, (y,), jax.random.split(KEY, 20))
    # The evidence is a Gaussian integral, which Laplace's formula gives exactly.
    plain = initialize_model(KEY, every_kind, model_args=(y,))
    start, unravel = ravel_pytree(plain.param_info.z)

    def energy(x):
        return plain.potential_fn(unravel(x))

    expansion = jax.jit(lambda x: (*jax.value_and_grad(energy)(x), jax.hessian(energy)(x)))
    value, slope, hessian = expansion(np.zeros(start.size))
    evidence = -value + 0.5 * slope @ np.linalg.solve(hessian, slope)
    evidence -= 0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1]
    np.testing.assert_allclose(found, evidence, atol=5e-3)


CELLS = [
    (entry, surrounding)
    for entry in ("horseshoe", "centered", "bym2")
    for surrounding in ("scale", "mask by copy", "obs_mask", "scope")
]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("entry", "surrounding"),
    [CELLS[0], *(pytest.param(*cell, marks=pytest.mark.slow) for cell in CELLS[1:])],
)
def test_the_guides_density_is_that_of_its_draws(entry, surrounding):
    """For any parameters, log q is the noise's density less the log volume of the whole map."""
    model = SURROUNDINGS[surrounding](ENTRIES[entry], alone(entry)).model
    guide = joint_guide.joint_guide(model, (), {}, site_kinds(model, (), {}), "auto", 0.3)
    rng = np.random.default_rng(0)
    size = sum(x.size for x in jax.tree.leaves(guide.shapes))
    params = {"auto_pilot": np.append(rng.uniform(0.1, 1, size), 1)}

    def jitter(site):
        if site["type"] == "param" and site["name"] not in params:
            start = site["args"][0]
            return start + 0.2 * np.cos(1 + np.arange(start.size)).reshape(start.shape)

    def latents(noise):
        held = handlers.substitute(lambda: guide((), {}), substitute_fn=jitter)
        log_q, sites = log_density(held, (), {}, {**params, "_auto_latent": noise})
        drawn = [s["value"] for n, s in sites.items() if s["type"] == "sample" and n[0] != "_"]
        return jnp.concatenate([x.ravel() for x in drawn]), log_q

    noise = rng.normal(size=guide.split.scales.size + guide.split.coordinates.size)
    columns, log_q = jax.jit(jax.jacfwd(latents, has_aux=True))(noise)
    expected = stats.norm.logpdf(noise).sum() - 0.5 * np.linalg.slogdet(columns.T @ columns)[1]
    np.testing.assert_allclose(log_q, expected, 1e-7)


def test_the_model_follows_the_guide_into_kriging():
    def model():
        numpyro.sample("y", dist.Normal(lc.horseshoe("cell", lc.sum_to_zero((8, 7)))), obs=1.0)

    def run_both():
        drawn = trace(lc.AutoShrinkage(model))
        names.extend(trace(handlers.replay(model, drawn)))

    names = []
    jax.eval_shape(run_both)
    assert names == ["cell_tau", "cell_lambda", "cell_kriging", "cell", "y"]


def test_a_latent_that_decides_a_scale_is_a_scale():
    def model():
        log_tau, loc = (numpyro.sample(name, dist.Normal()) for name in ("log_tau", "loc"))
        lc.ridge("beta", lc.sum_to_zero(3), scale=jnp.exp(log_tau), loc=loc)
        numpyro.sample("flat", dist.Cauchy())

    split = split_latents(target_of(model))
    assert list(split.scales.shapes) == ["log_tau"]
    assert (list(split.values.shapes), split.normal) == (["loc", "flat", "beta"], ["loc"])


def test_a_large_model_keeps_its_strongest_dependence_in_linear_memory():
    size, rng = 400, np.random.default_rng(0)
    codes = np.repeat(np.arange(size), 5)
    x = rng.normal(size=size)[codes] + 30  # It is constant within a level, and far from zero.

    def model():
        mean = numpyro.sample("intercept", dist.Normal(0, 50))
        mean += x * numpyro.sample("slope", dist.Normal())
        mean += lc.ridge("level", lc.sum_to_zero(size), compensate=False)[codes]
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=x / 10)

    target = target_of(model)
    split = split_latents(target)
    origin = {name: np.zeros(target.traced.shapes[name]) for name in target.traced.order}
    found = jax.jit(lambda: quadratic.measure_quadratic(target, split, origin))()
    assert max(x.size for x in jax.tree.leaves(found)) <= quadratic.COUPLED * (size + 2)
    start = family.first_parameters(split, {}, 1.0)
    bound = target.bound_model
    draw = jax.jit(jax.vmap(lambda e: family.draw_latents(bound, split, found, start, e)[0]))
    slopes = draw(rng.normal(size=(1000, size + 1)))["slope"]
    # The level means have the noise 1/5, plus the level's own effect less the mean effect.
    design, noise = np.column_stack([np.ones(size), x[::5]]), 1.2 * np.eye(size) - 1 / size
    weighted = np.linalg.solve(noise, design).T
    covariance = np.linalg.inv(weighted @ design + np.diag([1 / 2500, 1]))
    mean, sd = (covariance @ weighted @ x[::5] / 10)[1], covariance[1, 1] ** 0.5
    assert abs(slopes.mean() - mean) < 4.5 * sd / 1000**0.5
    assert abs(slopes.std() / sd - 1) < 4.5 / 2000**0.5
