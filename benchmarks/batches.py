"""Many horseshoe fits at K = 20: python benchmarks/batches.py [speed] [lanes] [memory]

Every side runs one chain of 500 + 500 draws, and compilation is always counted.
"""

import sys
import time
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc
from numpyro_lincon._sampling import lanes as lane_loop
from numpyro_lincon._sampling.transition import Run

K, FITS, LOOPED = 20, 256, 8
DRAWS = {"num_warmup": 500, "num_samples": 500, "progress_bar": False}


def model(y):
    numpyro.sample("y", dist.Normal(lc.horseshoe("beta", lc.sum_to_zero(K)), 1.0), obs=y)


def simulate(count):
    return np.pad([4.0, -4.0], (0, K - 2)) + np.random.default_rng(0).normal(size=(count, K))


def batch(y, **options):
    return lc.batch_mcmc(jax.random.key(0), model, {"y": y}, **DRAWS, **options).ok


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


SIDES = {"batch_mcmc": batch, "batch_mcmc(vectorize=True)": partial(batch, vectorize=True)}


def speed():
    y = simulate(FITS)
    loop = loop_seconds(y)
    print(f"{FITS} fits\n  {'loop, extrapolated':36} {loop:7.1f} s", flush=True)
    for name, side in SIDES.items():
        jax.clear_caches()
        took = seconds(side, y)
        print(f"  {name:36} {took:7.1f} s {loop / took:6.1f} x the loop", flush=True)
    took, _ = in_new_process("alone", FITS, 2)
    print(f"  {'summarized, 2 host devices':36} {took:7.1f} s {loop / took:6.1f} x the loop")


def lanes():
    """The gradients that draws use, as a share of those that all lanes compute."""
    counts, add, leapfrog = {"used": 0, "computed": 0}, Run.add, lane_loop._leapfrog

    def count(kind, number):
        @jax.custom_batching.custom_vmap
        def tally(x):
            jax.debug.callback(lambda x: counts.update({kind: counts[kind] + int(x)}), x)
            return x

        tally.def_vmap(lambda _, __, x: (count(kind, x.sum()), False))
        return tally(number)

    def counted_add(run, chain, record, is_finished):
        count("used", is_finished * record.num_steps)
        return add(run, chain, record, is_finished)

    def counted_leapfrog(potential, metric, lane):
        count("computed", 1 + 0 * lane.growth.tree.depth)
        return leapfrog(potential, metric, lane)

    with (
        patch.object(Run, "add", counted_add),
        patch.object(lane_loop, "_leapfrog", counted_leapfrog),
    ):
        batch(simulate(FITS), vectorize=True, chunk_size=FITS)
    print(f"{counts['used'] / counts['computed']:.0%} of {FITS} lanes in use, warm-up included")


def memory():
    for count in (FITS, 10 * FITS):
        took, megabytes = in_new_process("alone", count, 1)
        print(f"{count:5} fits with summarize: {took:6.1f} s, {megabytes:.0f} MB peak")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        numpyro.set_host_device_count(int(sys.argv[3]))
        summarized = partial(batch, summarize=lambda draws: draws["beta"].mean((0, 1)))
        print(seconds(summarized, simulate(int(sys.argv[2]))), peak_megabytes())
    else:
        print_versions()
        for section in sys.argv[1:] or ["speed", "lanes", "memory"]:
            {"speed": speed, "lanes": lanes, "memory": memory}[section]()
