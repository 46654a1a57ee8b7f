"""Whole fits, from the call to the result: python benchmarks/fits.py SECTION [design ...]

The sections are nuts, svi, adapt (lc.adapt with NumPyro's MCMC) and memory. Each timed fit has a
new process. Set RELEASE to a folder that holds an earlier numpyro_lincon to time that too, and
SEEDS=1 for a quick run.
"""

import os
import sys
import time
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from designs import DESIGNS
from numpyro.infer import MCMC, NUTS
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc

SEEDS = range(int(os.environ.get("SEEDS", "3")))


def model_of(design):
    y, factors = np.asarray(design.y, float if design.family == "normal" else int), {}
    for name, term in design.terms.items():
        if term.columns is None:
            factor = lc.Factor(term.labels)
            factor = factor if term.outer is None else factor.within(lc.Factor(term.outer))
            factors[name] = (
                factor if term.crossed is None else factor.cross(lc.Factor(term.crossed))
            )
    constraints = {name: factor.constraint() for name, factor in factors.items()}
    columns = np.array(design.columns, float).T

    def model():
        mean = numpyro.sample("intercept", dist.Normal(0, 5))
        if design.columns:
            mean += columns @ numpyro.sample("slopes", dist.Normal().expand(columns.shape[1:]))
        for name, term in design.terms.items():
            prior = getattr(lc, term.prior)
            if name in factors:
                mean += prior(name, constraints[name])[factors[name].codes]
            else:
                size = term.columns.shape[1]
                constraint = lc.sum_to(term.total, size) if term.total else lc.sum_to_zero(size)
                mean += term.columns @ prior(name, constraint, global_scale=term.global_scale or 1)
        if design.family == "normal":
            response = dist.Normal(
                mean, numpyro.sample("sigma", dist.HalfNormal(design.noise_scale))
            )
        elif design.family == "poisson":
            response = dist.Poisson(jnp.exp(mean))
        elif design.family == "negative_binomial":
            shape = numpyro.sample("shape", dist.Gamma(2, 0.1))
            response = dist.NegativeBinomial2(jnp.exp(mean), shape)
        else:
            response = dist.Bernoulli(logits=mean)
        numpyro.sample("y", response, obs=y)

    return model


class Measured(NamedTuple):
    """`named_ess` is the least over the sites that the user named, as the peer's is."""

    seconds: float
    converged: float
    divergences: float
    ess_per_1000_gradients: float
    named_ess: float
    peak_megabytes: float
    kept_megabytes: float


def alone(name, method, seed, count):
    model, start = model_of(DESIGNS[name]()), time.perf_counter()
    fit = lc.fit(int(seed), model, method=method, num_samples=int(count), progress_bar=False)
    seconds, peak, found = time.perf_counter() - start, peak_megabytes(), fit.diagnostics
    measured = Measured(
        seconds=seconds,
        converged=int(fit.converged),
        divergences=found["divergences"],
        ess_per_1000_gradients=1000 * found["ess"] / found["num_steps"],
        named_ess=np.nanmin([row.ess for row in fit.summary().values()]),
        peak_megabytes=peak,
        kept_megabytes=sum(x.nbytes for x in fit.samples.values()) / 1e6,
    )
    print(*measured)


def measure(name, method="nuts", seed=0, count=1000):
    return Measured(*in_new_process("alone", name, method, seed, count))


def timed(name, method):
    """The runs over the seeds, and their median time in words. A release takes turns with them."""
    runs, earlier = [], []
    for seed in SEEDS:
        runs.append(measure(name, method, seed))
        if "RELEASE" in os.environ:
            with patch.dict(os.environ, PYTHONPATH=os.environ["RELEASE"]):
                earlier.append(measure(name, method, seed).seconds)
    runs = Measured(*np.transpose(runs))
    seconds = np.median(runs.seconds)
    words = f"{name:14} {seconds:6.1f} s  converged {runs.converged.sum():.0f} of {len(SEEDS)}"
    if earlier:
        words += f"  {seconds / np.median(earlier):.2f} of the release's {np.median(earlier):.1f} s"
    return runs, words


def nuts(name, _):
    runs, words = timed(name, "nuts")
    print(
        f"{words}  divergences {runs.divergences.sum():.0f}  ESS per 1,000 gradients "
        f"{np.sort(runs.ess_per_1000_gradients).round(1)}  ESS/s "
        f"{np.median(runs.named_ess / runs.seconds):.0f}  peak {runs.peak_megabytes.max():.0f} MB",
        flush=True,
    )


def svi(name, model):
    """Each site's RMS error of the means in posterior sds, and its median sd ratio."""
    print(timed(name, "svi")[1])
    exact = lc.fit(9, model, num_samples=4000, progress_bar=False).get_samples()
    for seed in SEEDS:
        fit = lc.fit(seed, model, method="svi", num_samples=2000, progress_bar=False)
        print(f"  converged {fit.converged}", end="")
        for site, draws in fit.get_samples().items():
            if not site.endswith(("_base", "_lambda")):
                draws, truth = (x.reshape(len(x), -1) for x in (draws, exact[site]))
                draws, truth = (x[:, truth.std(0) > 0].astype(float) for x in (draws, truth))
                error = np.sqrt(np.mean(((draws.mean(0) - truth.mean(0)) / truth.std(0)) ** 2))
                print(f"  {site} {error:.2f}/{np.median(draws.std(0) / truth.std(0)):.2f}", end="")
        print(flush=True)


def adapt(name, model):
    """Four chains of NumPyro's default NUTS, each on a host device of its own."""
    for seed in SEEDS:
        jax.clear_caches()
        start, key = time.perf_counter(), jax.random.key(seed)
        kernel = NUTS(lc.adapt(key, model))
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
        mcmc.run(key)
        jax.block_until_ready(mcmc.get_samples())
        print(f"{name:14} {time.perf_counter() - start:6.1f} s", flush=True)


def memory(name, _):
    for count in (1000, 16000):
        *_, peak, kept = measure(name, count=count)
        print(f"{name:14} 4 x {count} draws, which take {kept:.0f} MB: peak {peak:.0f} MB")


if __name__ == "__main__":
    section, *names = sys.argv[1:] or ["nuts"]
    if section == "alone":
        alone(*names)
    else:
        numpyro.set_host_device_count(4 if section == "adapt" else 1)
        print_versions()
        run = {"nuts": nuts, "svi": svi, "adapt": adapt, "memory": memory}[section]
        for name in names or DESIGNS:
            run(name, model_of(DESIGNS[name]()))
