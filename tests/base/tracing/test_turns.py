import jax
import jax.numpy as jnp
import pytest

from numpyro_lincon._base.tracing.turns import factorizes_stacks


@pytest.mark.parametrize(
    ("shape", "expected"), [((16, 24, 24), True), ((300, 300), False), ((100, 2, 2), False)]
)
def test_only_large_stacks_take_turns(shape, expected):
    program = jax.make_jaxpr(jnp.linalg.cholesky)(jax.ShapeDtypeStruct(shape, "float32"))
    assert factorizes_stacks(program.jaxpr) == expected
