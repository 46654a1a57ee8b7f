"""Guides, their parameters and adapted models that a release stored keep their meaning."""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import shapes, trace


@pytest.fixture
def maker(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "stored")
    return __import__("make_guides_07ec1c6")


@pytest.fixture
def stored(maker):
    return pickle.loads(maker.PATH.read_bytes())


@pytest.mark.parametrize("is_new", [pytest.param(False, marks=pytest.mark.slow), True])
def test_saved_parameters_give_the_same_draws(maker, stored, is_new):
    guide, params = stored["guide"], stored["params"]
    if is_new:
        guide = lc.AutoShrinkage(maker.model)
        jax.eval_shape(lambda: trace(handlers.substitute(guide, params), maker.Y)["flat"]["value"])
    found = maker.draws(guide, params)
    assert found.keys() == stored["draws"].keys()
    for name, draws in stored["draws"].items():
        np.testing.assert_allclose(found[name], draws, rtol=2e-3, atol=2e-3)


def test_an_adapted_model_keeps_its_coordinates(maker, stored):
    assert maker.density(stored["adapted"]) == pytest.approx(stored["density"], rel=1e-4)


def test_a_substituted_site_keeps_its_entries_in_a_guides_parameters():
    def model():
        effects = [lc.hierarchical_ridge(name, lc.sum_to_zero(3)) for name in "ab"]
        numpyro.sample("y", dist.Normal(sum(effects)), obs=np.arange(3.0))

    def parameters(model):
        found = shapes(lc.AutoShrinkage(model))
        return {name: shape for name, shape in found.items() if name.startswith("auto_")}

    held = handlers.substitute(model, {"b": np.array([1.0, 0.0, -1.0])})
    assert parameters(held)["auto_pilot"] == parameters(model)["auto_pilot"]
