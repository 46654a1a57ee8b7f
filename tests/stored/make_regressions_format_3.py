"""Writes regressions_format_3.pkl, on made-up draws. Its output is never written again."""

import pickle
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

import numpyro_lincon as lc
from tests.fit.results.made_up import fit_near
from tests.stored.make_07ec1c6 import HERE, frame, meaning, new_rows

MODELS = {
    "smooths": (
        ["y ~ s(x, shape='increasing') + s(z, by=arm, k=5) + arm", "sigma ~ s(month, period=12)"],
        {"priors": {"arm": lc.r2d2}},
    ),
    "zeros": (
        ["visits ~ x + (1 | farm)", "zero ~ z + v + (1 | farm) + offset(x / 10)"],
        {"family": "zero_inflated_negative_binomial", "constraints": "zero_z + zero_v = 0"},
    ),
    "survival": (["Surv(fuel, f) ~ x", "shape ~ arm"], {"family": "weibull"}),
    "known errors": ("y | se(single, sigma=True) ~ z", {"family": "student_t"}),
    "trials": ("wins | trials(wins + losses) ~ z", {"family": "beta_binomial", "link": "cloglog"}),
    "own family": (
        ["y ~ z", "scale ~ v"],
        {"family": lc.Family(dist.Laplace, parameters={"scale": dist.Exponential(1.0)})},
    ),
}


def predictor_meaning(predictor, draws):
    """What must never change: the printed priors, the values on other rows, and the density."""

    def each(draw):
        linear = handlers.substitute(predictor, draw)(new_rows())
        return linear, log_density(predictor, (), {}, draw)[0]

    linear, densities = map(np.asarray, jax.jit(jax.vmap(each))(draws))
    return {"printed": str(predictor), "linear": linear, "log_density": densities}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = {}
    for name, (formula, options) in MODELS.items():
        fit = fit_near(lc.Regression(formula, frame(), **options), count=8)
        stored[name] = {"fit": pickle.dumps(fit), **meaning(fit)}
    predictor = lc.Predictor(
        "~ s(x, k=5) + z + arm + (v | farm)", frame(), scale=3, constraints="z >= 0"
    )
    draws = fit_near(predictor, count=8).get_samples()
    stored["predictor"] = {"predictor": pickle.dumps(predictor), "draws": draws}
    stored["predictor"] |= predictor_meaning(predictor, draws)
    (HERE / "regressions_format_3.pkl").write_bytes(pickle.dumps(stored))
