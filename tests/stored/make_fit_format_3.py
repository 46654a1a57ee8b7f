"""Writes fit_format_3.pkl. It was run when the format was new, and is never run again."""

import pickle
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_lincon as lc

SOIL = lc.Factor(["clay", "loam", "sand"] * 4)
X = np.linspace(-1, 1, 12)
Y = np.array([1.0, 0.1, -1.2, 0.8, -0.1, -0.9, 1.1, 0.2, -1.0, 0.9, 0.0, -1.1])


def model(soil, x, y=None):
    effects = lc.correlated_ridge("soil", soil.constraint(), 2)[soil.codes]
    mean = numpyro.sample("own_base", dist.Normal()) + effects[:, 0] + effects[:, 1] * x
    numpyro.sample("y", dist.Normal(mean, 0.3), obs=y)


if __name__ == "__main__":
    from tests.stored.make_fit_format_3 import model  # The pickle must name the model's module.

    fit = lc.fit(0, model, SOIL, X, y=Y, num_chains=2, num_samples=20, min_ess=None)
    Path(__file__).with_name("fit_format_3.pkl").write_bytes(pickle.dumps(fit))
