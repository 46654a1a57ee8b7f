"""A fit that is compiled as one kernel gives the draws of one that is not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import fusion
from tests.helpers import KEY
from tests.reference import CASES, case

pytestmark = [
    pytest.mark.skipif(
        jax.__version_info__[:2] != (0, 10) or jax.default_backend() != "cpu",
        reason="only JAX 0.10 on a CPU is helped",
    ),
    # The chains here are far too short and shallow to mix.
    pytest.mark.filterwarnings("ignore:.* fits have stalled"),
]


def is_marked(step, x):
    def loop(step):
        return lambda x: jax.lax.while_loop(lambda x: x.sum() < 9, step, x)

    def looped(x):
        return fusion.as_one_kernel(lambda: loop(loop(step))(x))

    return fusion.compiler_options(jax.make_jaxpr(looped)(x).jaxpr) is not None


@pytest.mark.parametrize(
    ("step", "size", "expected"),
    [
        (lambda x: x.at[np.array([0, 0])].add(1), 2, True),
        (lambda x: x + 1, fusion.LARGEST_ARRAY, True),
        (lambda x: x + 1, fusion.LARGEST_ARRAY + 1, False),
        (jnp.sort, 2, False),
        (lambda x: jax.lax.top_k(x, 2)[0], 2, False),
        (lambda x: jnp.fft.fft(x).real, 2, False),
        (lambda x: jnp.convolve(x, x, "same"), 2, False),
        (lambda x: jnp.linalg.solve(jnp.diag(x), x), 2, False),
        (lambda x: jax.pure_callback(np.exp, x, x), 2, False),
        (lambda x: (jax.debug.callback(print, x), x)[1], 2, False),
    ],
)
def test_only_small_loops_that_need_no_runtime_are_marked(step, size, expected):
    assert is_marked(step, jnp.ones(size)) == expected


def compare(monkeypatch, model, batched, shared=None, **options):
    """Short chains in float64, so that rounding has no time to grow."""
    options |= {"num_warmup": 5, "num_samples": 5, "max_tree_depth": 3, "progress_bar": False}
    marked = lc.batch_mcmc(KEY, model, batched, shared, **options).samples["beta"]
    monkeypatch.setattr(fusion, "LARGEST_ARRAY", 0)
    plain = lc.batch_mcmc(KEY, model, batched, shared, **options).samples["beta"]
    np.testing.assert_allclose(marked, plain, rtol=1e-6, atol=1e-6)
    return marked


@pytest.mark.usefixtures("x64")
def test_arguments_of_any_type_arrive_whether_or_not_they_are_used(monkeypatch):
    """The large constants and the unused argument are what XLA would abort on, if unpacked."""

    def model(y, seen, shift, empty, unused, group):
        beta = lc.ridge("beta", lc.sum_to_zero(3), scale=0.05 + 0 * jnp.isnan(unused))
        noise = dist.Normal(beta[group] + shift + empty.sum(), 30.0).mask(seen)
        numpyro.sample("y", noise, obs=y)

    rng = np.random.default_rng(0)
    batched = {"y": rng.normal(size=(2, 4000)), "seen": rng.random((2, 4000)) < 0.5}
    batched |= {"shift": np.int8([-1, 1]), "empty": np.zeros((2, 0)), "unused": np.ones(2)}
    draws = compare(monkeypatch, model, batched, {"group": rng.integers(3, size=4000)}, adapt=False)
    assert np.ptp(draws[..., 0], axis=-1).min() > 0


def test_a_result_that_needs_no_input():
    traced = jax.jit(lambda x: fusion.as_one_kernel(lambda: jnp.isnan(x) * 0 + 7)).trace(1.0)
    options = fusion.compiler_options(traced.jaxpr.jaxpr)
    assert options
    assert traced.lower().compile(options)(1.0) == 7


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("constraint", CASES)
def test_every_constraint(monkeypatch, constraint):
    def model(y):
        numpyro.sample("y", dist.Normal(lc.horseshoe("beta", case(constraint)[0])), obs=y)

    y = np.random.default_rng(0).normal(size=(2, *case(constraint)[0].shape))
    compare(monkeypatch, model, {"y": y}, adapt=False, num_chains=2)
