"""A stored fit knows its scales and its coordinates, in every format."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import numpyro_lincon as lc
from tests.stored import make_fit_format_3 as maker

HERE = Path(__file__).parent
pytestmark = pytest.mark.quick


def scales_of(fit):
    rows = str(fit).partition("\nscales")[2].splitlines()[1:]
    return [row.partition("  ")[0] for row in rows]


@pytest.fixture
def fit():
    return pickle.loads((HERE / "fit_format_3.pkl").read_bytes())


def test_a_fit_in_format_3_opens_and_predicts(fit):
    assert scales_of(fit) == ["soil_tau[0]", "soil_tau[1]", "soil_corr[0, 1]"]
    found = fit.to_arviz(log_likelihood=False)
    assert [name for name in found.posterior.data_vars if name.endswith("_base")] == ["own_base"]
    np.testing.assert_allclose(found.observed_data["y"], maker.Y)
    draws = fit.get_samples()
    mean = draws["own_base"][:, None] + draws["soil"][:, maker.SOIL.codes, 0]
    assert np.std(fit.predict(0, maker.SOIL, 0 * maker.X)["y"] - mean) == pytest.approx(0.3, 0.15)


def test_the_stored_role_decides_and_not_the_name(fit):
    state = fit.__getstate__()
    state["origin"]["helpers"]["soil_tau"] = "other"
    loaded = lc.Fit.__new__(lc.Fit)
    loaded.__setstate__(state)
    assert scales_of(loaded) == ["soil_corr[0, 1]"]


def test_an_older_fit_gets_its_roles_from_the_names_and_keeps_them(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    old = pickle.loads((HERE / "fits_format_2.pkl").read_bytes())["formula"]
    scales = scales_of(old)
    assert "soil_tau" in scales
    assert sum("_corr[" in row for row in scales) == 1
    assert scales_of(pickle.loads(pickle.dumps(old))) == scales
    posterior = old.to_arviz(log_likelihood=False).posterior
    assert not [name for name in posterior.data_vars if name.endswith("_base")]
