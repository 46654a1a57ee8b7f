"""Each route through the Gaussian latents leaves the posterior as the user wrote it.

Given the scales, these models are Gaussian. So Laplace's formula is exact, both in the model's own
latents under NumPyro's density and in the fitted coordinates, and the two must agree.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._inference.coordinates import Stacking, Target, TracedModel, roles
from numpyro_lincon._inference.coordinates.latents import latent_shapes
from tests.helpers import trace
from tests.priors.handlers.test_handlers import ENTRIES, SURROUNDINGS, alone

RNG = np.random.default_rng(0)
PLOT = np.repeat(np.arange(12), 3)
FIELD, SOIL = PLOT // 3, RNG.integers(3, size=36)
X, Y = 10 + RNG.normal(size=36), RNG.normal(size=36) + FIELD
ROUTES = "integrated", "block", "terms", "guide"


@pytest.fixture
def target_of(monkeypatch):
    def build(model, route="integrated"):
        if route != "integrated":
            monkeypatch.setattr(roles, "_integrable_responses", lambda *_: {})
        monkeypatch.setattr(roles, "SMALL_TERM", {"terms": 0, "guide": 2}.get(route, 8))
        work = {"terms": 0, "guide": 3000}.get(route, roles.BLOCK_WORK)
        return Target(TracedModel(model, (), {}), work, for_guide=route == "guide")

    return build


def measured(target):
    """The coordinates at the priors' centre. What is integrated out has no other place as yet."""

    def first():
        point, noise = jnp.zeros(target.size), jnp.zeros(target.noise_size)
        place = target.postprocess(target.blank, point, noise)[1]
        chains = jax.tree.map(lambda x: x[None], place)
        return target.refit(place, chains, bool(target.noise_size)).coordinates

    return jax.jit(first)()


def laplace(energy, sites, point, is_gaussian, noise_size=0):
    """The negative log of the integral over some entries, and the sites' means and variances."""
    both, zero = jax.jit(lambda x, noise: (energy(x), sites(x, noise))), np.zeros(noise_size)

    def at(step, noise=zero):
        return jax.device_get(both(np.asarray(point) + step, noise))

    # Differences over unit steps are exact for a quadratic, and compile no derivative.
    steps, (value, centre) = np.eye(len(point))[np.asarray(is_gaussian, bool)], at(0)
    rises = np.array([at(step)[0] - value for step in steps])
    pairs = np.reshape([at(a + b)[0] - value for a in steps for b in steps], (len(steps),) * 2)
    hessian = pairs - rises - rises[:, None]
    slope, covariance = rises - 0.5 * hessian.diagonal(), np.linalg.inv(hessian)
    columns = np.reshape([at(step)[1] - centre for step in steps], (-1, len(centre))).T
    drawn = sum((at(0, noise)[1] - centre) ** 2 for noise in np.eye(noise_size))
    value = value + 0.5 * (np.linalg.slogdet(hessian / (2 * np.pi))[1] - slope @ covariance @ slope)
    variance = np.diag(columns @ covariance @ columns.T) + drawn
    return value, centre - columns @ covariance @ slope, variance, hessian


def assert_exact(model, target):
    """It returns the Hessian in the fitted coordinates."""
    model, rng = handlers.seed(model, 0), np.random.default_rng(1)
    own = Stacking(latent_shapes(trace(model)))
    scales = {name: 0.5 * rng.normal(size=own.shapes[name]) for name in target.roles.scales}
    # At zero, the entries that a mask leaves unused add nothing.
    scales |= {name: 0 * x for name, x in scales.items() if name.endswith("_unobserved")}
    names, coordinates = target.roles.block + target.roles.terms, measured(target)

    def spread_over(stacking):
        shapes = stacking.shapes.items()
        point = stacking.join({n: scales.get(n, np.zeros(shape)) for n, shape in shapes})
        return point, stacking.join({n: np.full(shape, n not in scales) for n, shape in shapes})

    def flat(sites):
        return jnp.concatenate([jnp.ravel(sites[name]) for name in names])

    expected = laplace(
        lambda x: potential_energy(model, (), {}, own.split(x)),
        lambda x, _: flat(constrain_fn(model, (), {}, own.split(x), return_deterministic=True)),
        *spread_over(own),
    )
    found = laplace(
        lambda x: target.potential(coordinates, x),
        lambda x, noise: flat(target.postprocess(coordinates, x, noise)[0]),
        *spread_over(target.stacking),
        target.noise_size,
    )
    if "(spare)" in target.stacking.shapes:
        found = found[0] + 0.5 * np.log(2 * np.pi), *found[1:]
    for first, second in zip(found[:3], expected[:3], strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-8)
    return found[3]


