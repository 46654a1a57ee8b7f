"""The parts of the sampler that `fit` and batches share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

from numpyro_lincon._inference.sampling import metric, schedule, skew, transition
from numpyro_lincon._inference.sampling.lanes import run_lane


def orders_for(own, count, max_depth, adapts, seed=0):
    rng, size, dtype = np.random.default_rng(seed), len(own.scale), jnp.result_type(float)
    return transition.ChainInputs(
        start=np.zeros(size, dtype),
        step_size=transition.step_size_from(np.log(0.6).astype(dtype)),
        metric=own,
        momenta=rng.normal(size=(count, size)).astype(dtype),
        seeds=rng.integers(2**32, size=count, dtype=np.uint32),
        count=np.int32(count),
        budget=np.int32(10**7),
        max_depth=np.int32(max_depth),
        target_accept_prob=np.array(0.7, dtype),
        adapts_step_size=np.array(adapts),
    )


def records_of(potential, inputs):
    run = jax.jit(lambda inputs: transition.run_chain(potential, inputs, 8))(inputs)
    return jax.device_get(transition.read_rows(run.rows, inputs.metric))


def assert_means(pairs):
    for values, truth in pairs:
        error = values.std(0) / np.sqrt(effective_sample_size(values[None]))
        assert (abs(values.mean(0) - truth) < 4 * error).all()


@pytest.mark.quick
@pytest.mark.usefixtures("x64")
def test_lanes_give_the_draws_of_a_plain_chain():
    def funnel(x):
        return 0.5 * (x[0] ** 2 / 4 + (x[1:] ** 2).sum() * jnp.exp(-2 * x[0])) + 2 * x[0]

    plain = jax.tree.map(lambda x: x[0], metric.diagonal_metrics(np.ones((1, 3))))
    bent = plain._replace(skew=plain.skew._replace(tilt=np.array([0.4, 0.0, -0.4])))
    each = [orders_for(bent, 20, 5, adapts=True, seed=seed) for seed in range(6)]
    inputs = jax.tree.map(lambda *x: np.stack(x), *each)

    def runs(runner):
        def one(own):
            return transition.read_rows(runner(funnel, own, 6).rows, own.metric)

        return jax.jit(jax.vmap(one))(inputs)

    expected, found = runs(transition.run_chain), runs(run_lane)
    assert expected.diverging.any()
    assert {1, 3, 5} <= set(np.unique(expected.tree_depth).tolist())
    for first, second in zip(expected, found, strict=True):
        np.testing.assert_allclose(first, second, 1e-5, 1e-8)


@pytest.mark.usefixtures("dtype")
def test_long_and_uneven_trajectories_keep_a_skewed_density():
    """The logarithms of two gamma variables, one of them 20 times as wide as the metric says."""
    shapes, widths = np.array([2.0, 5.0]), np.array([1.0, 20.0])
    own = jax.tree.map(lambda x: x[0], metric.diagonal_metrics(jnp.ones((1, 2))))
    inputs = orders_for(own, 60_000, 8, adapts=False)
    records = records_of(lambda x: (jnp.exp(x / widths) - shapes * x / widths).sum(), inputs)
    x = records.position / widths - special.digamma(shapes)
    assert records.tree_depth.max() >= 5
    assert_means(
        [(x, 0), (x**2, special.polygamma(1, shapes)), (x**3, special.polygamma(2, shapes))]
    )


@pytest.mark.parametrize(("xp", "size"), [(np, 10), (jnp, 10), (np, 700), (jnp, 700)])
def test_the_metric_whitens_a_normal(xp, size):
    rng = np.random.default_rng(size)
    narrow, wide = np.linalg.qr(rng.normal(size=(size, 2)))[0].T
    root = np.eye(size) - 0.9 * np.outer(narrow, narrow) + 9 * np.outer(wide, wide)
    root *= np.exp(3 * rng.normal(size=(size, 1)))
    z = rng.normal(size=(4, 160, size))
    rows = (xp.asarray(x) for x in (z @ root.T, z @ np.linalg.inv(root)))
    previous = metric.diagonal_metrics(xp.ones((4, size)))
    found = metric.estimate_low_rank(metric.Spread(*rows, 150), previous)
    first = jax.tree.map(lambda x: x[0], found)
    columns = np.asarray(jax.vmap(first.displacement, out_axes=1)(np.eye(size)))
    assert np.linalg.cond(np.linalg.solve(root, columns)) < 3
    gradient = rng.normal(size=size) / first.scale
    whitened = first.whiten_gradient(gradient)
    back = first.gradient(0 * gradient, first.skew.pull_gradient(0 * gradient, whitened))
    np.testing.assert_allclose(back * first.scale, gradient * first.scale, atol=1e-3)


@pytest.mark.parametrize("xp", [np, jnp])
def test_only_a_skewed_coordinate_is_bent_and_towards_its_long_tail(xp):
    rng = np.random.default_rng(0)
    normal, gamma = rng.normal(size=600), rng.gamma(1.0, size=600)
    # The logarithm of an exponential variable has its long tail on the left.
    logs = (np.log(gamma) - special.digamma(1), gamma - 1)
    positions, gradients = (np.column_stack([normal, x, -x, 0 * x]) for x in logs)
    weights = np.ones((600, 1), np.float32)
    padded = (xp.asarray(np.pad(x, [(0, 50), (0, 0)])) for x in (positions, gradients, weights))
    found = skew.estimate_skew(*padded)
    np.testing.assert_array_equal(np.sign(found.tilt), [0, -1, 1, 0])
    np.testing.assert_array_equal(found.unit[::3], 1)
    unbent = np.asarray(found.unbend(xp.asarray(positions)))
    assert abs(stats.skew(unbent[:, 1])) < 0.4 * abs(stats.skew(positions[:, 1]))
    np.testing.assert_allclose(found.knee + found.bend(unbent), positions, atol=1e-5)


@pytest.mark.usefixtures("dtype")
def test_a_skewed_metric_leaves_the_posterior_as_it_is():
    """The bends are wrong for a standard normal, so only their Jacobian keeps its moments."""
    count, bends = 6000, skew.Skew(*jnp.array([[0.7, -0.4], [-0.7, 2.0], [0.8, 1.3]]))
    stretch = jnp.array([[0.6, 0.8], [0, 0]]), jnp.array([1.5, 1.0])
    own = metric.Metric(jnp.array([0.3, -0.2]), jnp.array([0.7, 1.2]), *stretch, bends)
    records = records_of(lambda x: (x**2).sum() / 2, orders_for(own, count, 6, adapts=False))
    np.testing.assert_allclose(records.gradient, records.position, atol=1e-4)
    np.testing.assert_allclose(records.potential, (records.position**2).sum(1) / 2, atol=1e-4)
    assert_means([(records.position, 0), (records.position**2, 1)])


def test_windows_add_up_to_any_warm_up():
    for length in range(700):
        windows = schedule.warm_up_windows(length, 6, fits_coordinates=False)
        assert sum(window.length for window in windows) == length
        assert all(w.max_depth <= 6 and w.update != schedule.Update.COORDINATES for w in windows)
