"""Priors and their sites say what they are."""

import inspect
from functools import partial, wraps

import jax
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from numpyro_lincon._priors import declaration_of
from numpyro_lincon._priors.handlers import SiteNames

pytestmark = pytest.mark.quick

PUBLIC = [getattr(lc, name) for name in lc.__all__]
PRIORS = [x for x in PUBLIC if inspect.isfunction(x) and x.__code__.co_varnames[:1] == ("name",)]


@pytest.mark.parametrize("prior", [x for x in PRIORS if "_priors" in x.__module__])
def test_a_declaration_names_only_what_its_prior_takes(prior):
    declared, parameters = declaration_of(prior), list(inspect.signature(prior).parameters)
    assert declared.takes == parameters[1]
    assert declared.options.keys() <= set(parameters)


def test_the_options_left_out_follow_those_given():
    prior = lc.regularized_horseshoe
    assert declaration_of(prior).left_out.keys() == {"global_scale", "slab_scale"}
    sparse = declaration_of(partial(prior, expected_nonzero=2))
    assert sparse.left_out.keys() == {"noise_scale", "num_obs", "slab_scale"}
    assert not sparse.has_own_scale
    fixed = declaration_of(partial(prior, tau=0.1))
    assert fixed.left_out.keys() == {"slab_scale"}
    assert fixed.has_own_scale


def test_a_users_function_is_read_by_its_signature():
    wrapper = declaration_of(wraps(lc.random_walk)(lambda *args, **options: None))
    assert (wrapper.takes, wrapper.kind) == ("size", "other")
    assert wrapper.left_out == {"scale": "wide sd"}
    assert declaration_of(partial(lambda name, c, **options: None, loc=1)).has_own_scale


def test_helper_sites_have_roles_and_owners_under_a_scope():
    def model():
        lc.horseshoe("a", lc.sum_to_zero(3), impose="project")
        lc.correlated_ridge("b", lc.sum_to_zero(3), 2)

    names = SiteNames(handlers.seed(handlers.scope(model, "s"), 0))
    jax.eval_shape(lambda: names())
    assert {x for x, role in names.roles.items() if role == "scale"} == {"s/a_tau", "s/b_tau"}
    assert names.roles["s/b_corr"] == "correlation"
    assert names.coordinates_of("s/a") == {"s/a_free_base"}
    assert names.helpers_of("s/b", "column") == ["s/b_column0", "s/b_column1"]
