"""Fits whose draws are made up, so that the right answer is known and no sampler compiles."""

import jax
import numpy as np
from numpyro import handlers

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


def around(centre, sd=0.0, seed=0):
    return centre + sd * np.random.default_rng(seed).normal(size=(DRAWS, *np.shape(centre)))


def zero_sum(centre, sd=0.0, seed=0):
    draws = around(centre, sd, seed)
    for axis in range(1, draws.ndim):
        draws = draws - draws.mean(axis, keepdims=True)
    return draws
