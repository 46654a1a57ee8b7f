"""Data that 32 bits cannot hold are found, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample

import numpyro_lincon as lc
from numpyro_lincon._inference.checks import NeedsFloat64
from tests.inference.checks.models import CODES, RNG, X, Y, check, latent, line, observe

BILLIONS = (5e9 + 3e8 * X).astype(np.int64)
INCOME = RNG.integers(50_000, 90_000, 24)
SECONDS = 1.7e9 + RNG.uniform(0, 120, 24)
DAY = 1.7e9 + RNG.uniform(0, 86_400, 24)


def only_in_float32(x):
    total, _ = jax.lax.scan(lambda c, v: (c + v, None), jnp.float32(0), latent() * x)
    observe(total)


TOO_WIDE = {
    "a response": (line, X, BILLIONS, "`y` has integers up to 5"),
    "a column": (line, pd.Series(BILLIONS), Y, "`x` has integers"),
    "unsigned": (line, BILLIONS.astype(np.uint64), Y, "`x` has integers"),
    "closed over": (lambda: line(BILLIONS, Y), "closes over has integers"),
    "a square in NumPy": (lambda x: line(jnp.asarray(x**2) / 1e9, Y), INCOME, "int32"),
    "a square of int32": (lambda x: line(x**2, Y), INCOME.astype(np.int32), "int32"),
    "a square in JAX": (lambda x: line(x**2 / 1e9, Y), jax.device_put(INCOME), "int32"),
    "one NumPy integer": (lambda y: line(y.max(), Y), BILLIONS, "the integer"),
    "one Python integer": (line, 5_000_000_000, Y, "int32"),
    "a model for float32": (only_in_float32, BILLIONS, "`x` has integers"),
    "times": (line, SECONDS, Y, "`x` loses its digits"),
    "whole seconds": (line, SECONDS.astype(int), Y, "`x` loses its digits"),
    "a response with an offset": (line, X, 1e9 + Y, "`y` loses its digits"),
    "milliseconds": (line, X, 1.7e12 + 0.03 * Y, "`y` loses its digits"),
    "whole milliseconds": (line, X, 1.7e12 + CODES, "`y` loses its digits"),
    "a fine measurement": (line, X, 1000 + 1e-9 * Y, "`y` loses its digits"),
    "a wave": (lambda t: line(jnp.sin(jnp.asarray(t) / 10), Y), DAY, "`t` loses"),
    "a design": (lambda x: observe(x @ latent("b", 2)), np.c_[X, SECONDS], "`x` loses"),
    "overflow": (line, 1e40 * X, Y, "`x` loses"),
    "underflow": (line, 1e-50 * X, Y, "`x` loses"),
}


@pytest.mark.parametrize("name", TOO_WIDE)
def test_what_32_bits_would_change_needs_64(name):
    model, *args, reason = TOO_WIDE[name]
    with pytest.raises(NeedsFloat64, match=reason):
        check(model, *args)
    if model is not only_in_float32:
        with jax.enable_x64():
            check(model, *args)


def counts(n, k):
    sample("k", dist.Binomial(n, logits=latent()), obs=k)


def chances(p):
    sample("y", dist.Bernoulli(logits=latent() + dist.Bernoulli(p).logits), obs=CODES > 0)


HARMLESS = {
    "scaled in NumPy": (lambda x: line(x / 1e9, Y), BILLIONS),
    "shifted in NumPy": (lambda t: line(t - t.min(), Y), SECONDS),
    "unused ids": (lambda ids: line(np.unique(ids, return_inverse=True)[1], Y), BILLIONS),
    "floats in billions": (line, 5e9, BILLIONS.astype(float)),
    "years": (line, 2000 + CODES, Y),
    "the steps of a grid": (line, np.diff(np.linspace(1000, 1002.4, 25)), Y),
    "a zero": (lambda x: line(jnp.asarray(x) * 3 / 3 - x, Y), X),
    "large counts": (counts, np.full(24, 10**6), 500_000 + CODES),
    "clipped chances": (chances, CODES / 2),
    "a kernel": (lambda k: observe(k @ latent("b", 3)), np.exp(-((X[:, None] - [0, 9, 20]) ** 2))),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_32_bits_can_hold_stays_in_them(name):
    model, *args = HARMLESS[name]
    np.testing.assert_equal(check(model, *args)[0], tuple(args))


@pytest.mark.parametrize(
    "model",
    [
        lambda: sample("y", dist.NegativeBinomial2(jnp.exp(latent()), 2.0), obs=CODES),
        lambda: observe(lc.regularized_horseshoe("u", lc.sum_to_zero(3))[CODES]),
        lambda: observe(jnp.minimum(latent(), np.where(CODES, X, np.inf))),
    ],
)
def test_limits_and_bit_masks_cost_no_second_trace(model, monkeypatch):
    monkeypatch.setattr("numpyro_lincon._inference.checks.model.in_64_bits", None)
    assert check(model) == ((), {})


@pytest.mark.slow
def test_the_verdict_follows_the_rounding_error():
    for offset, spread in 10 ** RNG.uniform([3, 0], [9, 2], (12, 2)):
        x = offset + spread * X
        error = np.sqrt(np.mean((x - x.astype(np.float32)) ** 2)) / x.std()
        try:
            check(line, x, Y)
            assert error <= 0.01
        except NeedsFloat64:
            assert error > 0.01


def test_an_integer_that_wraps_even_in_64_bit_mode_is_reported(x64):
    held = jax.device_put(INCOME.astype(np.int32))
    with pytest.warns(UserWarning, match="even in 64-bit mode"):
        check(lambda: line(held**2, Y))


def test_traces_at_the_two_precisions_do_not_meet():
    codes, large = CODES.copy(), BILLIONS.copy()
    # JAX keeps what it has traced of these, with their arrays.
    pick, scale = jax.jit(lambda u: u[codes]), jax.jit(lambda b: b * large)
    jax.eval_shape(scale, 1.0)
    with pytest.raises(NeedsFloat64, match="integers up to 5"):
        check(lambda: observe(pick(latent("u", 3)) + scale(latent())))
    assert jax.eval_shape(lambda u: u[codes] * large, np.ones(3)).dtype == np.float32
