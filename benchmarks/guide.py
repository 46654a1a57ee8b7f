"""AutoShrinkage in NumPyro's SVI: python benchmarks/guide.py [scaling] [minibatch]"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from designs import ratings
from numpyro.infer import SVI, Trace_ELBO
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc


def crossed(students, lecturers, column, y, batch_size=None):
    students, lecturers = lc.Factor(students), lc.Factor(lecturers)
    data = [jnp.asarray(x) for x in (students.codes, lecturers.codes, column, y)]

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(0, 5))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
        student = lc.hierarchical_ridge("student", students.constraint())
        lecturer = lc.horseshoe("lecturer", lecturers.constraint())
        sigma = numpyro.sample("sigma", dist.HalfNormal(1))
        with numpyro.plate("rows", len(y), subsample_size=batch_size) as rows:
            first, second, x, observed = (values[rows] for values in data)
            mean = intercept + slope * x + student[first] + lecturer[second]
            numpyro.sample("y", dist.Normal(mean, sigma), obs=observed)

    return model


def seconds_per_step(size, steps=50):
    """Two simulated factors of `size` levels each, with three rows to a level."""
    rng = np.random.default_rng(0)
    first, second = (rng.permutation(3 * size) % size for _ in range(2))
    y = rng.normal(size=size)[first] + rng.normal(size=size)[second] + rng.normal(size=3 * size)
    model = crossed(first, second, rng.normal(size=3 * size), y)
    svi = SVI(model, lc.AutoShrinkage(model), optax.adam(0.003), Trace_ELBO())
    state = svi.init(jax.random.key(0))
    run = jax.jit(lambda x: jax.lax.scan(lambda x, _: svi.update(x), x, length=steps))
    if not np.isfinite(run(state)[1]).all():
        raise FloatingPointError("The benchmark's loss is not finite.")
    start = time.perf_counter()
    jax.block_until_ready(run(state))
    return (time.perf_counter() - start) / steps


def scaling():
    for size in (500, 5000, 50_000):
        seconds, megabytes = in_new_process("alone", size)
        print(f"{2 * size:7,} effects: {1e3 * seconds:.1f} ms a step, {megabytes:.0f} MB peak")


def minibatch(batch_size=4096, steps=3000):
    """Each site's RMS error of the means in NUTS's sds, and its median sd ratio."""
    design, key = ratings(), jax.random.key(0)
    labels = [term.labels for term in design.terms.values()]
    data = *labels, np.asarray(design.columns[0], float), np.asarray(design.y, float)
    model, start = crossed(*data, batch_size), time.perf_counter()
    guide, optimizer = lc.AutoShrinkage(model), optax.adam(optax.cosine_decay_schedule(0.03, steps))
    params = SVI(model, guide, optimizer, Trace_ELBO()).run(key, steps, progress_bar=False).params
    draws = jax.device_get(guide.sample_posterior(key, params, sample_shape=(1000,)))
    print(f"{time.perf_counter() - start:.0f} s, {peak_megabytes():.0f} MB peak", flush=True)
    exact = lc.fit(key, crossed(*data), progress_bar=False).get_samples()
    for site in ("intercept", "slope", "student", "lecturer", "sigma"):
        found, truth = (x[site].astype(float) for x in (draws, exact))
        error = np.sqrt(np.mean(((found.mean(0) - truth.mean(0)) / truth.std(0)) ** 2))
        print(f"  {site:10} {error:.2f}/{np.median(found.std(0) / truth.std(0)):.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        print(seconds_per_step(int(sys.argv[2])), peak_megabytes())
    else:
        print_versions()
        for section in sys.argv[1:] or ["scaling", "minibatch"]:
            {"scaling": scaling, "minibatch": minibatch}[section]()
