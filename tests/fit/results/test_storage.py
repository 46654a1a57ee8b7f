"""A result pickles whatever it holds, under names that stay."""

import copy
import pickle
import sys
import threading
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_lincon as lc
from tests.fit.results.made_up import around, fit_of, zero_sum

pytestmark = pytest.mark.quick

SOIL = lc.Factor(["clay", "loam", "sand", "sand"])
Y = np.arange(4.0)
SAMPLES = {"soil": zero_sum(np.arange(3.0), 0.1)}


def model(soil, constraint, y=None, prior=lc.ridge, extra=None):
    numpyro.sample("y", dist.Normal(prior("soil", constraint)[soil.codes]), obs=y)


def stored(x):
    return pickle.loads(pickle.dumps(x))


def test_a_pickle_names_no_private_place():
    graph = lc.Graph.from_edges([(0, 1)], 2)
    extra = [SOIL.cross(SOIL), SOIL.within(SOIL).constraint(), graph]
    bound = partial(model, prior=partial(lc.ridge, scale=2.0))
    fit = fit_of(bound, SAMPLES, SOIL, SOIL.constraint(), jnp.asarray(Y), extra=extra)
    batch = lc.BatchResult(SAMPLES, None, np.ones(1, bool), {})
    for result in (fit, fit.summary(), fit.summary().differences(), batch):
        content = pickle.dumps(result)
        assert b"numpyro_lincon." not in content
        assert b"jax._src" not in content
        assert str(pickle.loads(content)) == str(result)
    np.testing.assert_array_equal(stored(fit).to_arviz().observed_data["y"], Y)
    assert stored(fit)._origin.kwargs["extra"][1].eq(extra[1])
    assert str(stored(fit.summary()).differences("clay")) == str(fit.summary().differences("clay"))


def test_a_private_class_opens_after_it_moves_and_gains_a_namesake(monkeypatch):
    def define(path):
        module = ModuleType(f"numpyro_lincon.{path}")
        module.Part = type("Part", (), {"__module__": module.__name__})
        monkeypatch.setitem(sys.modules, module.__name__, module)
        return module.Part

    content = pickle.dumps(fit_of(model, SAMPLES, SOIL, SOIL.constraint(), extra=define("_a.b")()))
    monkeypatch.delitem(sys.modules, "numpyro_lincon._a.b")
    _, moved = define("_c.d"), define("_c.b")
    assert type(pickle.loads(content)._origin.kwargs["extra"]) is moved


@pytest.mark.parametrize("extra", [lambda: 0, threading.Lock(), (x for x in ())], ids=type)
def test_a_lost_argument_costs_only_what_needs_it(extra):
    fit = fit_of(model, SAMPLES, SOIL, SOIL.constraint(), Y, extra=extra)
    loaded = stored(stored(fit))
    assert str(loaded) == str(fit)
    assert loaded.predict(0, SOIL, SOIL.constraint())["y"].shape == (400, 4)
    assert "soil" in loaded.to_arviz(log_likelihood=False).posterior
    with pytest.raises(ValueError, match="the one 'extra' could not be pickled"):
        loaded.to_arviz()
    assert copy.copy(fit)._origin.kwargs["extra"] is extra


def test_a_model_that_one_program_lacks_is_kept_for_the_next(monkeypatch):
    content, function = pickle.dumps(fit_of(model, SAMPLES, SOIL, SOIL.constraint())), model
    with monkeypatch.context() as patch:
        patch.delattr(sys.modules[__name__], "model")
        loaded = pickle.loads(content)
        with pytest.raises(ValueError, match=r"could not be loaded .*Set fit\.model"):
            loaded.predict(0)
        content = pickle.dumps(loaded)
    assert pickle.loads(content).model is function


def test_levels_that_do_not_pickle_keep_their_names():
    class Local(str):
        __slots__ = ()

    fit = fit_of(model, SAMPLES, SOIL, SOIL.constraint())
    (axis,) = fit._origin.axes["soil"]
    fit._origin.axes["soil"] = (axis._replace(levels=tuple(map(Local, axis.levels))),)
    assert list(stored(fit).summary()) == ["soil[clay]", "soil[loam]", "soil[sand]"]


def test_a_later_format_is_refused_by_name():
    state = fit_of(lambda: None, {"a": around(0.0, 1)}).__getstate__()
    assert state["format"] == 3
    with pytest.raises(pickle.UnpicklingError, match=r"format 4.*Upgrade"):
        lc.Fit.__new__(lc.Fit).__setstate__({**state, "format": 4})
