"""The probed diagonal of a large site, against the matrix itself."""

import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_lincon as lc
from numpyro_lincon._inference.coordinates.diagonals import NUM_PROBES, diagonals, projector

SIZE = 1000
constraints = pytest.mark.parametrize("is_constrained", [False, True])


def probed(matrix, is_constrained):
    matrix = jnp.asarray(matrix)
    projectors = {"beta": projector(lc.sum_to_zero(SIZE) if is_constrained else None)}
    found = diagonals(lambda v: {"beta": matrix @ v["beta"]}, {"beta": jnp.zeros(SIZE)}, projectors)
    return np.asarray(found[0]["beta"])


@constraints
def test_noise_takes_no_entry_of_dense_columns_near_zero(is_constrained):
    rows = 50
    X = np.random.default_rng(0).normal(size=(rows, SIZE))
    ratio = probed(X.T @ X, is_constrained) / (X**2).sum(0)
    # The error is over half of the truth, so about one plain estimate in 30 would be negative.
    error = np.sqrt((SIZE / NUM_PROBES - 1) / rows)
    assert ratio.min() > error / 2
    assert np.median(ratio) == pytest.approx(1, abs=4 * 1.25 * error / np.sqrt(SIZE))


@constraints
def test_a_factor_is_exact_and_its_empty_levels_stay_at_zero(is_constrained):
    counts = np.random.default_rng(1).poisson(2.0, SIZE).astype(float)
    np.testing.assert_allclose(probed(np.diag(counts), is_constrained), counts, rtol=1e-5)
