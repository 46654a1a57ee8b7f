"""The error and coverage of smooths over simulated data: python benchmarks/smooths.py [truth ...]

Each truth gives 200 data sets on one x. mgcv or scam fits the same ones, if Rscript is installed.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import Predictive
from scipy import stats
from timing import print_versions

import numpyro_lincon as lc

NUM_SETS, NUM_ROWS, NOISE = 200, 150, 0.3
PEER = Path(__file__).parent / "peers" / "smooths.R"

TRUTHS = {
    "wiggly": (lambda x: np.sin(3 * np.pi * x) * np.exp(-x), "s(x)", "mgcv"),
    "straight": (lambda x: x, "s(x)", "mgcv"),
    "flat": (lambda x: 8 * np.maximum(x - 0.5, 0) ** 2, 's(x, shape="increasing")', "scam"),
}


def our_bands(term, x, responses):
    """For each data set and row, the posterior mean and the ends of the 90% interval."""
    model = lc.Regression(f"y ~ {term}", {"x": x, "y": responses[0]})

    def summarize(draws):
        predictive = Predictive(model, draws, batch_ndims=2, return_sites=["y_mean"])
        curves = predictive(jax.random.key(0), y=None)["y_mean"][0]
        return jnp.vstack([curves.mean(0), jnp.quantile(curves, jnp.array([0.05, 0.95]), axis=0)])

    options = {"num_warmup": 300, "num_samples": 600, "target_accept_prob": 0.9}
    batch = lc.batch_mcmc(
        jax.random.key(0), model, {"y": responses}, summarize=summarize, **options
    )
    return np.moveaxis(batch.summary, 1, 0)


def peer_bands(peer, x, responses):
    """The same from R's estimates and standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        np.savetxt(path, np.vstack([x, responses]))
        subprocess.run(["Rscript", PEER, peer, path], check=True)
        estimate, error = np.split(np.loadtxt(path), 2, axis=1)
    reach = stats.norm.ppf(0.95) * error
    return estimate, estimate - reach, estimate + reach


def report(name, truth, estimate, lower, upper):
    """Means over the data sets, with their Monte Carlo errors."""
    by_set = {
        "coverage": ((lower <= truth) & (truth <= upper)).mean(1),
        "error": np.sqrt(((estimate - truth) ** 2).mean(1)),
        "width": (upper - lower).mean(1),
    }
    figures = (f"{what} {x.mean():.4f} ({stats.sem(x):.4f})" for what, x in by_set.items())
    print(f"{name:16}", *figures, sep="  ", flush=True)


if __name__ == "__main__":
    print_versions()
    for name in sys.argv[1:] or TRUTHS:
        (function, term, peer), rng = TRUTHS[name], np.random.default_rng(0)
        x = rng.uniform(size=NUM_ROWS)
        responses = function(x) + NOISE * rng.normal(size=(NUM_SETS, NUM_ROWS))
        report(f"{name}, ours", function(x), *our_bands(term, x, responses))
        if shutil.which("Rscript"):
            report(f"{name}, {peer}", function(x), *peer_bands(peer, x, responses))