def scale(name):
    return numpyro.sample(name, dist.HalfNormal(2.0))


def normals(name, loc, sd, size):
    return numpyro.sample(name, dist.Normal(loc, sd).expand([size]).to_event(1))


def observe(mean, sd=0.7):
    numpyro.sample("y", dist.Normal(mean, sd), obs=Y)


def line():
    return numpyro.sample("a", dist.Normal(1, 5)) + X * numpyro.sample("b", dist.Normal(0, 2))


def nested():
    mean = line() + lc.horseshoe("field", lc.sum_to_zero(4))[FIELD]
    observe(mean + normals("plot", 0, scale("sd"), 12)[PLOT])


def within():
    plots = lc.Factor(PLOT).within(lc.Factor(FIELD))
    mean = line() + lc.ridge("field", lc.sum_to_zero(4))[FIELD]
    observe(mean + lc.horseshoe("plot", plots.constraint())[plots.codes])


def centred():
    field = normals("field", numpyro.sample("mu", dist.Normal(1, 5)), scale("field_sd"), 4)
    observe(normals("plot", field[FIELD[::3]], scale("plot_sd"), 12)[PLOT], scale("sigma"))


def non_centred():
    plot = scale("sd") * normals("z", 0, 1, 12)
    observe(line() + plot[PLOT], scale("sigma") / np.sqrt(1 + SOIL))


def shifted():
    """The constraint's total is itself Gaussian, and the mean has an offset that is not."""
    total = numpyro.sample("total", dist.Normal(1, 2))
    soil = lc.ridge("soil", lc.sum_to(total, 3), scale=scale("sd") * np.arange(1.0, 4))
    weights = lc.lasso("weights", lc.sum_to(1.0, 12))
    observe(soil[SOIL] + weights[PLOT] + numpyro.sample("offset", dist.Exponential()))


def stretched():
    """The gain takes the weights off their constraint."""
    observe(scale("gain") * lc.ridge("weights", lc.sum_to(1.0, 12))[PLOT])


def two_responses():
    soil = lc.horseshoe("soil", lc.sum_to_zero(3))
    observe(line() + soil[SOIL], scale("sigma"))
    numpyro.sample("direct", dist.Normal(soil[0], scale("error")), obs=0.3)


def kriged():
    return lc.horseshoe("table", lc.sum_to_zero((4, 3)), method="kriging")


MODELS = nested, within, centred, non_centred, shifted, stretched, two_responses
QUICK = {(centred, "integrated"), (non_centred, "block"), (nested, "terms"), (within, "guide")}
QUICK |= {(shifted, "integrated"), (stretched, "integrated")}


def cells(rows, columns, quick):
    slow = pytest.mark.slow
    return [
        pytest.param(row, column, marks=() if (row, column) in quick else slow)
        for row in rows
        for column in columns
    ]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("model", "route"), cells(MODELS, ROUTES, QUICK))
def test_every_route_is_exact(model, route, target_of):
    assert_exact(model, target_of(model, route))


@pytest.mark.usefixtures("x64")
def test_in_one_block_a_gaussian_posterior_is_standard_normal(target_of):
    hessian = assert_exact(nested, target_of(nested, "block"))
    np.testing.assert_allclose(hessian, np.eye(17), atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_guides_block_sees_past_nested_terms(target_of):
    target = target_of(nested, "guide")
    assert (target.roles.block, target.roles.terms) == (["a", "b"], ["field", "plot"])
    block = np.linalg.inv(assert_exact(nested, target))[:2, :2]
    np.testing.assert_allclose(block, np.eye(2), atol=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "route"),
    [*cells([nested], ROUTES[1:], ()), *cells([ENTRIES["bym2"], kriged], ["terms"], ())],
)
def test_new_coordinates_leave_the_chains_where_they_are(model, route, target_of):
    def observed():
        if (value := model()) is not None:
            numpyro.sample("y", dist.Normal(value, 0.5), obs=Y[:3])

    target, noise = target_of(observed, route), np.zeros(0)

    @jax.jit
    def before_and_after(x):
        sites, place = target.postprocess(target.blank, x, noise)
        refit = target.refit(place, jax.tree.map(lambda x: x[None], place), False)
        moved = refit.positions[0]
        return sites, target.postprocess(refit.coordinates, moved, noise)[0], abs(moved - x).max()

    before, after, shift = before_and_after(np.random.default_rng(0).normal(size=target.size))
    assert shift > 0.1
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), before, after)


