"""Cheap indexing changes no value and no gradient, and its program does not depend on the codes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import MANY_ROWS, all_steps, indexing, with_cheap_indexing
from numpyro_lincon._inference.coordinates import Target, TracedModel

RNG = np.random.default_rng(0)
ROWS = MANY_ROWS + 7
CODES, OTHER = RNG.integers(5, size=ROWS), RNG.integers(3, size=ROWS)

READINGS = {
    "two codes": lambda x, codes, other: x[codes, other],
    "whole rows": lambda x, codes, other: x[codes],
    "columns": lambda x, codes, other: x[:, other],
    "negative codes": lambda x, codes, other: x[:, 0][codes - 5],
    "a table of codes": lambda x, codes, other: x[:, 0][np.stack([codes, other], 1)],
    "take": lambda x, codes, other: jnp.take(x, codes, 0),
    "codes from arithmetic": lambda x, codes, other: x.ravel()[3 * jnp.asarray(codes) + other],
}


def longest_scatter(function, *args):
    steps = all_steps(jax.make_jaxpr(function)(*args).jaxpr)
    return max(s.invars[2].aval.size for s in steps if s.primitive.name == "scatter-add")


@pytest.mark.parametrize("name", READINGS)
def test_values_and_gradients_are_numpys(name, dtype, close):
    # JAX remembers an array's conversion, so each precision gets its own.
    read = partial(READINGS[name], codes=CODES.copy(), other=OTHER.copy())
    x = RNG.normal(size=(6, 3)).astype(dtype)
    places = np.asarray(read(np.arange(18).reshape(6, 3)))
    weights = RNG.integers(-3, 4, places.shape).astype(dtype)
    cheap = with_cheap_indexing(read)
    gradient = jax.grad(lambda x: (weights * cheap(x)).sum())
    value, slopes = jax.jit(lambda x: (cheap(x), jax.vmap(gradient)(x[None])))(x)
    np.testing.assert_array_equal(value, x.ravel()[places])
    close(slopes.ravel(), np.bincount(places.ravel(), weights.ravel(), 18))
    assert longest_scatter(gradient, x) < places.size / 4


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.at[CODES + 1].get(mode="fill", fill_value=0),
        lambda x: x[(CODES + x.argmax()) % 5],
    ],
)
def test_codes_that_vary_or_leave_the_array_are_left_to_jax(read):
    def total(x):
        return (read(x) ** 2).sum()

    x = jnp.arange(5.0)
    np.testing.assert_array_equal(
        jax.jit(jax.grad(with_cheap_indexing(total)))(x), jax.jit(jax.grad(total))(x)
    )


@pytest.mark.quick
def test_a_layout_holds_every_row_once_however_the_rows_fall():
    for _ in range(200):
        count, size = RNG.integers(1, 90), RNG.integers(1, 12)
        places = RNG.choice(size, count, p=RNG.dirichlet(np.full(size, RNG.choice([0.1, 10]))))
        layout = indexing.lay_out(places, size)
        is_real = layout.rows < count
        assert sorted(layout.rows[is_real]) == list(range(count))
        assert (places[layout.rows[is_real]] == layout.owners[is_real.nonzero()[1]]).all()
        assert (np.diff(layout.owners) >= 0).all()


def test_a_fit_uses_it_and_other_codes_give_the_same_program():
    def gradient(codes):
        def model():
            mean = lc.ridge("u", lc.sum_to_zero(5))[codes]
            sample("y", dist.Bernoulli(logits=mean), obs=OTHER > 0)

        target = Target(TracedModel(model, (), {}))
        staged = target.staged_potential()
        arguments = staged.constants, target.blank, np.ones(target.size, target.dtype)
        function = jax.grad(staged, argnums=2)
        assert longest_scatter(function, *arguments) < ROWS / 4
        return jax.jit(function).lower(*arguments).as_text()

    assert gradient(CODES) == gradient(np.sort(OTHER))
