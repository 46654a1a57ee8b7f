"""Write the stored checkpoints. Run it with an old commit on the path, and never with today's code.

python make_checkpoints.py FOLDER

Each is named for the commit that wrote it: 663525c defined format 1, 8ff8f6f defined format 2, and
54512bc is the release. It holds a NUTS run and an SVI run, cut short after two of their three fits.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_lincon as lc

CODES = np.arange(12) % 3
Y = np.sin(np.arange(36.0)).reshape(3, 12) + np.array([2.0, -2.0, 0.0])[CODES]


def model(y, codes, noise):
    beta = lc.horseshoe("beta", lc.sum_to_zero(3))
    mean = numpyro.sample("intercept", dist.Normal(0, 5)) + beta[codes]
    numpyro.deterministic("gap", beta[0] - beta[1])
    numpyro.sample("y", dist.Normal(mean, noise), obs=y)


def run(method, folder, **options):
    arguments = jax.random.key(0), model, {"y": Y}, {"codes": CODES, "noise": 0.7}
    options = {"chunk_size": 2, "checkpoint": folder, "progress_bar": False, **options}
    if method == "nuts":
        return lc.batch_mcmc(*arguments, num_warmup=100, num_samples=20, **options)
    return lc.batch_svi(*arguments, num_steps=400, num_samples=20, **options)


if __name__ == "__main__":
    for method in ("nuts", "svi"):
        folder = Path(sys.argv[1]) / method
        run(method, folder)
        (folder / "fits-000000002-000000003.npz").unlink()
