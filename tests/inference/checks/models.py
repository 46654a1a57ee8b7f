"""Small models and data that the tests of the checks share."""

import numpy as np
import numpyro.distributions as dist
from numpyro import sample

import numpyro_lincon as lc
from numpyro_lincon._inference.checks import check_model

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 24))
CODES = np.arange(24) % 3
SEEN = np.arange(24) % 4 > 0
HOLED = np.where(SEEN, Y, np.nan)


def check(model, *args, purpose="nuts", **kwargs):
    return check_model(model, args, kwargs, purpose)


def latent(name="b", *shape):
    return sample(name, dist.Normal().expand(shape))


def observe(mean, y=Y, mask=True):
    sample("y", dist.Normal(mean, sample("s", dist.HalfNormal())).mask(mask), obs=y)


def line(x, y=None):
    observe(latent("a") + latent("b") * x, y)


def effects():
    return lc.ridge("u", lc.sum_to_zero(3))


def groups(codes, y=None):
    observe(effects()[codes], y)
