"""Default NUTS with four chains in sequence, with compilation and running timed apart."""

import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

from numpyro_lincon._inference.diagnostics.convergence import convergence


class Run(NamedTuple):
    samples: dict
    divergences: int
    gradients: int  # after warm-up
    compile_seconds: float
    seconds: float  # warm-up included

    def convergence(self, *sites):
        """The largest R-hat and the least bulk ESS. A stuck chain makes R-hat large or NaN."""
        draws = [self.samples[site].reshape(*self.samples[site].shape[:2], -1) for site in sites]
        r_hat, ess, _ = convergence(np.concatenate(draws, -1).transpose(2, 0, 1))
        return float(r_hat.max()), float(ess.min())


class Sampler:
    """Compiles once for each structure of `model`, a pytree such as an adapted model."""

    def __init__(self, num_samples=1000, **options):
        self._num_samples, self._options, self._compiled = num_samples, options, {}

    def _sample(self, key, model):
        mcmc = MCMC(
            NUTS(model, **self._options),
            num_warmup=1000,
            num_samples=self._num_samples,
            num_chains=4,
            chain_method=lambda chain: partial(jax.lax.map, chain),
            progress_bar=False,
        )
        mcmc.run(key, extra_fields=("num_steps",))
        return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()

    def run(self, seed, model):
        structure, key = jax.tree.structure(model), jax.random.key(seed)
        if structure not in self._compiled:
            start = time.perf_counter()
            compiled = jax.jit(self._sample).lower(key, model).compile()
            self._compiled[structure] = compiled, time.perf_counter() - start
        compiled, compile_seconds = self._compiled[structure]
        start = time.perf_counter()
        samples, extra = jax.device_get(compiled(key, model))
        totals = int(extra["diverging"].sum()), int(extra["num_steps"].sum())
        return Run(samples, *totals, compile_seconds, time.perf_counter() - start)
