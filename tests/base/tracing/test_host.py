"""A program gives in NumPy what it gives compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import Staged
from numpyro_lincon._base.tracing.host import NUMPY_WORK
from numpyro_lincon._inference.coordinates import Target, TracedModel


def running(x, i, reverse=False):
    return lax.scan(lambda total, row: (total + row * x[0], total), x[1], x, reverse=reverse)


def eigenvalues_and_product(x, i):
    values, vectors = jnp.linalg.eigh(x @ x.T + x[0, 0], symmetrize_input=False)
    return values, (vectors * values) @ vectors.T


PROGRAMS = {
    "products": lambda x, i: (x.T @ x, jnp.einsum("ab,cb,ad->bdc", x, x, x), i @ i),
    "add": lambda x, i: x.at[i].add(x[:3] + 1),
    "add to columns": lambda x, i: x.at[:, i].add(x[:, :3]),
    "add to cells": lambda x, i: x.at[i, i[::-1]].add(1.0, mode="clip"),
    "set": lambda x, i: (x.at[i[0]].set(7.0, mode="drop"), x.at[1:3, ::2].set(0.0)),
    "max": lambda x, i: x[0].at[i].max(x[1, :3]),
    "slices": lambda x, i: lax.dynamic_update_slice(x, -x[:2, :2], (i[0], i[1])),
    "pad": lambda x, i: lax.pad(x, x[0, 0], [(1, -2, 1), (-1, 3, 0)]),
    "split": lambda x, i: (jnp.split(x, [1, 1, 3], 1), jnp.split(x, 1), [*x]),
    "scan": running,
    "scan backwards": lambda x, i: running(x, i, True),
    "switch": lambda x, i: lax.switch(i[0], [jnp.sin, jnp.cos, jnp.exp], x),
    "diagonal": lambda x, i: jnp.diagonal(x),
    "eigh": eigenvalues_and_product,
    "qr": lambda x, i: jnp.linalg.qr(x.T),
    "gradient": jax.grad(lambda x, i: (lax.lgamma(x**2 + 1)[i] * lax.rsqrt(x[0] ** 2 + 1)).sum()),
    "softplus": jax.grad(lambda x, i: (jax.nn.softplus(x) * x).sum()),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", PROGRAMS)
def test_each_rule_agrees_with_jax_in_range_and_out_of_it(name, dtype, close):
    rng, function = np.random.default_rng(0), jax.vmap(PROGRAMS[name])
    x, i = rng.normal(size=(20, 4, 5)).astype(dtype), rng.integers(-6, 7, (20, 3), np.int32)
    i = i.clip(-4, 3) if name == "gradient" else i
    for each, args in (function, (x, i)), (PROGRAMS[name], (x[0], i[0])):
        staged = Staged(each, *args)
        assert math.isfinite(staged.numpy_work)
        found, expected = staged.in_numpy(*args), jax.jit(each)(*args)
        jax.tree.map(close, found, expected)
        assert [*map(jax.typeof, jax.tree.leaves(found))] == [
            jax.typeof(np.asarray(y)) for y in jax.tree.leaves(expected)
        ]


@pytest.mark.quick
def test_a_matrix_with_nan_has_eigenvalues_of_nan():
    x = np.stack([np.eye(2), np.full((2, 2), np.nan)]).astype(np.float32)
    values = Staged(jnp.linalg.eigh, x).in_numpy(x)[0]
    np.testing.assert_array_equal(values, [[1, 1], [np.nan, np.nan]])


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        jax.scipy.special.erfinv,
        lambda x: lax.while_loop(lambda y: y.sum() < 9, jnp.exp, x),
        lambda x: jax.jit(lambda y: jax.debug.print("{}", y))(x),
        lambda x: (x + 1j).real,
        lambda x: x + jax.random.normal(jax.random.key(0)),
    ],
)
def test_what_has_no_rule_is_left_to_the_compiler(function):
    assert Staged(function, np.ones(3, np.float32)).numpy_work == math.inf


@pytest.mark.parametrize("family", [dist.Normal, lambda x: dist.NegativeBinomial2(jnp.exp(x), 2.0)])
def test_a_small_model_is_measured_in_numpy(family, x64):
    rng = np.random.default_rng(0)
    plot, y = rng.integers(60, size=300), rng.poisson(2.0, 300)

    def model():
        mean = numpyro.sample("level", dist.Normal()) + lc.ridge("soil", lc.sum_to_zero(3))[y % 3]
        mean += lc.horseshoe("plot", lc.sum_to_zero(60))[plot]
        mean += lc.horseshoe("field", lc.sum_to_zero(20))[plot // 3]
        numpyro.sample("y", family(mean), obs=y)

    target = Target(TracedModel(model, (), {}))
    points = 0.3 * rng.normal(size=(3, target.size))
    chains = jax.jit(jax.vmap(lambda x: target.postprocess(target.blank, x, x[:0])[1]))(points)
    args = jax.tree.map(lambda x: x[0], chains), chains, np.False_
    staged = Staged(target.refit, *args)
    assert staged.numpy_work <= NUMPY_WORK
    found, expected = staged.in_numpy(*args), jax.jit(target.refit)(*args)
    assert found.is_finite
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6),
        (found.positions, found.information, found.coordinates.terms),
        (expected.positions, expected.information, expected.coordinates.terms),
    )
