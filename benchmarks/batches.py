"""Many horseshoe fits at K = 20: python benchmarks/batches.py [speed] [lanes] [memory]

Every side runs one chain of 500 + 500 draws in a new process, and compilation is always counted.
Set RELEASE to a folder that holds an earlier numpyro_lincon to time that too, and FITS for a
smaller batch.
"""

import os
import sys
import time
from unittest.mock import patch

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc

K, FITS, LOOPED = 20, int(os.environ.get("FITS", "256")), 8
DRAWS = {"num_warmup": 500, "num_samples": 500, "progress_bar": False}


def model(y):
    numpyro.sample("y", dist.Normal(lc.horseshoe("beta", lc.sum_to_zero(K)), 1.0), obs=y)


def simulate(count):
    return np.pad([4.0, -4.0], (0, K - 2)) + np.random.default_rng(0).normal(size=(count, K))


def batch(y, **options):
    return lc.batch_mcmc(jax.random.key(0), model, {"y": y}, **DRAWS, **options)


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
    "batch_mcmc": {},
    "summarize": {"summarize": lambda draws: draws["beta"].mean((0, 1))},
    "vectorize=True": {"vectorize": True},
    "min_ess=100": {"min_ess": 100},
}


def alone(side, count):
    """Prints the seconds, the CPU seconds, the share that converged, and the peak memory."""
    y, start, cpu = simulate(int(count)), time.perf_counter(), time.process_time()
    converged = batch(y, **SIDES[side]).converged.mean()
    print(time.perf_counter() - start, time.process_time() - cpu, converged, peak_megabytes())


def speed():
    def report(name, side):
        took, cpu, converged, _ = in_new_process("alone", side, FITS)
        print(
            f"  {name:20} {took:7.1f} s {cpu:7.1f} CPU s {loop / took:6.1f} x the loop "
            f"{converged:5.0%} converged",
            flush=True,
        )
        return took

    loop = loop_seconds(simulate(FITS))
    print(f"{FITS} fits\n  {'loop, extrapolated':20} {loop:7.1f} s", flush=True)
    times = {side: report(side, side) for side in SIDES}
    if "RELEASE" in os.environ:
        with patch.dict(os.environ, PYTHONPATH=os.environ["RELEASE"]):
            earlier = report("the release", "batch_mcmc")
        print(f"  batch_mcmc takes {times['batch_mcmc'] / earlier:.2f} of the release's time")


def lanes():
    """The gradients that draws use, as a share of those that all lanes compute."""
    # An earlier release, which `speed` may import, has other private modules.
    from numpyro_lincon._inference.sampling import lanes as lane_loop
    from numpyro_lincon._inference.sampling.transition import Run

    counts, after, leapfrog = {"used": 0, "computed": 0}, Run.after, lane_loop.leapfrog

    def count(kind, number):
        @jax.custom_batching.custom_vmap
        def tally(x):
            jax.debug.callback(lambda x: counts.update({kind: counts[kind] + int(x)}), x)
            return x

        tally.def_vmap(lambda _, __, x: (count(kind, x.sum()), False))
        return tally(number)

    def counted_after(run, tree, launch, orders, lands):
        count("used", lands * tree.num_steps)
        return after(run, tree, launch, orders, lands)

    def counted_leapfrog(potential, branch, depth, launch):
        count("computed", 1 + 0 * depth)
        return leapfrog(potential, branch, depth, launch)

    with (
        patch.object(Run, "after", counted_after),
        patch.object(lane_loop, "leapfrog", counted_leapfrog),
    ):
        batch(simulate(FITS), vectorize=True, chunk_size=FITS)
    print(f"{counts['used'] / counts['computed']:.0%} of {FITS} lanes in use, warm-up included")


def memory():
    for count in (FITS, 10 * FITS):
        took, *_, megabytes = in_new_process("alone", "summarize", count)
        print(f"{count:5} fits with summarize: {took:6.1f} s, {megabytes:.0f} MB peak")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        alone(*sys.argv[2:])
    else:
        print_versions()
        for section in sys.argv[1:] or ["speed", "lanes", "memory"]:
            {"speed": speed, "lanes": lanes, "memory": memory}[section]()