AROUND = "scale", "wider scale", "scale by copy", "obs_mask", "scope"
GRID = [
    *cells(ENTRIES, ["nothing"], ()),
    *cells(("horseshoe", "bym2"), AROUND, ()),
    *cells(["horseshoe"], ["mask by copy"], ()),
]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("entry", "surrounding"), GRID)
def test_any_prior_under_any_handler(entry, surrounding, target_of):
    model = SURROUNDINGS[surrounding](ENTRIES[entry], alone(entry)).model
    assert_exact(model, target_of(model))


@pytest.mark.parametrize("route", ["integrated", "block"])
def test_float32_keeps_its_digits_when_scales_differ_by_a_million(route, target_of):
    def model():
        sd = numpyro.sample("sd", dist.LogNormal(0, 10).expand([12]).to_event(1))
        observe(line() + lc.ridge("plot", lc.sum_to_zero(12), scale=sd, compensate=False)[PLOT])

    def expected(log_sd):
        variance, design = np.exp(2 * log_sd), np.eye(12)[PLOT]
        plots = np.diag(variance) - np.outer(variance, variance) / variance.sum()
        covariance = 25 + 4 * np.outer(X, X) + design @ plots @ design.T + 0.49 * np.eye(36)
        misfit = (Y - 1) @ np.linalg.solve(covariance, Y - 1)
        energy = 0.5 * (misfit + np.linalg.slogdet(2 * np.pi * covariance)[1])
        return energy - stats.norm(0, 10).logpdf(log_sd).sum()

    target = target_of(model, route)
    potential, coordinates = jax.jit(jax.value_and_grad(target.potential, 1)), measured(target)
    rng, extra = np.random.default_rng(0), target.size - 12
    for _ in range(10):
        log_sd = rng.permutation(np.linspace(-1, 1, 12) * np.log(1e3))
        value, slope = potential(coordinates, np.append(log_sd, np.zeros(extra)).astype("f4"))
        steps = 1e-3 * np.eye(12)
        slopes = [(expected(log_sd + h) - expected(log_sd - h)) / 2e-3 for h in steps]
        assert value - 0.5 * extra * np.log(2 * np.pi) == pytest.approx(expected(log_sd), abs=5e-3)
        np.testing.assert_allclose(slope[:12], slopes, atol=5e-3)


@jax.custom_jvp
def bent(x):
    """Its derivatives say that it is linear."""
    return x + x**3


bent.defjvp(lambda x, dx: (bent(*x), dx[0]))

ONLY_LOOK_LINEAR = {
    "clipped far away": lambda m: observe(jnp.clip(m, -1e4, 1e4)),
    "a branch on its value": lambda m: observe(jnp.where(m > 1e4, 0, m)),
    "a tiny square": lambda m: observe(m + 1e-12 * m * m),
    "rounded": lambda m: observe(m.astype(np.float16).astype(np.float32)),
    "a custom derivative": lambda m: observe(bent(m)),
    "a loop": lambda m: observe(jax.lax.fori_loop(0, 2, lambda _, x: x * m, m)),
    "an sd that follows the mean": lambda m: observe(m, 1 + 1e-9 * m**2),
    "a second use": lambda m: (observe(m), numpyro.factor("wall", -jnp.exp(m[0] - 1e3))),
    "heavy tails": lambda m: numpyro.sample("y", dist.StudentT(1e6, m), obs=Y),
    "truncated": lambda m: numpyro.sample("y", dist.TruncatedNormal(m, low=-1e4), obs=Y),
    "tempered": lambda m: handlers.scale(observe, 0.5)(m),
    "masked": lambda m: handlers.mask(observe, SOIL > 0)(m),
}


@pytest.mark.parametrize("ending", ONLY_LOOK_LINEAR)
def test_what_only_looks_linear_is_not_integrated_out(ending):
    def is_integrated(end):
        def model():
            end(line() + lc.ridge("soil", lc.sum_to_zero(3))[SOIL])

        return bool(roles.assign_roles(TracedModel(model, (), {}), roles.BLOCK_WORK).responses)

    assert is_integrated(lambda m: observe(jnp.where(SOIL > 0, 2 * m, m[::-1] / 3 - 1)))
    assert not is_integrated(ONLY_LOOK_LINEAR[ending])
