"""What we expect of the parts of JAX that may change without notice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_lincon._base import jax_private

pytestmark = pytest.mark.quick


def test_a_backend_has_started_once_there_are_devices():
    jax.devices()
    assert jax_private.has_started_backend()


@pytest.mark.parametrize(
    ("function", "results", "slopes"),
    [
        (lax.neg, [[-1, 2]], [-1, -1]),
        (lambda x: lax.split(x, [1, 1]), [[1], [-2]], [1, 0]),
        (jax.nn.relu, [[1, 0]], [1, 0]),
    ],
)
def test_one_step_can_be_run_and_differentiated(function, results, slopes):
    x = np.array([1, -2], np.float32)
    (step,) = jax.make_jaxpr(function)(x).eqns
    np.testing.assert_array_equal(jax_private.apply_step(step, [x]), results)
    found = jax.grad(lambda x: jax_private.apply_step(step, [x])[0].sum())(x)
    np.testing.assert_array_equal(found, slopes)


def test_refs_become_values_even_in_a_loop():
    def total(x):
        kept = jax.new_ref(jnp.ones(2))
        lax.fori_loop(0, 3, lambda i, _: jax.ref.addupdate(kept, ..., jnp.full(2, i * x)), None)
        return kept[...]

    pure = jax_private.without_refs(jax.make_jaxpr(total)(2.0))
    assert not any(step.effects for step in pure.eqns)
    np.testing.assert_array_equal(jax.core.eval_jaxpr(pure.jaxpr, pure.consts, 2.0), [[7, 7]])


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="Only JAX 0.10 gets such a mark.")
def test_metadata_reach_the_compiler():
    marked = jax_private.with_metadata(jnp.sin, our_mark="true")
    assert "our_mark" in jax.jit(marked).lower(1.0).as_text()


def test_an_array_that_was_rounded_for_one_program_arrives_whole_in_the_next():
    x = np.full(3, 1 + 2.0**-40)
    shift = jax.jit(lambda y: y + x)
    jax.eval_shape(shift, 0.0)
    with jax.enable_x64():
        jax_private.forget_conversions()
        np.testing.assert_array_equal(jax.jit(lambda y: y * x)(1.0), x)
