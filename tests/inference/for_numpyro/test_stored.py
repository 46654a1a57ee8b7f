"""Guides, their parameters and adapted models that a release stored keep their meaning."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers

import numpyro_lincon as lc
from tests.helpers import trace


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
