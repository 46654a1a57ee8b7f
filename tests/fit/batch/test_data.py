"""A batch gets the checks of a single fit, and shares the machine well."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.autoguide import AutoDelta

import numpyro_lincon as lc
from numpyro_lincon._fit.batch import devices
from tests.helpers import KEY
from tests.inference.checks.models import CODES, X, groups, line

MANY = np.array([[1.0], [2.0], [3.0]]) * X + 0.1 * np.sin(np.arange(24))


def nuts(model, batched, shared=None, key=KEY):
    options = {"num_warmup": 100, "num_samples": 50, "progress_bar": False}
    return lc.batch_mcmc(key, model, batched, shared, **options)


def svi(model, batched, shared=None):
    options = {"num_steps": 400, "num_samples": 1, "progress_bar": False}
    return lc.batch_svi(KEY, model, batched, shared, guide=AutoDelta, **options)


def assert_slopes(result, slopes=(1, 2, 3)):
    np.testing.assert_allclose(result.samples["b"].mean((1, 2)), slopes, atol=0.05)


@pytest.mark.quick
@pytest.mark.parametrize("fit", [nuts, svi])
@pytest.mark.parametrize(
    ("model", "batched", "shared", "message"),
    [
        (line, {"y": MANY[..., None]}, {"x": X}, "`y` ends in .24, 1."),
        (line, {"y": (5e9 + MANY).astype(int)}, {"x": X}, "overflow int32.*enable_x64"),
        (line, {"y": 1e9 + MANY}, {"x": X}, "`y` loses its digits.*enable_x64"),
        (line, {"y": MANY}, {"x": X.astype(str)}, "`x` has strings"),
        (line, {"y": MANY}, {"x": np.where(X > 0, X, np.nan)}, "`x` has missing values"),
        (groups, {"y": MANY}, {"codes": CODES + 1}, "index 3 is out of bounds"),
    ],
)
def test_slips_are_refused_before_any_fit(fit, model, batched, shared, message):
    with pytest.raises(ValueError, match=message):
        fit(model, batched, shared)


@pytest.mark.parametrize("fit", [pytest.param(nuts, marks=pytest.mark.slow), svi])
def test_frames_and_nullable_columns_are_data(fit):
    y = pd.DataFrame(MANY, dtype="Float64")
    y.iloc[1, 0] = pd.NA
    with pytest.warns(UserWarning, match="1 of 3 fits failed .* data sets 1"):
        result = fit(line, {"y": y}, {"x": pd.Series(X, dtype="Float64")})
    np.testing.assert_allclose(result.samples["b"][::2].mean((1, 2)), [1, 3], atol=0.05)


def test_a_param_is_reported_only_where_it_would_stay_put():
    def model(y):
        mean = numpyro.sample("a", dist.Normal()) + numpyro.param("slope", 0.0) * X
        numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.raises(UserWarning, match="'slope' are not fitted"):
        nuts(model, {"y": MANY})
    assert svi(model, {"y": MANY}).ok.all()


@pytest.mark.slow
def test_new_keys_and_arrays_compile_nothing_and_threads_do_not_meet():
    assert_slopes(nuts(line, {"y": MANY}, {"x": X}))
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] if "backend_compile" in event else [])

    def fit(sign):
        return nuts(line, {"y": MANY}, {"x": sign * X}, key=keys[sign])

    keys = {1: jax.random.key(1), -1: jax.random.key(2)}
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(fit, keys)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert_slopes(first)
    assert_slopes(second, [-1, -2, -3])
    assert not compiled
    assert not numpyro.primitives._PYRO_STACK


def test_each_core_takes_fits_of_its_own(monkeypatch):
    monkeypatch.setattr(devices, "core_count", lambda: 3)
    rows, barrier = np.arange(6.0), threading.Barrier(3)
    runner = devices.CoreRunner(lambda x: 2 * x, rows)
    run = runner._run

    def together(rows):
        barrier.wait(30)
        return run(rows)

    runner._run = together
    np.testing.assert_array_equal(runner(rows), 2 * rows)
