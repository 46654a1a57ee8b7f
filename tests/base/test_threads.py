"""After a fork, a call that would hang raises, and one that would not runs."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, warnings
import jax, numpy as np, numpyro, numpyro.distributions as dist, numpyro_lincon as lc
warnings.simplefilter("ignore")

def model(y=None):
    numpyro.sample("y", dist.Normal(lc.ridge("beta", lc.sum_to_zero(2))), obs=y)

def tell(call):
    try:
        call()
        print("ran", flush=True)
    except RuntimeError as error:
        print("refused" if "'spawn'" in str(error) else error, flush=True)

def in_child(call):
    child = multiprocessing.get_context("fork").Process(target=tell, args=(call,))
    child.start()
    child.join(60)
    child.kill()

y, few = np.zeros((1, 2)), dict(num_samples=10, progress_bar=False)
in_child(lambda: lc.adapt(0, model, y[0], information={"beta": (1.0, 0.0)}))
jax.numpy.ones(3).sum()
in_child(lambda: lc.fit(0, model, y[0], **few))
in_child(lambda: lc.batch_mcmc(0, model, {"y": y}, num_warmup=10, **few))
in_child(lambda: lc.batch_svi(0, model, {"y": y}, num_steps=10, **few))
in_child(lambda: lc.sbc(0, model, **few))
in_child(lambda: lc.adapt(0, model, y[0]))
in_child(lambda: lc.AutoShrinkage(model))
tell(lambda: lc.AutoShrinkage(model))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system has no fork.")
@pytest.mark.slow
def test_only_a_child_of_a_process_that_has_used_jax_is_refused():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.split() == ["ran", *["refused"] * 6, "ran"], done.stderr
