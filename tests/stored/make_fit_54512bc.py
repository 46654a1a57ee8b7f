"""Writes fit_54512bc.pkl. It was run at commit 54512bc, and its output is never written again."""

import pickle
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_lincon as lc

SOIL = lc.Factor(["clay", "loam", "sand"] * 4)
Y = np.array([1.0, 0.1, -1.2, 0.8, -0.1, -0.9, 1.1, 0.2, -1.0, 0.9, 0.0, -1.1])


def model(soil, y=None):
    mean = numpyro.sample("intercept", dist.Normal(0, 5))
    mean += lc.hierarchical_ridge("soil", soil.constraint())[soil.codes]
    numpyro.sample("y", dist.Normal(mean, 0.3), obs=y)


if __name__ == "__main__":
    from make_fit_54512bc import model  # The pickle must name the model by its module.

    fit = lc.fit(0, model, SOIL, y=Y, num_chains=2, num_samples=40, min_ess=None)
    adapted = lc.adapt(0, model, SOIL, y=Y)
    others = {
        "constraint": SOIL.cross(SOIL).constraint(),
        "graph": lc.Graph.from_edges([(0, 1), (1, 2)], 3),
        "adapted": adapted,
        "batch": lc.batch_mcmc(
            0, model, {"y": Y[None]}, {"soil": SOIL}, num_warmup=9, num_samples=4
        ),
    }
    here = Path(__file__).parent
    (here / "fit_54512bc.pkl").write_bytes(pickle.dumps(fit))
    (here / "fit_54512bc.txt").write_text(f"{fit}\n", encoding="utf-8")
    (here / "others_54512bc.pkl").write_bytes(pickle.dumps(others))
