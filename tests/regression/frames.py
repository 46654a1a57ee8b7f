"""Made-up tables, and a regression's linear predictor worked out from its reported sites alone."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints

import numpyro_lincon as lc
from tests.helpers import trace

LOGISTIC = lc.Family(dist.Logistic, parameters={"scale": dist.Exponential(1.0)})


def frame(count=60, seed=0):
    """Unbalanced factors, numbers far from zero, and a response of every kind."""
    rng = np.random.default_rng(seed)

    def levels(labels):
        shares = np.arange(2, len(labels) + 2) / np.arange(2, len(labels) + 2).sum()
        return rng.permutation([*labels, *rng.choice(labels, count - len(labels), p=shares)])

    columns = {"a": [*"pqr"], "b": [*"uv"], "c": [*"wxyz"], "g": [*"ABCDE"], "t": [1, 2, 4, 7, 8]}
    columns |= {"food": ["fish", "frog", "snail"], "stars": [1, 2, 4, 5], "x": [5.0, 6.0, 9.0]}
    return pd.DataFrame({name: levels(labels) for name, labels in columns.items()}).assign(
        y=rng.normal(10, 3, count),
        z=rng.normal(-3, 2, count),
        k=rng.binomial(9, 0.3, count),
        n=rng.integers(9, 15, count),
        w=rng.integers(0, 4, count),
        **{f"otu_{j}": rng.integers(1, 50, count) for j in range(3)},
    )


def latents(model, seed=0):
    """A point inside every support, found without compiling a sampler."""
    rng, kinds = np.random.default_rng(seed), {}

    def survey():
        for name, site in trace(model).items():
            if site["type"] == "sample" and not site["is_observed"]:
                kinds[name] = site["fn"].support, site["value"].shape

    def draw(support, shape):
        if support is constraints.corr_cholesky:
            return np.linalg.cholesky(np.corrcoef(rng.normal(size=(shape[0], 9))))
        return rng.uniform(0.3, 0.9, shape)

    jax.eval_shape(survey)
    point = {name: draw(*kind) for name, kind in kinds.items()}
    pools = [name for name in point if name.endswith("fixed_base")]
    return point | {name: rng.normal(0, 0.1, point[name].shape) for name in pools}


def run(model, values, *args, **kwargs):
    """The sites, and the log density of each observed one."""
    sites = trace(handlers.substitute(model, values), *args, **kwargs)
    densities = {
        n: s["fn"].log_prob(s["value"]) * (1 if s["scale"] is None else s["scale"])
        for n, s in sites.items()
        if s["type"] == "sample"
    }
    likelihood = {n: x for n, x in densities.items() if sites[n]["is_observed"]}
    prior = sum(x.sum() for n, x in densities.items() if n not in likelihood)
    return {n: s["value"] for n, s in sites.items()}, likelihood, prior


def predictor_of(sites, data):
    """For terms whose labels are plain columns. Each site is indexed by its sorted levels."""
    total = 0
    for label, value in sites.items():
        effects, _, grouping = label.partition("|")
        names = [name for name in effects.split(":") if name not in ("1", "intercept")]
        if not {*names, *filter(None, [grouping])} <= {*"abcgxz"}:
            continue
        factors = [name for name in [grouping, *names] if name and name in "abcg"]
        index = tuple(np.unique(data[name], return_inverse=True)[1] for name in factors)
        slope = np.prod([np.ones(len(data)), *(data[n] for n in names if n in "xz")], 0)
        rows = np.asarray(value)[index] if index else np.asarray(value)[None]
        total = total + (rows.T * slope).T
    return total
