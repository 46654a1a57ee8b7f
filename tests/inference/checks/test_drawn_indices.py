"""A prediction's indices are checked against the draws, which trial values cannot stand for."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import numpyro_lincon as lc
from numpyro_lincon._inference.checks import check_indices

pytestmark = pytest.mark.quick

DRAWS = {"u": np.array([[1, 0, -1], [0, 1, -1]], np.float32)}
CODES = np.array([0, 4])


def effects(size=3):
    return sample("u", lc.ConstrainedNormal(lc.sum_to_zero(size)))


def respond(mean, y=None):
    sample("y", dist.Normal(mean), obs=y)


def in_a_scan(codes):
    u = effects(5)
    scan(lambda _, i: (None, respond(u[i])), None, jnp.asarray(codes))


@pytest.mark.parametrize(
    "model",
    [
        lambda: respond(effects(5)[CODES]),
        lambda: respond(effects(5)[CODES], y=np.zeros(2)),
        lambda: respond(effects()[sample("count", dist.Poisson(50.0))]),
        lambda: respond((u := effects())[(4 * u[0]).astype(int)]),
        lambda: in_a_scan(CODES),
    ],
)
def test_an_index_past_the_end_of_a_draw_is_refused(model):
    with pytest.raises(IndexError, match=r"out of bounds .* size 3.* are 'u'"):
        check_indices(model, DRAWS)


@pytest.mark.parametrize(
    "model",
    [
        lambda: respond(effects()[sample("class", dist.Categorical(np.ones(3) / 3))]),
        lambda: respond(jnp.where(CODES < 3, effects()[CODES], 0)),
        lambda: respond(effects().at[CODES].get(mode="clip")),
        lambda: in_a_scan(CODES // 2),
    ],
)
def test_an_index_that_fits_or_is_masked_passes(model):
    assert check_indices(model, DRAWS) is None
