"""Plain against adapted coordinates: python benchmarks/sampling.py [problem ...]

The problems are radon, barley, lecturers and regression. Beside them run rivals (other methods on
radon) and site_by_year (barley with that term).
"""

import sys
import time

import jax
import numpy as np
import rivals
from jax.tree_util import Partial
from nuts import Sampler
from problems import PROBLEMS
from timing import print_versions

import numpyro_lincon as lc


def timed_adapt(seed, model):
    start = time.perf_counter()
    adapted = jax.block_until_ready(lc.adapt(jax.random.key(seed), model))
    return adapted, time.perf_counter() - start


def report(label, run, pilot=0.0):
    r_hat, ess = run.convergence("beta")
    total = run.seconds + run.compile_seconds + pilot
    print(
        f"  {label:22} divergences {run.divergences:4}  R-hat {r_hat:.3f}  ESS {ess:5.0f}"
        f"  per 1000 gradients {1000 * ess / run.gradients:5.1f}  per s {ess / run.seconds:6.1f}"
        f"  per s in all {ess / total:6.1f}  pilot {pilot:4.1f} s  in all {total:5.1f} s",
        flush=True,
    )
    return ess / run.gradients


def compare(title, model, seeds=(0, 1, 2)):
    print(title)
    sampler, ratios = Sampler(), []
    for seed in seeds:
        plain = report(f"seed {seed} plain", sampler.run(seed, Partial(model)))
        adapted, pilot = timed_adapt(seed, model)
        kind = "adapted" if adapted.information["beta"].coupling is None else "adapted, dense"
        ratios.append(report(f"seed {seed} {kind}", sampler.run(seed, adapted), pilot) / plain)
    gain = np.exp(np.log(ratios).mean())
    print(f"  gain in ESS per gradient: {np.round(ratios, 1)}, geometric mean {gain:.1f}")
    return gain


def compare_rivals():
    print("radon, horseshoe, by method")
    adapted, pilot = timed_adapt(0, PROBLEMS["radon"](lc.horseshoe))
    report("adapted", Sampler().run(0, adapted), pilot)
    priors = {
        "last = minus the sum": lambda name, c: rivals.last_is_minus_sum(name, c.shape[0]),
        "soft constraint": lambda name, c: rivals.soft(name, c.shape[0]),
        "literal": lambda name, c: rivals.literal(name, np.ones((1, *c.shape)), c.basis()),
    }
    for label, prior in priors.items():
        report(label, Sampler().run(0, Partial(PROBLEMS["radon"](prior))))


if __name__ == "__main__":
    print_versions()
    names = sys.argv[1:] or [*PROBLEMS, "rivals", "site_by_year"]
    gains = [
        compare(f"{name}, {prior.__name__}", PROBLEMS[name](prior))
        for name in names
        if name in PROBLEMS
        for prior in (lc.horseshoe, lc.regularized_horseshoe)
    ]
    if gains:
        print(f"Geometric mean of the gains: {np.exp(np.log(gains).mean()):.1f}")
    if "rivals" in names:
        compare_rivals()
    if "site_by_year" in names:
        compare("barley with site x year, horseshoe", PROBLEMS["barley"](lc.horseshoe, True))
