"""Building a polyhedron, and the one map onto it."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

import numpyro_lincon as lc
from numpyro_lincon._priors.handlers import SiteNames
from tests.priors.polyhedra.sets import CASES, steps

SLOW = pytest.mark.slow
EVERY = [pytest.param(n, marks=() if n in ("box", "simplex") else SLOW) for n in CASES]


@pytest.mark.parametrize("name", EVERY)
def test_every_point_satisfies_every_row(name):
    found = CASES[name]
    polyhedron = found.build()
    z = np.random.default_rng(0).normal(size=(3, 300, polyhedron.dimension))
    x = biject_to(polyhedron)((z * [[[0.1]], [[1]], [[8]]]).astype("f4"))
    flat = np.asarray(x, float).reshape(900, -1)
    rounding = 0 if name in ("signs", "box", "order", "simplex", "two simplexes") else 2e-6
    size = np.maximum(abs(flat).max(1, keepdims=True), 0.1)
    assert (flat @ found.G.T - found.h >= -rounding * size).all()
    assert (abs(flat @ found.A.T - found.b) <= 1e-5 * size).all()


@pytest.mark.parametrize("name", EVERY)
def test_the_jacobian_and_the_inverse_agree_with_autodiff(name, x64):
    transform = biject_to(CASES[name].build())

    @jax.jit
    def at(z):
        x, jacobian = transform(z), jax.jacfwd(lambda z: transform(z).ravel())(z)
        log_det, slope = jax.value_and_grad(transform.log_abs_det_jacobian)(z, x)
        return jacobian, log_det, slope, transform.inv(x)

    z, way = np.random.default_rng(1).normal(size=(2, transform.codomain.dimension))
    jacobian, log_det, slope, back = jax.device_get(at(z))
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2, atol=1e-6)
    np.testing.assert_allclose(back, z, atol=1e-8)
    change = (at(z + 1e-4 * way)[1] - at(z - 1e-4 * way)[1]) / 2e-4
    np.testing.assert_allclose(slope @ way, change, atol=1e-4)


def test_a_long_order_holds_exactly_and_a_far_bound_costs_no_digits():
    z = np.random.default_rng(0).normal(-8, 8, (20, 999)).astype("f4")
    assert (np.diff(biject_to(lc.sum_to_zero(1000) & lc.ordered(1000))(z)) >= 0).all()
    near = np.float32([1e-6, -3e-4])
    np.testing.assert_allclose(biject_to(lc.bounded(2, lower=-1e7))(near), near, rtol=1e-6)


def test_a_weight_that_is_pinned_at_zero_is_exactly_zero():
    polyhedron = lc.simplex(3) & lc.bounded(3, upper=[0, 1, 1])
    assert polyhedron.feasible_like(np.zeros(3, "f4")).tolist() == [0, 0.5, 0.5]


def test_membership():
    points = np.array([[0.2, 0.3, 0.5], [0, 0, 1], [0.3, 0.2, 0.5], [-0.01, 0.5, 0.51], [0, 0, 2]])
    polyhedron = lc.simplex(3) & lc.ordered(3)
    assert polyhedron(points).tolist() == [True, True, False, False, False]
    with pytest.raises(ValueError, match="outside"):
        biject_to(lc.bounded(3, lower=0)).inv(points[3])


def test_redundant_and_rescaled_rows_change_nothing():
    G = np.vstack([3 * np.eye(3), [[-1e4, -1e4, -1e4], [1, 1, 0], [0, 0, 0], [2, 0, 0]]])
    wordy = lc.inequality(G, lower=[0, 0, 0, -1e4, -1, -1, -5], upper=[3, 4, 5, 1, 9, 1, 7])
    plain = lc.bounded(3, lower=0) & lc.inequality([1, 1, 1], upper=1)
    assert repr(wordy) == repr(plain) == "Polyhedron(shape=(3,), dimension=3, inequalities=4)"
    z = np.float32([0.3, -2, 1])
    np.testing.assert_allclose(biject_to(wordy)(z), biject_to(plain)(z), rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "dimension"),
    [
        (lambda: lc.bounded(3, [0, 0, 2], [1, 1, 2]), 2),
        (lambda: lc.ordered(4) & lc.ordered(4, decreasing=True), 1),
        (lambda: lc.inequality([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], lower=0), 1),
        (lambda: lc.simplex(4) & lc.inequality([1, 1, 0, 0], lower=1), 1),
        (lambda: lc.sum_to_zero(3) & lc.bounded(3, lower=0), 0),
        (lambda: lc.sum_to(0.3, 3) & lc.bounded(3, lower=0.1), 0),
        (lambda: lc.sum_to(3e-12, 3) & lc.bounded(3, lower=0), 2),
        (lambda: lc.simplex(3) & lc.bounded(3, upper=[1e-7, 1e9, 1]), 2),
    ],
)
def test_rows_that_can_only_hold_with_equality_become_equations(build, dimension):
    assert build().dimension == dimension


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda: lc.bounded(3), TypeError, "both None"),
        (lambda: lc.bounded(3, lower=[0, np.nan, 0]), ValueError, "`lower`.*nan at index 1"),
        (lambda: lc.bounded(3, lower=np.inf), ValueError, "`lower`.*-inf"),
        (lambda: lc.bounded(3, lower="0"), TypeError, "`lower` must be a number"),
        (lambda: lc.bounded(3, [0, 2, 0], 1), ValueError, "above `upper` at index 1"),
        (lambda: lc.bounded(3, upper=[1, 2]), ValueError, r"`upper` has shape \(2,\)"),
        (lambda: lc.bounded(0, lower=0), ValueError, "`shape`"),
        (lambda: lc.ordered(3, axis=1), ValueError, "`axis`"),
        (lambda: lc.ordered(3, decreasing="yes"), ValueError, "`decreasing`"),
        (lambda: lc.inequality([1, np.nan], 0), ValueError, "`G` must be finite"),
        (lambda: lc.inequality([[1, 1], [0, 0]], 1), ValueError, r"Row\(s\) 1 of `G`"),
        (lambda: jax.jit(lambda G: lc.inequality(G, 0))(np.eye(2)), TypeError, "`G` is traced"),
        (lambda: lc.simplex(3) & lc.ordered(4), ValueError, "same coefficients"),
        (lambda: lc.ordered(3) & lc.sum_to([1, 2], 3), ValueError, "one set"),
        (lambda: lc.ordered((30, 30)), ValueError, "the limit is 500"),
        (lambda: lc.simplex(3) & lc.bounded(3, 0.4), ValueError, r"equations: x\[0\] >= 0.4; x"),
        (lambda: lc.bounded(2, 0, 0) & lc.sum_to(1, 2), ValueError, "contradict|inconsistent"),
        (lambda: lc.bounded(2, 0) & lc.bounded(2, upper=-1), ValueError, r"0; x\[0\] <= -1\."),
        (
            lambda: lc.ordered(4) & lc.inequality([1, 0, -1, 0], lower=1),
            ValueError,
            r"hold: x\[0\] - x\[2\] >= 1; x\[1\] - x\[2\] <= 0; x\[0\] - x\[1\] <= 0\.",
        ),
        (lambda: lc.ConstrainedNormal(lc.simplex(3)), TypeError, "has inequalities"),
    ],
)
def test_bad_input_is_refused(build, error, text):
    with pytest.raises(error, match=text):
        build()


def test_labels_are_kept_from_either_side():
    factor, G = lc.Factor(["a", "b", "c"]), pd.DataFrame(steps(3), columns=["a", "b", "c"])
    for polyhedron in (
        factor.constraint() & lc.ordered(3),
        lc.ordered(3) & lc.bounded(3, upper=5) & factor.constraint(),
        lc.inequality(G, lower=0),
    ):
        names = SiteNames(partial(lc.ridge, "x", polyhedron, method="centered"))
        handlers.substitute(names, {"x": np.zeros(3)})()
        assert names.axes["x"][0].levels == ("a", "b", "c")


def test_it_is_a_pytree_that_pickles_and_compares():
    first, same = (lc.simplex(3) & lc.inequality(sp.csr_array(k * steps(3)), 0) for k in (1, 2))
    assert first == same == pickle.loads(pickle.dumps(first))
    assert first != lc.simplex(3)
    assert jax.tree.structure(biject_to(first)) == jax.tree.structure(biject_to(same))
    assert jax.tree.structure(first) != jax.tree.structure(lc.simplex(3))


@SLOW
def test_bounds_and_totals_may_be_traced():
    def point(lower, total):
        polyhedron = lc.bounded(3, lower, [np.inf, 3, np.inf]) & lc.sum_to(total, 3)
        return biject_to(polyhedron)(jnp.array([0.5, -4.0]))

    lower, total = np.float32([[0, 0, 0], [1, -np.inf, 2], [1, 1, 1]]), np.float32([1, 4, 2])
    x = np.asarray(jax.jit(jax.vmap(point))(lower, total))
    assert (x[:2] > lower[:2]).all()
    np.testing.assert_allclose(x[:2].sum(1), total[:2], rtol=1e-6)
    assert np.isnan(x[2]).all()
    np.testing.assert_allclose(point(jnp.asarray(lower[1]), jnp.asarray(4.0)), x[1], rtol=1e-5)
    slope = jax.grad(lambda total: point(jnp.asarray(lower[1]), total).sum())(4.0)
    np.testing.assert_allclose(slope, 1, rtol=1e-5)


def potential(polyhedron):
    transform = biject_to(polyhedron)
    return lambda z: (transform(z) ** 2).sum() - transform.log_abs_det_jacobian(z, None)


@SLOW
@pytest.mark.parametrize("name", ["order", "simplex", "table"])
def test_a_gradient_lowers_for_accelerators_without_a_callback(name):
    polyhedron = CASES[name].build()
    traced = jax.jit(jax.grad(potential(polyhedron))).trace(np.zeros(polyhedron.dimension, "f4"))
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@SLOW
@pytest.mark.parametrize(
    "build",
    [lambda n: lc.bounded(n, 0), lambda n: lc.sum_to_zero(n) & lc.ordered(n), lc.simplex],
    ids=["signs", "order", "simplex"],
)
def test_a_gradient_costs_work_in_proportion_to_the_size(build):
    def work(size):
        polyhedron = build(size)
        gradient = jax.jit(jax.grad(potential(polyhedron)))
        return gradient.lower(np.zeros(polyhedron.dimension, "f4")).compile().cost_analysis()

    small, large = work(1000), work(10_000)
    assert all(large[key] < 12 * small[key] for key in ("flops", "bytes accessed"))
