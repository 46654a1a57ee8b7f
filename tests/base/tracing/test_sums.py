import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_lincon._base.tracing import MANY_ROWS, all_steps, with_cheap_sums


@pytest.mark.parametrize("shape", [(MANY_ROWS + 256,), (MANY_ROWS + 7,), (130, 131)])
def test_long_sums_give_the_same_value_and_gradient(shape, close):
    y = np.random.default_rng(0).normal(1, 2, shape)
    energy = with_cheap_sums(lambda x: 0.5 * (((y - x[0]) / x[1]) ** 2).sum())
    both, x = jax.value_and_grad(lambda x: 3 * energy(x)), jnp.array([0.5, 1.5])
    value, gradient = jax.jit(both)(x)
    z = (y - 0.5) / 1.5
    close(value, 1.5 * (z**2).sum())
    close(gradient, [-2 * z.sum(), -2 * (z**2).sum()])
    sums = [s for s in all_steps(jax.make_jaxpr(both)(x).jaxpr) if s.primitive.name == "reduce_sum"]
    assert max(step.invars[0].aval.size for step in sums) < 256


def test_the_slope_of_a_single_column_is_a_long_sum_too(close):
    column, y = np.random.default_rng(0).normal(1, 2, (2, MANY_ROWS + 7))
    energy = with_cheap_sums(lambda x: 0.5 * ((y - column[:, None] @ x) ** 2).sum())
    close(jax.jit(jax.grad(energy))(jnp.array([0.5])), [(0.5 * column - y) @ column])
