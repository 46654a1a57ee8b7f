"""What ArviZ gets."""

from functools import partial

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from scipy import stats

import numpyro_lincon as lc
from tests.fit.results.made_up import DRAWS, around, fit_of
from tests.helpers import assert_moments

pytestmark = pytest.mark.quick

Y = np.random.default_rng(0).normal(size=(4, 3))
SEEN = np.array([True, False, True, True])
MU = {"mu": around(0.0, 0.2)}
TERMS = stats.norm.logpdf(Y, MU["mu"][:, None, None])


def normal():
    return dist.Normal(sample("mu", dist.Normal(3, 2)))


def under(handler):
    fn = normal()
    with handler:
        sample("y", fn, obs=Y[:, 0])


def with_a_penalty():
    numpyro.factor("penalty", np.zeros(2))
    sample("y", normal(), obs=Y)


def by_rows():
    sample("y", normal().expand(Y.shape).mask(SEEN[:, None]).to_event(1), obs=Y)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (with_a_penalty, TERMS),
        (lambda: sample("y", normal().mask(SEEN), obs=Y[:, 0]), TERMS[:, SEEN, 0]),
        (partial(under, handlers.mask(mask=SEEN)), TERMS[:, SEEN, 0]),
        (partial(under, handlers.scale(scale=2.0)), 2 * TERMS[..., 0]),
        (lambda: sample("y", normal().mask(Y > 0), obs=Y), TERMS[:, Y > 0]),
        (by_rows, TERMS[:, SEEN].sum(-1)),
        (lambda: numpyro.factor("y", normal().log_prob(Y)), TERMS),
    ],
)
def test_the_log_likelihood_has_the_real_observations(model, expected):
    found = fit_of(model, MU).to_arviz().log_likelihood
    assert list(found.data_vars) == ["y"]
    np.testing.assert_allclose(found["y"].values.reshape(expected.shape), expected, 1e-4)


def test_the_predictive_groups_match_the_observed_data():
    fit = fit_of(partial(under, handlers.mask(mask=SEEN)), MU)
    found = fit.to_arviz(posterior_predictive=True, prior_predictive=True)
    for group in ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive"):
        assert found[group]["y"].coords["y_dim_0"].values.tolist() == [0, 2, 3]
    np.testing.assert_allclose(found.observed_data["y"], Y[SEEN, 0])
    replicated = found.posterior_predictive["y"].values.reshape(DRAWS, 3)
    assert_moments(replicated - MU["mu"][:, None], 0, 1)
    assert_moments(found.prior_predictive["y"].values[0], 3, 5)
    assert_moments(found.prior["mu"].values[0], 3, 4)
    assert found.sample_stats["reached_max_treedepth"].values.mean() == 0.25


def test_an_improper_prior_is_explained():
    def model():
        mu = sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
        sample("y", dist.Normal(mu), obs=Y)

    fit = fit_of(lambda: None, MU)
    fit.model = model
    with pytest.raises(ValueError, match="improper"):
        fit.to_arviz(prior_predictive=True, log_likelihood=False)
    assert fit.predict(0)["y"].shape == (DRAWS, 4, 3)


def test_scoped_names_can_be_saved(tmp_path):
    def model():
        sample("a.mu", dist.Normal())
        sample("draw", dist.Normal())
        with handlers.scope(prefix="a"):
            sample("y", normal(), obs=Y)

    draws = {"a.mu": around(1.0), "draw": around(2.0), "a/mu": around(3.0)}
    fit_of(model, draws).to_arviz().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    found = az.from_netcdf(tmp_path / "fit.nc")
    means = {name: float(x.mean()) for name, x in found.posterior.data_vars.items()}
    assert means == {"a.mu": 1, "draw_": 2, "a.mu_": 3}
    assert "a.y" in found.log_likelihood


@pytest.mark.parametrize("how", ["closure", "partial", "dict"])
def test_data_that_changed_outside_the_arguments_are_noticed(how):
    y = Y.copy()
    table = {"y": y}
    model = {
        "closure": lambda: sample("y", normal(), obs=y),
        "partial": partial(lambda y: sample("y", normal(), obs=y), y=y),
        "dict": lambda: sample("y", normal(), obs=table["y"]),
    }[how]
    fit = fit_of(model, MU)
    table["other"] = Y
    fit.to_arviz(log_likelihood=False)
    y -= 100
    with pytest.warns(UserWarning, match="changed since the fit"):
        fit.to_arviz(log_likelihood=False)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_any_name_can_be_saved(tmp_path, engine):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    names = ["%a", "_%a", " b ", "c\td", "", ".", "\u00e9", "e\u0301", "f" * 300, "f" * 301]
    names += ["-y_dim_0", "_-y_dim_0", "_%g_level", "lp", "tree_depth"]
    factor = lc.Factor(pd.Series(list("pqr"), name="%g"))

    def model():
        lc.ridge("reached_max_treedepth", factor.constraint())
        sample("-y", dist.Normal().mask(SEEN), obs=Y[:, 0])

    draws = {name: around(float(i)) for i, name in enumerate(names)}
    fit = fit_of(model, {**draws, "reached_max_treedepth": around(np.arange(-1.0, 2))})
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc", engine=engine)
    found = az.from_netcdf(tmp_path / "fit.nc", engine=engine)
    *scalars, table = found.posterior.data_vars.values()
    assert [float(x.mean()) for x in scalars] == list(range(len(names)))
    assert (scalars[0].name, scalars[1].name) == ("_%a_", "_%a")
    assert table.coords["_%g_level"].values.tolist() == list("pqr")
    assert found.sample_stats["reached_max_treedepth"].shape == (2, DRAWS // 2)
    assert found.log_likelihood["_-y"].shape == (2, DRAWS // 2, 3)


def test_whatever_runs_the_model_does_so_at_full_precision():
    def model():
        seen.add(jax.config.jax_default_matmul_precision)
        sample("y", normal(), obs=Y)

    seen = set()
    fit = fit_of(model, MU)
    seen.clear()
    fit.predict(0)
    fit.to_arviz(prior_predictive=True)
    assert seen == {"highest"}
