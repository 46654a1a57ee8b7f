"""Each NumPy rule agrees with JAX on random and on awkward values, or declines."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import primitives

from numpyro_lincon._base.tracing import HostFlow, Staged
from numpyro_lincon._base.tracing.primitives import PRIMITIVES, primitive_of

pytestmark = pytest.mark.quick

AWKWARD = [0, -0.0, 1, -1, -2, 0.5, -0.5, 2.5, 0.49999997, 2**23 + 1, 3e9, np.inf, -np.inf, np.nan]
CURVES = "cos exp expm1 lgamma log log1p logistic rsqrt sin sqrt square tanh"
COMPARISONS = "eq ge gt le lt ne max min"


def each(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def of_floats(x, y):
    moderate = lax.select(abs(x) > 50, lax.sign(x), x)
    return [
        # At zero, digamma is NaN or infinite by the version of JAX.
        [each(CURVES, moderate), lax.digamma(moderate + (x == 0))],
        each("abs ceil floor is_finite neg sign stop_gradient", x),
        each(f"add sub mul div rem {COMPARISONS}", x, y),
        [lax.pow(moderate, y), x**3, x**-2, lax.clamp(y, x, y[::-1]), jnp.copy(x)],
        [lax.round(x, method) for method in lax.RoundingMethod],
        [x.astype(to) for to in (bool, int, np.int8, np.uint8, np.int32, np.uint32, np.float32)],
        [x.max(1), x.min(0), x.argmax(1), x.argmin(0), lax.reduce_max(x[:0], (0,))],
        [lax.reduce_min(x[:0], (0,)), primitives.add_jaxvals_p.bind(x, y)],
        jax.device_put(x, jax.devices()[0]),
    ]


def of_integers(i, j):
    return [
        each(f"add sub mul div rem bitwise_and bitwise_or bitwise_xor {COMPARISONS}", i, j),
        [~i, abs(i), lax.sign(i), i**3, i.astype(np.int8), i.astype(float), i.sum(0), i.prod(1)],
        [lax.reduce_and(i, (0,)), lax.reduce_or(i, (1,)), lax.cumsum(i, 1, reverse=True)],
        [each("reduce_max reduce_min", x[:0], (0,)) for x in (i, i > 0)],
        lax.select_n(j.astype(np.int32), i, j, i + j),
        [lax.dot(i, j.T, preferred_element_type=to) for to in (None, np.int32)],
        lax.dot(i > 0, j.T > 0, preferred_element_type=np.float32),
        lax.dot(i > 0, j.T > 0),
    ]


def of_places(x, i):
    modes = "clip", "fill", "promise_in_bounds"
    return [
        [lax.broadcast_in_dim(x, (5, 2, 4), (2, 0)), lax.broadcast_in_dim(x[:1], (3, 5), (0, 1))],
        [lax.reshape(x, (2, 10), (1, 0)), x[::-1], x[1::2, :4:3], x.T, x[:1].squeeze()],
        [jnp.concatenate([x, -x], 1), jnp.stack([x, -x], 1), jnp.tile(x, (2, 3)), jnp.unstack(x)],
        [lax.broadcasted_iota(x.dtype, (2, 3), 1), jnp.split(x, [2], 1), jnp.diagonal(x)],
        [x.sum(0), x.prod(1), x.cumsum(1), x[:0].sum(0), x[:, :0] @ x[0, :0]],
        [x.at[i].get(mode=mode) for mode in modes],
        [x.at[i, i[::-1]].get(mode="fill", fill_value=3), jnp.take_along_axis(x, i[:4, None], 1)],
        [x.at[:, i].set(x[:, i[::-1]] + i, mode=mode) for mode in modes],
        [x.at[i].add(x[0], mode=mode) for mode in modes],
        [x.at[i].max(x[0]), lax.pad(x, x[0, 0], [(1, -2, 1)] * 2)],
        [lax.dynamic_slice(x, i[:2], (2, 3)), lax.dynamic_update_slice(x, x[:2, :2], i[:2])],
        [jnp.linalg.eigh(x @ x.T)[0], abs(jnp.linalg.qr(x.T)[1])],
        lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos),
    ]


def examples(dtype, seed):
    rng = np.random.default_rng(seed)
    floats = rng.choice([*AWKWARD, *rng.normal(0, 3, 14)], (2, 30, 8)).astype(dtype)
    yield of_floats, *floats
    for kind in np.int8, np.uint8, np.int32:
        limits = np.iinfo(kind)
        pool = np.array([limits.min, limits.max, *range(-4, 5), 100]).astype(kind)
        yield of_integers, *rng.choice(pool, (2, 30, 8))
    yield of_places, rng.normal(size=(4, 5)).astype(dtype), rng.integers(-7, 8, 6, np.int32)


def test_every_rule_has_an_example():
    flows = (HostFlow(jax.make_jaxpr(f)(*args)) for f, *args in examples(np.float32, 0))
    tried = {call.name for flow in flows for call in flow.calls}
    assert {name for name, row in PRIMITIVES.items() if row.rule} - tried <= {"stack", "unstack"}


@pytest.mark.parametrize("number", range(5))
def test_the_rules_agree_with_jax(number, dtype):
    function, *first = [*examples(dtype, 0)][number]
    staged, compiled = Staged(function, *first), jax.jit(function)
    assert math.isfinite(staged.numpy_work)
    for seed in range(10):
        _, *args = [*examples(dtype, seed)][number]
        results = jax.tree.leaves_with_path(staged.in_numpy(*args))
        for (path, found), expected in zip(results, jax.tree.leaves(compiled(*args)), strict=True):
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype), path
            if found.dtype.kind == "f":
                error = 1e-9 if found.dtype == np.float64 else 1e-4
                np.testing.assert_allclose(found, expected, error, error, err_msg=str(path))
            else:
                np.testing.assert_array_equal(found, expected, err_msg=str(path))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32),
        lambda x: lax.exp(x, accuracy=lax.Tolerance(atol=0.1)),
        lambda x: x.astype(np.float16) * 3,
        lambda x: x.astype(jnp.bfloat16),
        lambda x: lax.linalg.eigh(x, sort_eigenvalues=False),
        partial(lax.linalg.qr, pivoting=True),
    ],
)
def test_a_rule_declines_what_it_does_not_know(function):
    assert Staged(function, np.eye(3, dtype=np.float32)).numpy_work == math.inf


def test_a_new_parameter_ends_the_rule_and_the_linearity():
    (step,) = jax.make_jaxpr(lax.neg)(1.0).eqns
    known, changed = primitive_of(step), primitive_of(step.replace(params={"twice": False}))
    assert (known.rule is None, len(known.linear_operands(1))) == (False, 1)
    assert (changed.rule is None, len(changed.linear_operands(1))) == (True, 0)
