"""What a release pickled still opens, whole."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import numpyro_lincon as lc
from tests.helpers import trace

HERE = Path(__file__).parent
pytestmark = pytest.mark.quick


@pytest.fixture
def maker(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    return __import__("make_fit_54512bc")


def test_a_released_fit_opens_and_predicts(maker):
    fit = pickle.loads((HERE / "fit_54512bc.pkl").read_bytes())
    printed = (HERE / "fit_54512bc.txt").read_text(encoding="utf-8").splitlines()
    assert {*map(tuple, map(str.split, printed))} <= {
        *map(tuple, map(str.split, str(fit).splitlines()))
    }
    draws = fit.get_samples()
    mean = draws["intercept"][:, None] + draws["soil"][:, maker.SOIL.codes]
    assert np.std(fit.predict(0, maker.SOIL)["y"] - mean) == pytest.approx(0.3, abs=0.03)
    np.testing.assert_allclose(fit.to_arviz().observed_data["y"], maker.Y)


def test_other_released_objects_open(maker):
    found = pickle.loads((HERE / "others_54512bc.pkl").read_bytes())
    assert found["constraint"].eq(maker.SOIL.cross(maker.SOIL).constraint())
    assert isinstance(found["graph"], lc.Graph)
    assert found["batch"].samples["soil"].shape == (1, 1, 4, 3)
    assert "soil_adapted" in trace(found["adapted"], maker.SOIL)


def test_a_fit_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).samples['soil'].shape)"
    command = [sys.executable, "-c", code, HERE / "fit_54512bc.pkl"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "(2, 40, 3)\n"


@pytest.fixture
def format_2(maker):
    return pickle.loads((HERE / "fits_format_2.pkl").read_bytes())


def test_a_fit_in_format_2_opens_with_its_notes_and_data(format_2, maker):
    fit = format_2["written"]
    assert "The fit has not converged" in str(fit)
    assert list(fit.summary("soil")) == ["soil[clay]", "soil[loam]", "soil[sand]"]
    np.testing.assert_allclose(fit.to_arviz().observed_data["y"], maker.Y)


def test_a_formulas_fit_in_format_2_still_means_what_its_sites_say(format_2):
    """Answers are worked out from the sampler's own sites, whose meaning so has to stay."""
    fit, row = format_2["formula"], {"x": [2.0], "soil": ["sand"], "sown": ["late"], "farm": [2]}
    s = fit.get_samples()
    mean = s["intercept"] + np.log(2) * s["log(x)"] + s["soil"][:, 2] + s["sown"][:, 1]
    mean += s["1|farm"][:, 1] + 2 * s["x|farm"][:, 1]
    np.testing.assert_allclose(fit.average(row).draws[:, 0], mean, atol=1e-4)
    np.testing.assert_allclose(fit.predict(0, row)["y_mean"][:, 0], mean, atol=1e-4)
    assert fit.average({**row, "farm": [9]})["y"].sd > mean.std()
    stored = format_2["differences"]
    np.testing.assert_allclose(fit.effect("soil").differences().draws, stored.draws, atol=1e-5)
    assert stored["sand - clay"].prob_positive == (stored.draws[:, 1] > 0).mean()
