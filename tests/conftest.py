import gc
import os
import sys

import jax
import numpy as np
import pytest

# The tests compile many small programs and run each once, so optimizing them costs time.
_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes millions of short-lived objects, and looking for cycles among them takes long.
gc.set_threshold(200_000, 50, 1000)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture
def x64(monkeypatch):
    """JAX reuses its conversion of an array in the other precision, so shared ones are copied."""
    for module in [m for name, m in sys.modules.items() if name.startswith("tests.")]:
        for name, value in vars(module).items():
            if type(value) is np.ndarray:
                monkeypatch.setattr(module, name, value.copy())
    with jax.enable_x64():
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    if request.param is np.float64:
        request.getfixturevalue("x64")
    return request.param


@pytest.fixture
def close(dtype):
    """Assert closeness at the precision of the `dtype` in force."""
    tolerance = 1e-8 if dtype is np.float64 else 3e-4
    return lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
