"""A horseshoe on two-way tables: python benchmarks/tables.py [gradients] [memory] [planted]"""

import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from gradients import observed
from timing import (
    gradient_loop,
    in_new_process,
    peak_megabytes,
    print_versions,
    seconds_per_gradient,
)

import numpyro_lincon as lc


def table(shape, method):
    return observed(lc.horseshoe, lc.sum_to_zero(shape), method=method)


def fitted(shape):
    return lc.adapt(0, table(shape, "kriging"), information={"beta": (1.0, 0.1)})


def gradients():
    print("| Table | Householder | Kriging | Ratio | Kriging, fitted |")
    for shape in [(5, 4), (7, 6), (18, 9), (30, 30), (100, 100)]:
        models = {method: table(shape, method) for method in ("householder", "kriging")}
        times = seconds_per_gradient({**models, "fitted": fitted(shape)}, rounds=7)
        dense, kriging, adapted = (1e6 * t for t in times.values())
        figures = f"{dense:,.0f} us | {kriging:,.0f} us | {dense / kriging:.0f} | {adapted:,.0f} us"
        print(f"| {shape[0]} x {shape[1]} | {figures} |", flush=True)


def memory():
    for shape in [(1000, 20), (300, 300)]:
        seconds, megabytes = in_new_process("alone", *shape)
        print(f"{shape}: a fitted gradient takes {1e3 * seconds:.1f} ms, in {megabytes:.0f} MB")


def planted(rows=100, columns=50, count=20, size=5.0):
    """Main effects, a few cells that stand out, and two observations a cell with sd 1."""
    rng, truth = np.random.default_rng(0), np.zeros((rows, columns))
    cells = rng.choice(truth.size, count, replace=False)
    truth.flat[cells] = size * rng.choice([-1, 1], count)
    y = rng.normal(
        truth + rng.normal(size=(rows, 1)) + rng.normal(size=columns), 1, (2, *truth.shape)
    )

    def model():
        mean = numpyro.sample("intercept", dist.Normal(0, 5))
        mean += lc.hierarchical_ridge("row", lc.sum_to_zero(rows))[:, None]
        mean += lc.hierarchical_ridge("column", lc.sum_to_zero(columns))
        mean += lc.horseshoe("cell", lc.sum_to_zero((rows, columns)))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(1))), obs=y)

    start, used = time.perf_counter(), time.process_time()
    fit = lc.fit(jax.random.key(0), model, progress_bar=False)
    first = np.argsort(-abs(fit.samples["cell"].mean((0, 1))), axis=None)[:count]
    print(f"{time.perf_counter() - start:.0f} s, {time.process_time() - used:.0f} CPU s")
    print(f"converged {fit.converged}, {fit.diagnostics}")
    print(f"{len(set(first) & set(cells))} of the {count} largest cells are planted ones")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        loop = gradient_loop(fitted(tuple(map(int, sys.argv[2:]))))
        start = time.perf_counter()
        loop(10)
        print((time.perf_counter() - start) / 10, peak_megabytes())
    else:
        print_versions()
        for section in sys.argv[1:] or ["gradients", "memory", "planted"]:
            {"gradients": gradients, "memory": memory, "planted": planted}[section]()
