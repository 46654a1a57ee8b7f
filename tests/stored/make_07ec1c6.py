"""Writes the pickles of commit 07ec1c6. It was run there, and its output is never written again.

Many of these formulas hold something that later releases read differently or refuse, such as a sum
of booleans or the knots of `ns`. A stored fit must keep the meaning that it was fitted with.
"""

import pickle
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer.util import log_density

import numpyro_lincon as lc

HERE = Path(__file__).parent


def frame():
    rng, n = np.random.default_rng(0), 72
    x, z, v = rng.uniform(0, 10, n), rng.normal(size=n), rng.normal(size=n)
    dose = np.resize([0, 1, 2, 4, 8, 16, 100, 1000.0], n)
    arm, start = np.resize(list("pqr"), n), rng.uniform(0, 150_000, n)
    km = rng.uniform(100, 700, n)
    columns = {
        "y": np.sin(x) + z + rng.normal(size=n),
        "count": rng.poisson(np.exp(0.5 + 0.3 * z)),
        "fuel": 0.07 * km + rng.normal(0, 3, n),
        "answer": np.where(rng.random(n) < 1 / (1 + np.exp(2 - 0.5 * dose)), "Yes", "no"),
        "rating": rng.integers(1, 5, n),
        "choice": rng.choice(["bus", "Car", "train"], n),
        "wins": rng.integers(0, 6, n),
        "losses": rng.integers(1, 6, n),
        "x": x,
        "z": z,
        "v": v,
        "dose": dose,
        "start": start,
        "end": start + km,
        "visits": rng.geometric(0.3, n) - 1,
        "month": np.resize(np.arange(1, 13), n),
        "arm": arm,
        "sex": rng.choice(["f", "m", "NA"], n),
        "town": rng.choice(["Z\u00fcrich", "Zu\u0308rich", "bern", "Chur"], n),
        "day": np.resize([f"2022-01-{day:02}" for day in range(1, 19)], n),
        "farm": rng.integers(0, 6, n),
        "plot": rng.permutation(np.resize(np.arange(60), n)),
        "level": pd.Categorical(
            rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], True
        ),
        "single": rng.choice([0.05, 0.1, 0.2], n).astype("float32"),
        " padded": rng.normal(size=n),
        "w": rng.integers(1, 9, n) ** 2 * (arm != "r"),
        "share": np.full(n, 1 / n),
    }
    flags = {name: rng.random(n) < 0.5 for name in "fgh"}
    parts = {f"otu_{i}": rng.poisson(4, n) for i in range(4)}
    return pd.DataFrame(columns | flags | parts)


WALK = partial(lc.random_walk, order=2)
MODELS = {
    "expressions": (
        "y ~ I(f + g + h) + I(visits > 0 & f) + I(level >= 'mid') + pmax(x, z, v) + I(single > 0.1)"
        " + ` padded` + I(x - x.mean()):z + log(dose + 1)",
        {},
    ),
    "operators": ("y ~ x * (arm - 1) + z %in% sex + f * g %in% h", {"family": "student_t"}),
    "splines": (
        "y ~ bs(x, knots=c(7, 3)) + ns(visits, df=3) + cc(month, df=4) + cr(z, df=4) - 1",
        {},
    ),
    "walks": (
        "y ~ bs(x, df=8) + C(month) + (1 | farm)",
        {"priors": {"bs(x, df=8)": WALK, "month": WALK, "1|farm": lc.horseshoe}},
    ),
    "weights": (
        "count ~ scale(x) + poly(z, 2) + bs(v, df=4) + center(dose) + I(start / sd(start)) + arm"
        " + (1 | farm) + offset(log(losses))",
        {"family": "poisson", "weights": "w"},
    ),
    "labels": (
        "count ~ sex + town + day + C(plot)",
        {"family": "negative_binomial", "weights": "share"},
    ),
    "skewed": ("answer ~ dose + (z || farm)", {"family": "binomial"}),
    "collinear": ("fuel ~ start + end + (x + z | farm)", {"priors": {"sigma": dist.HalfNormal(9)}}),
    "trials": (
        "cbind(wins, losses) ~ composition('otu_*', pseudocount=0.5) + x + z + arm * f",
        {"family": "binomial", "constraints": ["x + z = 0.1"], "priors": {"arm:f": lc.lasso}},
    ),
    "slopes": (
        "y ~ x + z + dose + (1 | arm/farm)",
        {"priors": {"slopes": partial(lc.regularized_horseshoe, slab_scale=2.0)}},
    ),
    "ordinal": (
        "rating ~ x + z + v + (x | farm)",
        {"family": "ordinal", "priors": {"slopes": lc.horseshoe}},
    ),
    "categorical": ("choice ~ bs(x, df=4) + arm + (1 | farm)", {"family": "categorical"}),
}


def new_rows():
    """Fitted rows in another order, with numbers that were not fitted."""
    rows = frame().iloc[::-5].reset_index(drop=True)
    return rows.assign(x=0.5 + 0.9 * rows["x"], z=0.8 * rows["z"], v=0.7 * rows["v"])


def meaning(fit):
    """What must never change: the printed priors, the predictions, and the joint density."""
    model, draws = fit.model, fit.get_samples()
    mean = next(x for name, x in fit.predict(0, new_rows()).items() if name.endswith("_mean"))
    densities = jax.jit(jax.vmap(lambda draw: log_density(model, (), {}, draw)[0]))(draws)
    return {"printed": str(model), "mean": mean, "log_density": np.asarray(densities)}


def bare_objects():
    """Outside a fit, these are pickled under the private names of their classes."""
    rows = frame()
    arm, farm, plot = (lc.Factor(rows[name]) for name in ("arm", "farm", "plot"))
    ring = lc.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], 4)
    A = np.random.default_rng(0).normal(size=(2, 6))
    constraints = {
        "sum": lc.sum_to_zero(6),
        "total": lc.sum_to(1.0, 6),
        "axes": lc.sum_to_zero((3, 4), axis=(0, 1)),
        "dense": lc.linear(A, np.ones(2)),
        "both": lc.sum_to_zero(6) & lc.linear(np.arange(6.0)),
        "factor": arm.constraint(),
        "crossed": arm.cross(farm).constraint(),
        "nested": plot.within(arm).constraint(),
    }
    return {
        "factors": [arm, arm.cross(farm), plot.within(arm)],
        "graph": ring,
        "constraints": constraints,
        "laws": {name: lc.ConstrainedNormal(x, scale=2.0) for name, x in constraints.items()},
        "transforms": [
            lc.SubspaceHouseholderTransform(constraints["dense"]),
            lc.SubspaceCholeskyTransform(constraints["sum"]),
        ],
        "public": {name: getattr(lc, name) for name in lc.__all__},
        "model": lc.Regression("y ~ x + arm", rows, priors={"arm": partial(lc.ridge, scale=2.0)}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fits = {}
    for name, (formula, options) in MODELS.items():
        model = lc.Regression(formula, frame(), **options)
        fit = lc.fit(0, model, num_chains=1, num_samples=6, min_ess=None, progress_bar=False)
        stored = pickle.dumps(fit)
        fits[name] = {"fit": stored, **meaning(pickle.loads(stored))}
    (HERE / "fits_07ec1c6.pkl").write_bytes(pickle.dumps(fits))
    row = fit.summary()["intercept[bus]"]
    (HERE / "others_07ec1c6.pkl").write_bytes(pickle.dumps(bare_objects() | {"row": row}))
