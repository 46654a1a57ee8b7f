"""Batched fits: their answers, their failures, and where they run."""

import os
import socket
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.autoguide import AutoNormal

import numpyro_lincon as lc
from numpyro_lincon._fit.batch.sampler import Sampler
from tests import batch_job
from tests.helpers import KEY, assert_moments, trace
from tests.reference import case


def ridge(y, total, scale):
    beta = lc.ridge("beta", lc.sum_to(total, 3), scale=scale, compensate=False)
    numpyro.sample("y", dist.Normal(beta, 1.0), obs=y)


def mean_only(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), 1.0), obs=y)


@pytest.fixture(scope="module")
def unbroken():
    return batch_job.run().samples["a/beta"]


@pytest.mark.quick
def test_each_fit_is_right_and_a_bad_one_harms_no_other():
    y = np.array([[1.0, 2.0, 6.0], [np.nan, 0, 0], [-3.0, 0.0, 0.0]])
    total, options = np.array([0.0, 1.0, 3.0]), {"num_warmup": 300, "num_samples": 1000}
    with pytest.warns(UserWarning, match="1 of 3 fits failed .* data sets 1") as caught:
        result = lc.batch_mcmc(
            KEY, ridge, {"y": y, "total": total}, {"scale": 2.0}, num_chains=2, **options
        )
    assert len(caught) == 1
    assert result.diagnostics["status"].tolist() == ["ok", "no finite start", "ok"]
    assert result.diagnostics["adapted"].tolist() == result.ok.tolist() == [True, False, True]
    assert set(result.samples) == {"beta", "beta_base"}
    assert result.samples["beta"].shape == (3, 2, 1000, 3)
    for i in (0, 2):
        mean = total[i] / 3 + 0.8 * (y[i] - y[i].mean())
        assert_moments(result.samples["beta"][i].reshape(-1, 3), mean, 0.8 * 2 / 3)
        assert result.diagnostics["r_hat"][i] < 1.02
        assert result.diagnostics["ess"][i] > 500


@pytest.mark.slow
def test_chunks_vectorizing_and_summaries_change_no_fit(unbroken):
    traces = []

    def summarize(draws):
        traces.append(None)
        return {"all": draws["a/beta"]}

    result = batch_job.run(chunk_size=3, summarize=summarize)
    assert (result.samples, len(traces)) == ({}, 1)
    np.testing.assert_allclose(result.summary["all"], unbroken, atol=1e-3)
    vectorized = batch_job.run(y=batch_job.Y[:5], chunk_size=None, vectorize=True)
    np.testing.assert_allclose(vectorized.samples["a/beta"], unbroken[:5], atol=1e-3)


@pytest.mark.slow
def test_a_fit_with_nowhere_to_move_is_not_stuck():
    def pinned(total):
        lc.ridge("beta", lc.sum_to(total, 1))

    result = lc.batch_mcmc(KEY, pinned, {"total": [2.0]}, num_warmup=0, num_samples=10, adapt=False)
    assert result.ok.all()
    np.testing.assert_allclose(result.samples["beta"], 2.0)


def test_svi_on_a_model_with_no_constraint():
    y = np.array([2.0, np.inf, -4.0])
    with pytest.warns(UserWarning, match="1 of 3"):
        result = lc.batch_svi(
            KEY,
            mean_only,
            {"y": y},
            num_steps=2000,
            num_samples=4000,
            guide=AutoNormal,
            num_particles=8,
        )
    assert result.ok.tolist() == [True, False, True]
    np.testing.assert_allclose(result.samples["mu"][::2].mean((1, 2)), [1, -2], atol=0.08)
    evidence = dist.Normal(0, 2**0.5).log_prob(y[::2])
    np.testing.assert_allclose(result.diagnostics["loss"][::2], -evidence, atol=0.05)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("batched", "shared", "message"),
    [
        ({"y": np.ones((2, 3)), "total": np.ones(3)}, {"scale": 1}, "'y': 2, 'total': 3"),
        ({"y": np.ones((2, 3)), "total": 1.0}, {"scale": 1}, "'total': None"),
        ({"y": np.ones((0, 3))}, {"total": 0, "scale": 1}, "is empty"),
        ({}, {"y": 0, "total": 0, "scale": 1}, "is empty"),
        ({"z": np.ones((2, 3))}, {"total": 0, "scale": 1}, "unexpected keyword argument 'z'"),
        ({"y": np.ones((2, 3))}, {"total": 0}, "missing a required argument: 'scale'"),
        ({"y": np.ones((2, 3))}, {"y": 0}, "in both"),
        ({"y": [[1, 2], [1]]}, {"total": 0, "scale": 1}, "ragged"),
        (np.ones(3), None, "must map"),
    ],
)
def test_bad_batches_are_explained(batched, shared, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lc.batch_mcmc(KEY, ridge, batched, shared, num_warmup=5, num_samples=5)


def start(*arguments, devices):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    environment = {**os.environ, "XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, batch_job.__file__, *arguments],
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_two_processes_with_two_devices_each(unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    outputs = [tmp_path / f"{i}.npz" for i in range(2)]
    jobs = [start(outputs[i], tmp_path / f"run{i}", address, str(i), devices=2) for i in range(2)]
    try:
        said = [job.communicate(timeout=300)[0] for job in jobs]
        assert [job.returncode for job in jobs] == [0, 0]
    finally:
        for job in jobs:
            job.kill()
    assert "Process 1 failed with TypeError: `batched['y']` has dtype" in said[0]
    assert not (tmp_path / "run1").exists()
    for output in outputs:
        with np.load(output) as saved:
            assert saved["devices"] == 4
            np.testing.assert_allclose(saved["beta"], unbroken, atol=1e-3)


def everything(y):
    graph = lc.Graph.from_edges([(0, 1), (1, 2)], 3)
    lc.bym2("space", graph), lc.random_walk("time", 5, order=2)
    lc.regularized_horseshoe("mixed", case("mixed")[0], method="cholesky")
    lc.r2d2("plain", case("plain")[0], method="cholesky")
    numpyro.sample("f", lc.ConstrainedMultivariateNormal(graph.constraint(), 0, jnp.diag(y)))


def horseshoe(y):
    numpyro.sample("y", dist.Normal(lc.horseshoe("beta", case("two-way")[0])[0, :3]), obs=y)


def prior_values(y):
    return [site["value"] for site in trace(everything, y).values()]


def whole_fits(y):
    fit = partial(
        Sampler(200, 10, 2, True, 0.8, 10, min_ess=100).fit, KEY, horseshoe, vectorize=True
    )
    return jax.vmap(lambda y: fit({"y": y}))(jnp.stack([y, y]))


@pytest.mark.parametrize("function", [prior_values, whole_fits])
def test_lowering_for_accelerators_needs_no_host(function):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(jnp.ones(3))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
