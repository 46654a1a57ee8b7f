"""What is proved of a random program is true of its values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_lincon._base.tracing import (
    Dependence,
    Evaluation,
    Kind,
    Staged,
    TracedFunction,
    as_multiple,
    find_gains,
)

pytestmark = pytest.mark.quick

W = np.array([0.5, -1.5, 2.0, 1.0])
CODES = np.array([2, 0, 5, 2])
SHAPES = {"z": np.ones(4), "s": np.ones(()), "t": np.ones(())}


def through_a_ref(x, s):
    total = jax.new_ref(jnp.zeros(4))
    total[...] += x * s
    total[1] = x[0] ** 2
    return total[...]


STEPS = [
    lambda x, s: x * s,
    lambda x, s: s * x,
    lambda x, s: x * jnp.full(4, s),
    lambda x, s: x * jnp.full(4, 3 * s).astype(int),
    lambda x, s: x * (W * s),
    lambda x, s: x + s,
    lambda x, s: W - x,
    lambda x, s: -x / W,
    lambda x, s: x / s,
    lambda x, s: W / x,
    lambda x, s: x * x[::-1],
    lambda x, s: x[CODES % 4],
    lambda x, s: x.at[CODES].get(mode="fill", fill_value=0),
    lambda x, s: x.at[CODES].get(mode="fill", fill_value=2),
    lambda x, s: x.at[CODES].add(W),
    lambda x, s: x.at[1].set(s),
    lambda x, s: x.at[1].apply(jnp.sin),
    lambda x, s: x.at[CODES].max(W),
    lambda x, s: jnp.where(W > 0, x, 1),
    lambda x, s: jnp.where(s > 0, x, -x),
    lambda x, s: jnp.where(x > 0, x, 0),
    lambda x, s: jnp.pad(x[1:], (0, 1), constant_values=1),
    lambda x, s: jnp.concatenate([x[:2], W[:2]]),
    lambda x, s: jnp.tile(x, (2, 1)).T.sum(1).cumsum(),
    lambda x, s: np.outer(W, W + 1) @ x + x,
    lambda x, s: lax.dynamic_update_slice(x, x[:2], [s.astype(int)]),
    lambda x, s: x.astype(int).astype(float),
    lambda x, s: jax.jit(jnp.multiply)(x, s),
    through_a_ref,
]


def random_program(seed):
    """Every step comes last in some program, alone or after some others."""
    other = np.random.default_rng(seed).choice(STEPS, seed // len(STEPS))

    def program(inputs):
        x = inputs["z"]
        for step in [*other, STEPS[seed % len(STEPS)]]:
            x = step(x, inputs["s"])
        return x

    return program


def same(a, b):
    return np.allclose(a, b, 1e-8, 1e-8, equal_nan=True)


@pytest.mark.parametrize("lengths", [(0, 1), pytest.param((1, 7), marks=pytest.mark.slow)])
def test_kinds_and_gains_hold_for_the_values(lengths, x64):
    rng, kinds, gains = np.random.default_rng(0), set(), 0
    for seed in range(*(len(STEPS) * n for n in lengths)):
        program = random_program(seed)
        graph = TracedFunction(lambda x, f=program: (y := f(x), y * x["t"]), SHAPES)
        kind, scaled = Dependence(graph, ["z"])(graph.outputs[0]), graph.outputs[1]
        gain = find_gains(graph, scaled, ["z"], by_entry=["z"])["z"]
        kinds, gains = kinds | {kind}, gains + len(gain.factors)
        z, (s, t) = rng.normal(0, 2, (2, 4)), rng.normal(0, 2, (2, 2))

        def value(z, i, program=program, s=s, t=t):
            return program(jax.device_put({"z": z, "s": s[i], "t": t[i]}))

        inputs = jax.device_put({"z": z[0], "s": s[0], "t": t[0]})
        moved = inputs["z"] * math.prod(Evaluation(graph, inputs)(gain.factors))
        bypassing = Evaluation(graph, inputs | {"z": moved}, gain.bypassed)
        assert same(bypassing(scaled), value(z[0], 0) * t[0]), seed
        if kind <= Kind.AFFINE:
            assert same(value(3 * z[0] - 2 * z[1], 0), 3 * value(z[0], 0) - 2 * value(z[1], 0)), (
                seed
            )
        if kind <= Kind.FIXED_SLOPES:
            assert same(value(z[0], 0) - value(z[1], 0), value(z[0], 1) - value(z[1], 1)), seed
        if kind == Kind.FIXED:
            assert same(value(z[0], 0), value(z[0], 1)), seed
    assert kinds == {Kind.FIXED, Kind.FIXED_SLOPES, Kind.AFFINE, Kind.NONLINEAR}
    assert gains > len(STEPS) / 2


@pytest.mark.parametrize(
    ("sd", "has_factors"),
    [
        (lambda s, t: abs(W) * s * t, True),
        (lambda s, t: jnp.sqrt(abs(W) * (s * t)), True),
        (lambda s, t: abs(W) / s / t, True),
        (lambda s, t: jnp.sqrt(abs(W) * s * t), True),
        (lambda s, t: lax.rsqrt(abs(W) * s / t), True),
        (lambda s, t: -abs(W) * s, False),
        (lambda s, t: jnp.full(4, s * t).astype(int) * abs(W), False),
    ],
)
def test_the_factors_of_an_sd_multiply_to_it_even_if_negative(sd, has_factors):
    graph = TracedFunction(lambda x: sd(x["s"], x["t"]), SHAPES)
    multiple = as_multiple(graph.outputs)
    assert (multiple is not None) == has_factors
    if multiple:
        run = Evaluation(graph, {"s": np.float32(-2), "t": np.float32(-0.7)})
        constants = Evaluation(graph, multiple.ones())(graph.outputs)
        np.testing.assert_allclose(run(multiple).value * constants, sd(-2.0, -0.7), 1e-5)


EDGES = np.arange(300, dtype=np.float32) * np.float32(0.3)


@pytest.mark.parametrize(
    "constant",
    [
        lambda: jnp.linalg.eigh(jnp.eye(7) - 1 / 7)[1],
        lambda: jnp.linalg.qr(jnp.ones((5, 5)))[0],
        lambda: jnp.floor(jnp.asarray(EDGES) / 0.3),
        lambda: jnp.log(jnp.exp(EDGES / 9)) > EDGES / 9,
        lambda: lax.map(lambda x: (x / 0.3).astype(int), EDGES),
    ],
)
def test_a_constant_that_rounding_decides_is_the_same_in_numpy_and_compiled(constant):
    one = np.ones((), np.float32)
    graph = TracedFunction(jax.jit(lambda x: x["s"] * constant()), {"s": one})

    def function(s):
        return Evaluation(graph, {"s": s})(graph.outputs)

    np.testing.assert_array_equal(Staged(function, one).in_numpy(one), jax.jit(function)(one))
