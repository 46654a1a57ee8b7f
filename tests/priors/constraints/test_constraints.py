"""Building constraints, from good input and from bad."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpyro.distributions.transforms import biject_to
from scipy.linalg import block_diag

import numpyro_lincon as lc
from numpyro_lincon._priors.constraints.constraint import compensated
from tests.reference import CASES, case, moments, parameters, two_way

pytestmark = pytest.mark.quick

A = np.array([[1, 1, 1, 1, 0], [1, -2, 0, 3, 1], [0, 0, 0, 0, -1]])
B = np.array([1, 0, 2])
SCALE = np.array([0.5, 1.0, 2.0, 3.0, 4.0])
FORMS = {
    "list": (A.tolist(), B.tolist()),
    "integers": (A, B),
    "jax": (jnp.array(A, "float32"), jnp.array(B)),
    "pandas": (pd.DataFrame(A), pd.Series(B)),
    "nullable pandas": (pd.DataFrame(A).astype("Int64"), pd.Series(B, dtype="Float64")),
    "sparse matrix": (sp.csc_matrix(A), B),
    "sparse array": (sp.coo_array(A), B),
    "redundant": (np.vstack([A, A[0] - A[1], 0 * A[0]]), [*B, 1, 0]),
    "uneven": (A * [[1e8], [1], [1e-8]], B * [1e8, 1, 1e-8]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_map(form, x64):
    c, z = lc.linear(*FORMS[form]), np.array([[0.0, 0.0], [1.0, -2.0]])
    x = lc.SubspaceHouseholderTransform(c, 0.0, SCALE)(z)
    assert (c.shape, c.rank) == ((5,), 3)
    assert c(x).all()
    np.testing.assert_allclose(x[0], moments(A, B, np.zeros(5), SCALE)[0], atol=1e-12)
    np.testing.assert_allclose(x, lc.SubspaceHouseholderTransform(lc.linear(A, B), 0.0, SCALE)(z))
    np.testing.assert_allclose(x[:, 4], -2, atol=1e-14)


def test_rows_that_are_redundant_to_float32_precision():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(5, 3)).astype("f") @ rng.normal(size=(3, 8)).astype("f")
    assert lc.linear(rows, rows @ np.ones(8, "f")).rank == lc.linear(rows.tolist()).rank == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lc.linear([[1, 1, 0], [0, 1, 1], [2, 2, 0]], [1, 5, 3]), r"rows 0, 2 \(counted"),
        (lambda: lc.linear([[1, 1], [0, 0]], [0, 1]), r"rows 1 \(counted"),
        (lambda: lc.linear([[1, 1], [1, 1]], [1e-20, 2e-20]), "rows 0, 1"),
        (lambda: lc.sum_to_zero(3) & lc.sum_to(1, 3), "rows 0, 1"),
        (lambda: lc.sum_to(1, (2, 3)), "contradict"),
        (lambda: lc.linear([1, np.nan]), "`A` must be finite, but got nan at index 1"),
        (lambda: lc.linear(sp.csr_array([[np.inf]])), "`A` must be finite"),
        (lambda: lc.linear([1, 1], np.inf), "`b` must be finite"),
        (lambda: lc.linear([[1, 1], [1]]), "`A` must be a number or a rectangular"),
        (lambda: lc.linear(["1", "2"]), "`A` must be a number"),
        (lambda: lc.linear([1j, 2]), "`A` must be real"),
        (lambda: lc.linear(A, [1, 2]), r"`b` has shape \(2,\), but `A` has 3"),
        (lambda: lc.linear([]), "K >= 1"),
        (lambda: lc.linear(np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (lambda: lc.sum_to_zero(0), "`shape` must be at least 1"),
        (lambda: lc.sum_to_zero(2.5), "`shape` must be a whole number"),
        (lambda: lc.sum_to_zero((2, 3), axis=2), "`axis` is 2"),
        (lambda: lc.sum_to_zero((2, 3), axis=(0, -2)), "distinct"),
        (lambda: lc.sum_to_zero(3, weights=[0, 0, 0]), "all zero"),
        (lambda: lc.sum_to_zero(3, weights=[1, 2]), r"`weights` has shape \(2,\)"),
        (lambda: lc.sum_to_zero(3, groups=[1, 2]), r"`groups` has shape \(2,\)"),
        (lambda: lc.sum_to_zero(2, groups=["a", None]), "missing"),
        (lambda: lc.sum_to([1, 2, 3], 4, groups=[0, 0, 1, 1]), r"`total` has shape \(3,\)"),
        (lambda: lc.sum_to_zero(3) & lc.sum_to_zero(4), "same coefficients"),
        (lambda: lc.sum_to_zero(3).residual(np.ones(4)), r"must end in \(3,\)"),
        (lambda: lc.ConstrainedNormal(3), "must be a LinearConstraint"),
        (lambda: lc.ConstrainedNormal(lc.sum_to_zero(2), 0, [1, 0]), "positive, but got 0.0"),
        (lambda: lc.ConstrainedNormal(lc.sum_to_zero(2), [1, 2, 3]), r"`loc` has shape \(3,\)"),
        (lambda: lc.ConstrainedNormal(lc.sum_to([1, 2], 2), np.ones((3, 2))), "do not broadcast"),
        (lambda: biject_to(lc.sum_to_zero(3))(np.ones(3)), "K - J entries"),
        (lambda: biject_to(lc.sum_to_zero(3)).inv(np.ones(3)), "does not satisfy"),
        (lambda: lc.sum_to_zero(10**5).basis(), "householder"),
        (lambda: lc.SubspaceCholeskyTransform(lc.sum_to_zero((100, 100))), "householder"),
        (lambda: lc.ConstrainedNormal(lc.sum_to_zero(10**5)).covariance_matrix, "`variance`"),
        (lambda: jax.jit(lambda g: lc.sum_to_zero(2, groups=g))(np.ones(2)), "`groups` is traced"),
        (lambda: jax.jit(lc.linear)(np.ones((3, 2))), "full row rank"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_faults_that_only_show_at_run_time_give_nan():
    def mean(rows, b):
        return lc.ConstrainedNormal(lc.linear(rows, b)).mean

    repeated = np.ones((2, 3))
    by_b = jax.vmap(lambda b: mean(repeated, b))(np.array([[3.0, 3.0], [3.0, 4.0]]))
    np.testing.assert_allclose(by_b, [[1] * 3, [np.nan] * 3], rtol=1e-5)
    assert np.isnan(jax.jit(mean)(repeated, np.ones(2))).all()
    assert np.isnan(jax.jit(lambda x: biject_to(lc.sum_to_zero(3)).inv(x))(np.ones(3))).all()


@pytest.mark.parametrize("name", CASES)
def test_constraints_survive_pickle_and_jit(name):
    c, rows, b = case(name)
    copied = pickle.loads(pickle.dumps(c))
    assert copied == c
    assert jax.tree.structure(copied) == jax.tree.structure(c)
    assert c != lc.sum_to_zero(17)
    assert repr(c) == f"LinearConstraint(shape={c.shape}, rank={len(rows)})"
    point, feasible = jax.jit(lambda c: (x := c.feasible_like(np.ones((2, *c.shape))), c(x)))(c)
    assert feasible.tolist() == [True, True]
    np.testing.assert_allclose(np.reshape(point, (2, -1)) @ rows.T, [b, b], atol=1e-5)


def test_residual_follows_the_rows_as_written():
    x = np.arange(6.0).reshape(2, 3)
    assert lc.sum_to_zero((2, 3)).residual(x).tolist() == [3, 5, 7, 3, 12]
    assert lc.sum_to_zero((2, 3), axis=-1, weights=[1, 0, -1]).residual(x).tolist() == [-2, -2]
    labels = [["a", "a", "b"], ["a", "b", "b"]]
    assert lc.sum_to([1, 2], (2, 3), groups=labels).residual(x).tolist() == [3, 9]
    assert lc.sum_to_zero((2, 3), axis=1, groups=labels).residual(x).tolist() == [1, 2, 3, 9]
    assert lc.sum_to([1, 2], 3).residual(x[0]).tolist() == [[2], [1]]


def test_compensation_is_block_by_block():
    rows = block_diag(np.ones((1, 3)), two_way(2, 3), [[2.0]], np.zeros((0, 2)))
    rows[0] += rows[-1]  # written as one block, though it reduces to two
    expected = np.sqrt([3 / 2] * 3 + [3] * 6 + [1] * 3)
    np.testing.assert_allclose(compensated(lc.linear(rows), 1.0), expected, rtol=1e-6)
    traced = jax.jit(lambda rows: compensated(lc.linear(rows), 1.0))(rows)
    np.testing.assert_allclose(traced, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["plain", "mixed"])
def test_a_traced_matrix_gives_the_same_maps(name, x64):
    _, rows, b = case(name)
    loc, scale = parameters(lc.linear(rows))
    z = np.linspace(-1, 1, len(loc) - len(rows))

    def run(rows):
        c = lc.linear(rows, b)
        x = lc.SubspaceCholeskyTransform(c, loc, scale)(z)
        y = lc.SubspaceHouseholderTransform(c, loc, scale)(z)
        return x, y, lc.ConstrainedNormal(c, loc, scale).log_prob(x)

    for traced, known in zip(jax.jit(run)(rows), jax.jit(lambda: run(rows))(), strict=True):
        np.testing.assert_allclose(traced, known, atol=1e-9)


def test_a_traced_matrix_has_derivatives(x64):
    rows, scale = case("dense")[1], parameters(case("dense")[0])[1]

    @jax.jit
    def f(rows):
        kinds = lc.SubspaceHouseholderTransform, lc.SubspaceCholeskyTransform
        return sum(jnp.sin(k(lc.linear(rows, 1.0), 0.5, scale)(jnp.ones(4))).sum() for k in kinds)

    direction = np.random.default_rng(0).normal(size=rows.shape)
    slope = (f(rows + 1e-6 * direction) - f(rows - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose((jax.jit(jax.grad(f))(rows) * direction).sum(), slope, rtol=1e-6)


def test_structure_is_used():
    """No traced array is more than a few times K."""
    size = 60_000
    groups = np.arange(size) % 6000
    sparse = sp.csr_array((np.ones(size), (groups, np.arange(size))))
    for c, shape in [
        (lc.sum_to_zero(size, groups=groups), (size,)),
        (lc.linear(sparse), (size,)),
        (lc.sum_to_zero((300, 200)), ()),
    ]:

        def f(scale, c=c):
            d = lc.ConstrainedNormal(c, 1.0, scale)
            return d.log_prob(d.sample(jax.random.key(0)))

        text = jax.jit(jax.grad(f)).lower(np.ones(shape, "f")).as_text()
        sizes = {word.split(">")[0] for word in text.split("tensor<")[1:]}
        assert (
            max(np.prod([int(n) for n in s.split("x") if n.isdigit()]) for s in sizes) <= 4 * size
        )


def test_importing_changes_no_setting_and_makes_no_array():
    code = (
        "import jax, numpyro, optax; before = dict(jax.config.values); import numpyro_lincon, sys;"
        "from jax._src import xla_bridge; assert not xla_bridge.backends_are_initialized();"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'pandas', 'polars', 'matplotlib', 'arviz'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
