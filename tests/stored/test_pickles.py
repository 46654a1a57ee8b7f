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
