"""Whole fits, from the call to the result: python benchmarks/fits.py SECTION [design ...]

The sections are nuts, svi, adapt (lc.adapt with NumPyro's MCMC) and memory. Nothing compiled is
kept from one fit to the next.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from designs import DESIGNS
from numpyro.infer import MCMC, NUTS
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc
from numpyro_lincon._compile import staging

SEEDS = 0, 1, 2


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


def timed_fit(seed, model, **options):
    jax.clear_caches()
    staging._compiled.clear()
    start = time.perf_counter()
    return lc.fit(seed, model, progress_bar=False, **options), time.perf_counter() - start


def nuts(name, model):
    """ESS per second is over the sites that the user named, as the peer's is."""
    for seed in SEEDS:
        fit, seconds = timed_fit(seed, model)
        found, named = fit.diagnostics, np.nanmin([row.ess for row in fit.summary().values()])
        print(
            f"{name:14} {seconds:6.1f} s  converged {fit.converged}  divergences "
            f"{found['divergences']}  draws {fit.samples['intercept'].shape[1]}  ESS per 1,000 "
            f"gradients {1000 * found['ess'] / found['num_steps']:5.1f}"
            f"  ESS/s {named / seconds:6.1f}  peak {peak_megabytes():.0f} MB",
            flush=True,
        )


def svi(name, model):
    """Each site's RMS error of the means in posterior sds, and its median sd ratio."""
    exact = lc.fit(9, model, num_samples=4000, progress_bar=False).get_samples()
    for seed in SEEDS:
        fit, seconds = timed_fit(seed, model, method="svi", num_samples=2000)
        print(f"{name:14} {seconds:6.1f} s  converged {fit.converged}", end="")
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
        peak, kept = in_new_process("alone", name, count)
        print(f"{name:14} 4 x {count} draws, which take {kept:.0f} MB: peak {peak:.0f} MB")


if __name__ == "__main__":
    section, *names = sys.argv[1:] or ["nuts"]
    if section == "alone":
        fit, _ = timed_fit(0, model_of(DESIGNS[names[0]]()), num_samples=int(names[1]))
        print(peak_megabytes(), sum(x.nbytes for x in fit.samples.values()) / 1e6)
    else:
        numpyro.set_host_device_count(4 if section == "adapt" else 1)
        print_versions()
        run = {"nuts": nuts, "svi": svi, "adapt": adapt, "memory": memory}[section]
        for name in names or DESIGNS:
            run(name, model_of(DESIGNS[name]()))
