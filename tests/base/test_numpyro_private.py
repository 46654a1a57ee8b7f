"""What `_numpyro_private.py` relies on. A failure here means that NumPyro has changed."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import initialize_model, potential_energy

import numpyro_lincon as lc
from numpyro_lincon._base import numpyro_private as private
from tests.helpers import KEY, trace

pytestmark = pytest.mark.quick


def sample_x():
    return numpyro.sample("x", dist.Normal())


def test_the_stack_is_live_and_outermost_first():
    outer, inner = handlers.scale(scale=2.0), handlers.scope(prefix="a")
    with handlers.trace() as sites, outer, inner:
        assert private.handler_stack()[-2:] == [outer, inner]
        private.handler_stack().pop()
        numpyro.deterministic("x", 1.0)
        private.handler_stack().append(inner)
    assert list(sites) == ["x"]


def test_plates_and_enumeration_are_recognized():
    seen = []

    def model():
        with numpyro.plate("rows", 3, dim=-2):
            plates = filter(private.is_plate, private.handler_stack())
            seen.append((private.plate_shape(plates), private.first_enumerated_dim()))
            numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})

    trace(model)
    funsor.log_density(funsor.enum(model, -3), (), {}, {})
    assert seen == [((3, 1), None), ((3, 1), -3)]


def test_scan_marks_its_sites_and_wraps_substitutions():
    data, seen = {"x": jnp.ones(2)}, []

    def step(carry, _):
        stack = private.handler_stack()
        seen.append((any(map(private.is_scan_step, stack)), private.substitution_source(stack[-3])))
        return carry, sample_x()

    sites = trace(handlers.substitute(lambda: scan(step, None, None, length=2), data))
    assert private.was_scanned(sites["x"])
    assert not private.was_scanned(trace(sample_x)["x"])
    assert seen[0][0]
    assert seen[0][1] is data


def test_predictive_and_log_likelihood_show_their_draws():
    draws, seen = {"x": np.zeros(2)}, []

    def model():
        sources = map(private.substitution_source, private.handler_stack())
        seen.append((any(map(private.is_predictive, sources)), private.posterior_draws()))
        sample_x()

    Predictive(model, draws)(KEY), log_likelihood(model, draws), trace(model)
    assert [is_predictive for is_predictive, _ in seen] == [True, False, False]
    assert [found is draws for _, found in seen] == [True, True, False]


def test_predictive_shows_the_sites_that_it_was_asked_for():
    seen = []

    def model():
        seen.append(private.requested_sites())
        sample_x()

    Predictive(model, num_samples=1, return_sites=["x"])(KEY), trace(model)
    assert seen == [["x"], ()]


def test_a_mask_and_a_jacobian_can_be_read():
    assert private.mask_of(dist.Normal().mask(np.array([True, False]))).tolist() == [True, False]
    with handlers.trace() as sites:
        potential_energy(lambda: numpyro.sample("x", dist.LogNormal()), (), {}, {"x": 0.0})
    assert [private.is_jacobian(site) for site in sites.values()] == [True, False]


def test_mcmc_looks_a_changing_support_up_again():
    def model():
        numpyro.sample("beta", lc.ConstrainedNormal(lc.sum_to(sample_x(), 2)))

    found = initialize_model(KEY, model).postprocess_fn({"x": 5.0, "beta": jnp.zeros(1)})
    np.testing.assert_allclose(found["beta"], 2.5)


def test_a_guide_gets_an_unconstrained_start_and_its_plates():
    class Guide(private.GuideBase):
        sample_posterior = None

        def prepare(self, start, /):
            self.start = start

        def __call__(self):
            self.names = list(self.plates())

    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", dist.LogNormal())

    guide = Guide(model, init_loc_fn=numpyro.infer.init_to_value(values={"x": jnp.ones(2)}))
    trace(guide)
    assert (guide.names, guide.start["x"].tolist()) == (["rows"], [0.0, 0.0])


def test_a_factor_works_after_numpyro_was_imported_lazily():
    """ArviZ 1.x imports it so."""
    code = """
import importlib.util, sys
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["numpyro"])
import numpyro.distributions, numpyro_lincon
print(*numpyro.handlers.trace(numpyro.handlers.seed(numpyro.factor, 0)).get_trace("f", 1.0))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "f\n", done.stderr
