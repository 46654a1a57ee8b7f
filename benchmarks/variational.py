"""Guides against long NUTS: python benchmarks/variational.py [problem ...]"""

import sys

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal
from nuts import Sampler
from problems import PROBLEMS
from timing import print_versions

import numpyro_lincon as lc

STEPS = 10_000


def guide_draws(model, kind):
    guide = kind(model, init_loc_fn=init_to_median)  # AutoNormal's own start converges far slower
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    svi = SVI(model, guide, optimizer, Trace_ELBO(4))
    params = svi.run(jax.random.key(0), STEPS, progress_bar=False).params
    return guide.sample_posterior(jax.random.key(1), params, sample_shape=(10_000,))["beta"]


if __name__ == "__main__":
    print_versions()
    for name in sys.argv[1:] or PROBLEMS:
        model = PROBLEMS[name](lc.horseshoe)
        run = Sampler(num_samples=3000).run(0, lc.adapt(jax.random.key(0), model))
        mean, sd = run.samples["beta"].mean((0, 1)), run.samples["beta"].std((0, 1))
        print(
            f"{name}: NUTS has {run.divergences} divergences, ESS {run.convergence('beta')[1]:.0f}"
        )
        for guide in (lc.AutoShrinkage, AutoNormal):
            beta = np.asarray(jax.jit(guide_draws, static_argnums=(0, 1))(model, guide))
            error = np.sqrt(np.mean(((beta.mean(0) - mean) / sd) ** 2))
            ratio = np.quantile(beta.std(0) / sd, [0.5, 0.05]).round(2)
            print(
                f"  {guide.__name__:14} RMS error of the means {error:.3f} sd,"
                f" sd ratio: median {ratio[0]:.2f}, 5% quantile {ratio[1]:.2f}",
                flush=True,
            )
