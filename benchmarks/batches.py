"""Many horseshoe fits at K = 20: python benchmarks/batches.py [speed] [memory]

Every side runs one chain of 500 + 500 draws, and compilation is always counted.
"""

import sys
import time
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc

K, FITS, LOOPED = 20, 256, 8
DRAWS = {"num_warmup": 500, "num_samples": 500, "progress_bar": False}


def model(y):
    numpyro.sample("y", dist.Normal(lc.horseshoe("beta", lc.sum_to_zero(K)), 1.0), obs=y)


def simulate(count):
    return np.pad([4.0, -4.0], (0, K - 2)) + np.random.default_rng(0).normal(size=(count, K))


def batch(y, **options):
    return lc.batch_mcmc(jax.random.key(0), model, {"y": y}, **DRAWS, **options).ok


def by_hand(y, adapt):
    def fit(key, y):
        mcmc = MCMC(NUTS(lc.adapt(key, model, y) if adapt else model), **DRAWS)
        mcmc.run(key, y)
        return mcmc.get_samples()

    return jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), len(y)), y)


def seconds(function, *args):
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def loop_seconds(y):
    """The first fit and a few more are timed, and the rest extrapolated."""
    mcmc = MCMC(NUTS(model), jit_model_args=True, **DRAWS)

    def fit(i):
        mcmc.run(jax.random.key(i), y[i])
        return mcmc.get_samples()

    times = [seconds(fit, i) for i in range(LOOPED)]
    return times[0] + np.mean(times[1:]) * (len(y) - 1)


SIDES = {
    "plain, batch_mcmc": partial(batch, adapt=False),
    "plain, batch_mcmc(vectorize=True)": partial(batch, adapt=False, vectorize=True),
    "plain, jit(vmap(...)) by hand": partial(by_hand, adapt=False),
    "adapted, batch_mcmc": batch,
    "adapted, jit(vmap(...)) by hand": partial(by_hand, adapt=True),
}


def speed():
    y = simulate(FITS)
    loop = loop_seconds(y)
    print(f"{FITS} fits\n  {'plain, loop, extrapolated':36} {loop:7.1f} s", flush=True)
    for name, side in SIDES.items():
        jax.clear_caches()
        took = seconds(side, y)
        print(f"  {name:36} {took:7.1f} s {loop / took:6.1f} x the loop", flush=True)
    took, _ = in_new_process("alone", FITS, 2)
    print(f"  {'plain, summarized, 2 host devices':36} {took:7.1f} s {loop / took:6.1f} x the loop")


def memory():
    for count in (FITS, 10 * FITS):
        took, megabytes = in_new_process("alone", count, 1)
        print(f"{count:5} plain fits with summarize: {took:6.1f} s, {megabytes:.0f} MB peak")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        numpyro.set_host_device_count(int(sys.argv[3]))
        summarized = partial(batch, adapt=False, summarize=lambda draws: draws["beta"].mean((0, 1)))
        print(seconds(summarized, simulate(int(sys.argv[2]))), peak_megabytes())
    else:
        print_versions()
        for section in sys.argv[1:] or ["speed", "memory"]:
            {"speed": speed, "memory": memory}[section]()
