"""The parts of the sampler that `fit` and batches share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_lincon._sampling import metric, schedule, transition
from numpyro_lincon._sampling.lanes import run_lane


@pytest.mark.quick
@pytest.mark.usefixtures("x64")
def test_lanes_give_the_draws_of_numpyros_tree_builder():
    """It fails if NumPyro changes the private steps of `build_tree`, or their use of keys."""

    def funnel(x):
        return 0.5 * (x[0] ** 2 / 4 + (x[1:] ** 2).sum() * jnp.exp(-2 * x[0])) + 2 * x[0]

    def runs(runner):
        def one(chain, own):
            tuning = transition.Tuning(own, jnp.array(5), jnp.array(0.7), jnp.array(True))
            return runner(funnel, chain, tuning, 20, 10**6, transition.Limits(20, 6)).records

        chains = transition.new_chains(np.arange(12, dtype="u4").reshape(6, 2), 3, float)
        records = jax.jit(jax.vmap(one))(chains, metric.diagonal_metrics(np.ones((6, 3))))
        return jax.tree.map(lambda x: x[:, :20], records)

    expected, found = runs(transition.run_chain), runs(run_lane)
    assert expected.diverging.any()
    assert {1, 3, 5} <= set(np.unique(expected.tree_depth).tolist())
    for first, second in zip(expected, found, strict=True):
        np.testing.assert_allclose(first, second, 1e-5, 1e-8)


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
    back = first.unwhiten_gradient(first.whiten_gradient(gradient))
    np.testing.assert_allclose(back * first.scale, gradient * first.scale, atol=1e-3)


def test_windows_add_up_to_any_warm_up():
    for length in range(700):
        windows = schedule.warm_up_windows(length, 6, fits_coordinates=False)
        assert sum(window.length for window in windows) == length
        assert all(w.max_depth <= 6 and w.update != schedule.Update.COORDINATES for w in windows)
