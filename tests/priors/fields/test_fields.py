"""Uneven and cyclic walks, space-time interactions, their forecasts, and fields' coordinates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import linalg, stats
from scipy.sparse.csgraph import laplacian

import numpyro_lincon as lc
from numpyro_lincon._base.tracing.programs import all_steps
from numpyro_lincon._inference.coordinates import Information
from numpyro_lincon._inference.for_numpyro.adapted import InFittedCoordinates
from numpyro_lincon._priors.designs.graph import laplacian_of
from numpyro_lincon._priors.fields import spectrum
from numpyro_lincon._priors.fields.walk import Walk
from numpyro_lincon._priors.handlers import stack
from tests.helpers import KEY, assert_moments, nuts, shapes, trace
from tests.priors.fields.test_correlated import assert_field, field
from tests.priors.handlers import test_handlers as grid
from tests.priors.linalg.test_tables import slow
from tests.reference import moments, two_way

TIMES = np.array([1990, 1991, 1991.5, 1995, 1996, 2000, 2003.0])
# A triangle with a tail, a pair, and an island.
EDGES, WEIGHTS = np.array([(0, 2), (2, 3), (3, 0), (3, 6), (1, 5)]), np.array([1, 2, 1, 0.5, 3])
GRAPH = lc.Graph.from_edges(EDGES, 7, weights=WEIGHTS)


def walk_precision(gaps, order):
    """Rue and Held's (2005) at order 1, and Lindgren and Rue's (2008) at order 2."""
    slopes = np.diff(np.eye(len(gaps) + 1), axis=0) / gaps[:, None]
    if order == 1:
        return slopes.T * gaps @ slopes
    changes = np.diff(slopes, axis=0)
    return changes.T * (2 / (gaps[1:] + gaps[:-1])) @ changes


def covariance(precision, standardize, blocks=0):
    cov = np.linalg.pinv(precision, hermitian=True, rcond=1e-10)
    blocks = np.broadcast_to(blocks, len(cov))
    factors = np.exp(np.bincount(blocks, np.log(np.diag(cov))) / np.bincount(blocks))
    return cov / factors[blocks] if standardize else cov


def graph_covariance(standardize):
    W = np.zeros((7, 7))
    W[tuple(EDGES.T)] = WEIGHTS
    return covariance(
        laplacian(W + W.T) + np.diag(np.arange(7) == 4), standardize, GRAPH.components
    )


@pytest.mark.parametrize(("order", "standardize"), [(1, True), slow(2, False)])
def test_an_uneven_walk_is_its_precisions_pseudo_inverse(order, standardize, close):
    d = field(lc.random_walk, 7, order=order, standardize=standardize, locations=TIMES)
    gaps = np.diff(TIMES) / np.diff(TIMES).mean()
    assert_field(d, covariance(walk_precision(gaps, order), standardize), close)


@pytest.mark.parametrize(("size", "order", "standardize"), [slow(7, 1, False), (12, 2, True)])
def test_a_cyclic_walk_is_its_precisions_pseudo_inverse(size, order, standardize, close):
    step = np.linalg.matrix_power(np.eye(size) - np.roll(np.eye(size), 1, 0), order)
    d = field(lc.random_walk, size, order=order, standardize=standardize, cyclic=True)
    assert_field(d, covariance(step.T @ step, standardize), close)


@pytest.mark.quick
def test_any_spacing_has_the_dense_variances_and_volume_and_even_spacing_changes_nothing():
    rng = np.random.default_rng(0)
    for order in (1, 2) * 10:
        gaps = np.exp(rng.normal(size=rng.integers(2, 15)))
        walk = Walk(len(gaps) + 1, order, True, False, (gaps / gaps.mean()).tobytes())
        cov = covariance(walk_precision(gaps, order), True)
        np.testing.assert_allclose(walk.variance, np.diag(cov), 1e-6)
        np.testing.assert_allclose(
            walk.log_det, np.log(linalg.eigvalsh(cov)[order:]).sum() / 2, 1e-6
        )
    months = np.float32(1990 + np.arange(5) / 12)
    even, plain = (trace(partial(lc.random_walk, "x", 5, locations=t)) for t in (months, None))
    np.testing.assert_array_equal(even["x"]["value"], plain["x"]["value"])


def space_time_covariance(kind, order, standardize, num_times=4):
    if kind == 1:
        return covariance(np.eye(7 * num_times) - 1 / (7 * num_times), standardize)
    time = covariance(walk_precision(np.ones(num_times - 1), order), standardize)
    space = np.eye(7) if kind == 2 else graph_covariance(standardize)
    return np.kron(space, np.eye(num_times) if kind == 3 else time)


@pytest.mark.parametrize(
    ("kind", "order", "standardize"),
    [slow(1, 1, True), slow(2, 2, True), slow(3, 1, False), slow(4, 1, False), (4, 2, True)],
)
def test_each_interaction_is_its_precisions_pseudo_inverse(kind, order, standardize, close):
    options = {"kind": kind, "order": order, "standardize": standardize, "scale": 2.0}
    prior = partial(lc.space_time, "x", GRAPH, 4, **options)
    cov = 4 * space_time_covariance(kind, order, standardize)

    @jax.jit
    def run():
        drawn = trace(prior)
        base, x = drawn["x_base"]["value"], drawn["x"]["value"]
        columns = jax.jacfwd(lambda z: handlers.substitute(prior, {"x_base": z})().ravel())(base)
        curvature = jax.hessian(drawn["x_base"]["fn"].log_prob)(base)
        held = trace(handlers.condition(prior, {"x": x}))["x"]["fn"]
        return x, columns, curvature, held.log_prob(x), held.variance, held.support(x)

    x, columns, curvature, log_prob, variance, is_feasible = jax.device_get(run())
    assert is_feasible
    close(columns @ np.linalg.solve(-curvature, columns.T), cov)
    close(variance.ravel(), np.diag(cov))
    basis = linalg.orth(cov, 1e-9)
    close(log_prob, stats.multivariate_normal(cov=basis.T @ cov @ basis).logpdf(x.ravel() @ basis))
    close(basis @ (basis.T @ x.ravel()), x.ravel())


def test_a_space_time_gradient_forms_nothing_the_size_of_its_constraints():
    size = 700
    path = lc.Graph.from_edges(np.stack([np.arange(size - 1), np.arange(1, size)], 1), size)
    prior = partial(lc.space_time, "x", path, 6)
    fitted = InFittedCoordinates(prior, {"x": Information(*np.ones((2, 6 * size)))})
    for model, name in ((prior, "x_base"), (fitted, "x_adapted")):
        gradient = jax.grad(
            lambda z, model=model, name=name: log_density(model, (), {}, {name: z})[0]
        )
        steps = all_steps(jax.make_jaxpr(gradient)(jnp.ones(5 * (size - 1))).jaxpr)
        assert max(x.aval.size for s in steps for x in s.outvars) <= spectrum.NUM_MODES * size


def test_the_modes_of_a_large_graph_are_its_smoothest(monkeypatch):
    ids = np.arange(144).reshape(12, 12)
    edges = np.hstack([np.reshape(p, (2, -1)) for p in [(ids[:, :-1], ids[:, 1:]), ids[[5, 6]]]]).T
    graph = laplacian_of(lc.Graph.from_edges(edges, 145))
    monkeypatch.setattr(spectrum, "NUM_MODES", 10)
    dense = spectrum.graph_spectrum.__wrapped__(graph, True)
    monkeypatch.setattr(spectrum, "DENSE_SPECTRUM", 0)
    iterated = spectrum.graph_spectrum.__wrapped__(graph, True)
    np.testing.assert_allclose(iterated.relative, dense.relative, 1e-2)
    np.testing.assert_allclose(iterated.modes @ iterated.modes.T, np.eye(10), atol=1e-12)


def with_tau(prior, *args, **options):
    return lambda: prior("beta", *args, scale=grid.tau(), **options)


def first_column(prior):
    return lambda: prior()[..., 0]


ENTRIES = {
    "uneven walk": with_tau(lc.random_walk, 3, order=2, locations=[0, 1, 4]),
    "cyclic walk": with_tau(lc.random_walk, 3, cyclic=True),
    "space_time": first_column(with_tau(lc.space_time, grid.PATH, 2)),
    "independent cells": first_column(with_tau(lc.space_time, grid.PATH, 2, kind=1)),
    "kriging": first_column(
        partial(lc.horseshoe, "beta", lc.sum_to_zero((3, 2)), method="kriging")
    ),
}


@pytest.fixture
def in_grid(monkeypatch, x64):
    for name, entry in ENTRIES.items():
        monkeypatch.setitem(grid.ENTRIES, name, entry)
    monkeypatch.setattr(grid, "STANDARD_NORMALS", (*grid.STANDARD_NORMALS, "beta_kriging"))


@pytest.mark.parametrize(
    "entry", [name if name == "space_time" else slow(name) for name in ENTRIES]
)
@pytest.mark.usefixtures("in_grid")
def test_the_handler_grid(entry):
    # A value for beta leaves the spare directions of kriging at zero.
    for surrounding in grid.SURROUNDINGS.keys() - ({"substitute"} if entry == "kriging" else set()):
        grid.test_the_joint_density(entry, surrounding)
    grid.test_condition_and_do(entry)


CELLS = [
    (entry, name) if (entry, name) == ("bym2", "scale by copy") else slow(entry, name)
    for entry in ("icar", "bym2", "uneven walk", "space_time")
    for name in sorted(grid.SURROUNDINGS.keys() - {"block", "scan", "substitute"})
]


@pytest.mark.parametrize(("entry", "surrounding"), CELLS)
@pytest.mark.usefixtures("in_grid")
def test_fitted_coordinates_add_their_jacobian_and_nothing_else(entry, surrounding):
    cell = grid.SURROUNDINGS[surrounding](grid.ENTRIES[entry], grid.alone(entry))
    h, r = np.array([1.0, 5.0, 9.0]), grid.Y
    information = (h[:, None], np.outer(r, [1, 2])) if entry == "space_time" else (h, r)
    adapted = lc.adapt(KEY, cell.model, information={cell.site: information})
    own = [name for name in cell.point if name.endswith(("_base", "_theta"))]
    rest = {name: x for name, x in cell.point.items() if name not in own}

    def original(u):
        sites = trace(handlers.substitute(adapted, {**rest, f"{cell.site}_adapted": u}))
        return {name: sites[name]["value"] for name in own}

    def flat(u):
        return jnp.concatenate(list(original(u).values()), -1)

    @jax.jit
    def run(u):
        columns = jax.vmap(lambda unit: flat(u + unit) - flat(u), out_axes=-1)(jnp.eye(u.shape[-1]))
        plain = grid.joint(cell.model, {**rest, **original(u)}, surrounding)
        return columns, plain, grid.joint(adapted, {**rest, f"{cell.site}_adapted": u}, surrounding)

    columns, plain, found = run(np.concatenate([cell.point[name] for name in own], -1))
    log_det = np.linalg.slogdet(columns)[1].sum()
    np.testing.assert_allclose(found, plain + cell.plate_scale * log_det, 1e-9)


FIELDS = {
    "icar": partial(lc.icar, "x", GRAPH, scale=0.7, centered=True),
    "bym2": handlers.substitute(partial(lc.bym2, "x", GRAPH), {"x_sigma": 0.7, "x_rho": 0.6}),
    "cyclic": partial(lc.random_walk, "x", 6, order=2, scale=0.7, cyclic=True),
    "type 2": partial(lc.space_time, "x", GRAPH, 3, kind=2),
    "type 3": partial(
        lc.space_time, "x", lc.Graph.from_edges(EDGES[:3] % 4, 4, first_id=0), 3, kind=3
    ),
    "type 4": partial(lc.space_time, "x", GRAPH, 4, order=2, scale=0.7),
}


@pytest.mark.parametrize("name", [name if name == "bym2" else slow(name) for name in FIELDS])
def test_an_even_likelihood_leaves_a_nearly_standard_posterior(name):
    shape = shapes(FIELDS[name])["x"]
    y = np.random.default_rng(0).normal(size=shape)

    def model():
        numpyro.sample("y", dist.Normal(FIELDS[name](), 0.5), obs=y)

    adapted = InFittedCoordinates(model, {"x": Information(np.full(y.size, 4.0), 4 * y.ravel())})

    @jax.jit
    def run():
        slope = jax.grad(lambda u: log_density(adapted, (), {}, {"x_adapted": u})[0])
        u = trace(adapted)["x_adapted"]["value"]
        return slope(0 * u), jax.jacfwd(slope)(u)

    slope, curvature = run()
    np.testing.assert_allclose(slope, 0, atol=1e-3)
    np.testing.assert_allclose(curvature, -np.eye(len(slope)), atol=1e-3)


def every_way_to_fit(model, y, way):
    if way == "adapt":
        return nuts(lc.adapt(KEY, model, y), y)
    if way == "batch":
        result = lc.batch_mcmc(
            KEY, model, {"y": y[None]}, num_warmup=400, num_samples=2000, progress_bar=False
        )
        return {
            name: x[0].reshape(-1, *y.shape) for name, x in result.samples.items() if name == "x"
        }
    fit = lc.fit(KEY, model, y, num_chains=2, min_ess=None, progress_bar=False)
    assert fit.to_arviz().posterior["x"].shape == (2, 1000, *y.shape)
    return fit.get_samples()


def kriged_table():
    scale = np.exp(np.random.default_rng(0).normal(size=(7, 4)))
    prior = partial(lc.ridge, "x", lc.sum_to_zero((7, 4)), scale=scale, compensate=False)
    return partial(prior, method="kriging"), moments(two_way(7, 4), 0, np.zeros(28), scale.ravel())[
        1
    ]


GAUSSIAN = {
    "bym2": lambda: (
        handlers.condition(partial(lc.bym2, "x", GRAPH), {"x_sigma": 1.0, "x_rho": 0.6}),
        0.4 * np.eye(7) + 0.6 * graph_covariance(True),
    ),
    "space_time": lambda: (
        partial(lc.space_time, "x", GRAPH, 4),
        space_time_covariance(4, 1, True),
    ),
    "kriging": kriged_table,
}


@pytest.mark.slow
@pytest.mark.parametrize("way", ["fit", "adapt", "batch"])
@pytest.mark.parametrize("name", GAUSSIAN)
def test_uneven_data_give_the_dense_posterior(name, way):
    (prior, cov), rng = GAUSSIAN[name](), np.random.default_rng(0)
    y, log_sd = rng.normal(size=(2, *shapes(prior)["x"]))

    def model(y):
        numpyro.sample("y", dist.Normal(prior(), np.exp(log_sd)), obs=y)

    gain = cov @ np.linalg.inv(cov + np.diag(np.exp(2 * log_sd).ravel()))
    draws = every_way_to_fit(model, y, way)["x"].reshape(-1, y.size)
    assert_moments(draws, gain @ y.ravel(), np.diag(cov - gain @ cov))


def test_a_long_or_stiff_walk_keeps_its_plain_coordinates():
    def model():
        lc.random_walk("long", 600), lc.random_walk("short", 60, order=2)
        lc.random_walk("stiff", 5, order=2, locations=[0, 1, 1 + 1e-6, 2, 3])

    assert list(jax.eval_shape(lambda: lc.adapt(KEY, model)).information) == ["short"]


def forecast_map(prior, added):
    """The forecast is linear in the old values and the fresh normals."""
    extended, sizes = lc.extend(prior, {"x": added}), shapes(lc.extend(prior, {"x": added}))
    old = trace(prior)["x"]["value"]

    def new(noise):
        return trace(handlers.substitute(extended, {"x": old, "x_new_base": noise}))["x"]["value"]

    zero = jnp.zeros(sizes["x_new_base"])
    mean, columns = jax.jit(lambda: (new(zero), jax.jacfwd(new)(zero)))()
    np.testing.assert_array_equal(mean[..., :-added], old)
    columns = np.reshape(columns, (mean.size, -1))
    return np.ravel(mean), columns @ columns.T


def assert_continues(mean, cov, precision, is_new):
    """The law of the new points given the old, in the improper field over all of them."""
    expected = np.linalg.pinv(precision[is_new][:, is_new], hermitian=True, rcond=1e-10)
    np.testing.assert_allclose(cov[is_new][:, is_new], expected, atol=1e-8)
    np.testing.assert_allclose(
        mean[is_new], -expected @ precision[is_new][:, ~is_new] @ mean[~is_new], atol=1e-8
    )


@pytest.mark.parametrize(("order", "locations"), [slow(1, TIMES), (2, TIMES), slow(2, None)])
@pytest.mark.usefixtures("x64")
def test_a_walk_continues_with_its_fitted_step(order, locations):
    def prior():
        is_extended = stack.active(lc.extend)
        times = locations if locations is None or is_extended else locations[:4]
        lc.random_walk("x", 4, order=order, scale=2.0, locations=times)

    gaps = np.ones(6) if locations is None else np.diff(locations)
    variances = np.diag(covariance(walk_precision(gaps[:3], order), False))
    precision = walk_precision(gaps, order) * stats.gmean(variances) / 4
    assert_continues(*forecast_map(prior, 3), precision, np.arange(7) >= 4)


@pytest.mark.parametrize(("kind", "order"), [slow(1, 1), slow(2, 1), slow(3, 1), (4, 2)])
@pytest.mark.usefixtures("x64")
def test_an_interaction_continues_with_its_fitted_step(kind, order):
    options = {"kind": kind, "order": order, "scale": 2.0, "standardize": False}
    mean, cov = forecast_map(partial(lc.space_time, "x", GRAPH, 4, **options), 2)
    space = np.eye(7) if kind == 2 else np.linalg.pinv(graph_covariance(False), rcond=1e-10)
    time = np.eye(6) if kind == 3 else walk_precision(np.ones(5), order)
    precision = np.eye(42) - 1 / 42 if kind == 1 else np.kron(space, time)
    assert_continues(mean, cov, precision / 4, np.arange(42) % 6 >= 4)


@pytest.mark.slow
def test_predictive_forecasts_from_draws_in_a_plate():
    def model():
        with numpyro.plate("copies", 2):
            lc.random_walk("walk", 3, scale=grid.tau(), centered=True)
            lc.space_time("x", grid.PATH, 3)

    draws = Predictive(model, num_samples=2)(KEY)
    found = Predictive(lc.extend(model, {"walk": 2, "x": 1}), draws)(KEY)
    assert (found["walk"].shape, found["x"].shape) == ((2, 2, 5), (2, 2, 3, 4))
    for name in ("walk", "x"):
        np.testing.assert_array_equal(found[name][..., :3], draws[name])


def walk(**options):
    return partial(lc.random_walk, "x", 3, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk(locations=[0, 1]), "must hold 3 times"),
        (walk(locations=[0, 2, 2]), "must increase, but 2.0 at index 2"),
        (walk(locations=[0, 1, np.nan]), "finite"),
        (walk(locations=[0, 1, 3], cyclic=True), "unevenly spaced"),
        (lambda: jax.jit(lambda t: walk(locations=t)())(np.arange(3)), "is traced"),
        (lc.extend(walk(cyclic=True), {"x": 1}), "has no end"),
        (lc.extend(walk(locations=[0, 1, 3]), {"x": 1}), "Append the new times"),
        (handlers.do(lc.extend(walk(), {"x": 1}), {"x": np.zeros(3)}), "without its forecast"),
        (partial(lc.space_time, "x", GRAPH, 4, kind=5), "`kind` must be one of"),
        (partial(lc.space_time, "x", GRAPH, 2, order=2), "`num_times` must be at least 3"),
        (partial(lc.space_time, "x", np.eye(2), 4), "must be a Graph"),
        (partial(lc.space_time, "x", GRAPH, 4, kind=1, scale=0), "`scale` must be positive"),
    ],
)
def test_bad_input_is_explained(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trace(model)
