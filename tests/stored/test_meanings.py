"""Formulas' fits and bare objects that a release pickled keep their meaning."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import numpyro_lincon as lc
from tests.helpers import KEY, shapes
from tests.stored import make_07ec1c6 as maker
from tests.stored.make_regressions_format_3 import MODELS, predictor_meaning

HERE = Path(__file__).parent


def load(name):
    return pickle.loads((HERE / f"{name}.pkl").read_bytes())


STORED_FITS = [
    *((file, name) for file in ("fits_07ec1c6", "regressions_format_2") for name in load(file)),
    *(pytest.param("regressions_format_3", name, marks=pytest.mark.slow) for name in MODELS),
]


@pytest.mark.filterwarnings("ignore:Passing more than 2 positional")
@pytest.mark.parametrize(("file", "name"), STORED_FITS)
def test_a_stored_fit_keeps_its_priors_and_predictions_when_it_is_stored_again(file, name):
    then = load(file)[name]
    opened = pickle.loads(then["fit"])
    assert str(opened.model) == then["printed"]
    now = maker.meaning(pickle.loads(pickle.dumps(opened)))
    assert now["printed"] == then["printed"]
    np.testing.assert_allclose(now["mean"], then["mean"], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(now["log_density"], then["log_density"], rtol=1e-4)


@pytest.mark.slow
def test_a_stored_predictor_keeps_its_priors_and_its_values_on_new_rows():
    then = load("regressions_format_3")["predictor"]
    opened = pickle.loads(pickle.dumps(pickle.loads(then["predictor"])))
    now = predictor_meaning(opened, then["draws"])
    assert now["printed"] == then["printed"]
    np.testing.assert_allclose(now["linear"], then["linear"], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(now["log_density"], then["log_density"], rtol=1e-4)


def test_a_format_from_a_later_release_is_refused():
    state = lc.Predictor("~ x", maker.frame()).__getstate__()
    with pytest.raises(pickle.UnpicklingError, match="reads formats up to 3"):
        lc.Predictor.__new__(lc.Predictor).__setstate__(state | {"format": 4})


@pytest.mark.quick
def test_bare_objects_open_under_their_old_private_names():
    then, now = load("others_07ec1c6"), maker.bare_objects()
    for old, new in zip(then["factors"], now["factors"], strict=True):
        np.testing.assert_array_equal(old.codes, new.codes)
        assert old.constraint().eq(new.constraint())
    for name, constraint in now["constraints"].items():
        draw = then["laws"][name].sample(KEY)
        assert then["constraints"][name].eq(constraint)
        assert constraint(draw)
        assert then["laws"][name].log_prob(draw) == pytest.approx(now["laws"][name].log_prob(draw))
    for old, new in zip(then["transforms"], now["transforms"], strict=True):
        free = np.ones(new.inverse_shape((6,)))
        np.testing.assert_allclose(old(free), new(free), atol=1e-6)
    assert all(getattr(lc, name) is value for name, value in then["public"].items())
    assert str(then["model"]) == str(now["model"])
    assert str(then["graph"]) == str(now["graph"])
    assert then["row"].lower < then["row"].mean < then["row"].upper


def test_no_later_default_changes_a_model_that_is_stored_today(monkeypatch):
    formula = "y ~ ns(x, df=3) * f + C(month) + composition(x, end) + (z | farm)"
    model = lc.Regression(formula, maker.frame(), family="student_t")
    stored, sites = pickle.dumps(model), shapes(model)
    monkeypatch.setattr("numpyro_lincon._regression.families.family.WIDTH_IN_SDS", 1.0)
    monkeypatch.setattr("numpyro_lincon._regression.terms.ridge.MOST_DIMENSIONS", 4)
    monkeypatch.setattr("numpyro_lincon._regression.design.centring.NOTHING_LEFT", 2.0)
    assert shapes(lc.Regression(formula, maker.frame(), family="student_t")) != sites
    assert str(pickle.loads(stored)) == str(model)
    assert shapes(pickle.loads(stored)) == sites
