"""Fits whose draws are made up, so that the right answer is known and no sampler compiles."""

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

import numpyro_lincon as lc
from numpyro_lincon._fit.results import Origin
from numpyro_lincon._inference.diagnostics import Verdict
from numpyro_lincon._priors.handlers import SiteNames

DRAWS = 400


def fit_of(model, draws, *args, converged=True, discrete=(), notes=(), in_float64=False, **kwargs):
    """A fit of two chains, from draws along one axis."""
    names = SiteNames(handlers.seed(model, 0))
    jax.eval_shape(lambda: [names(*args, **kwargs)][1:])
    dtype = np.float64 if in_float64 else jax.numpy.result_type(float)
    samples = {n: np.reshape(x, (2, -1, *np.shape(x)[1:])).astype(dtype) for n, x in draws.items()}
    verdict = Verdict.of(samples, 0)
    origin = Origin(
        args=args,
        kwargs=kwargs,
        order=list(samples),
        axes=names.axes,
        helpers=names.roles,
        discrete=list(discrete),
        notes=notes,
        in_float64=in_float64,
        walks=names.walks,
    )
    depths = np.resize([3, 3, 3, 10], next(iter(samples.values())).shape[:2])
    return lc.Fit(
        samples=samples,
        converged=converged,
        diagnostics=verdict.diagnostics(),
        method="nuts",
        model=model,
        _origin=origin,
        _checks=verdict.by_site,
        _statistics={"tree_depth": depths},
    )


def fit_near(model, sd=0.3, count=DRAWS):
    """A fit of a formula, whose latents vary by `sd` on the real line about one draw of them."""
    rng = np.random.default_rng(0)
    names = {}

    def trace(values):
        def given(site):
            if site["type"] == "sample" and not site["is_observed"]:
                to_support = biject_to(site["fn"].support)
                names[site["name"]] = to_support.inverse_shape(site["fn"].shape())
                return to_support(values.get(site["name"], np.zeros(names[site["name"]])))

        found = handlers.trace(handlers.substitute(model, substitute_fn=given)).get_trace()
        kept = (s for s in found.values() if s["type"] == "deterministic" or s["name"] in names)
        return {site["name"]: site["value"] for site in kept}

    jax.eval_shape(trace, {})
    centres = {name: rng.normal(0, 0.2, shape) for name, shape in names.items()}
    free = {name: x + sd * rng.normal(size=(count, *x.shape)) for name, x in centres.items()}
    return fit_of(model, jax.device_get(jax.jit(jax.vmap(trace))(free)))


def around(centre, sd=0.0, seed=0):
    return centre + sd * np.random.default_rng(seed).normal(size=(DRAWS, *np.shape(centre)))


def zero_sum(centre, sd=0.0, seed=0):
    draws = around(centre, sd, seed)
    for axis in range(1, draws.ndim):
        draws = draws - draws.mean(axis, keepdims=True)
    return draws
