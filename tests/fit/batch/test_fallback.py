"""Every fit of a batch is checked against the model, and is made again if it was misread."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_lincon as lc
from numpyro_lincon._fit.batch import runner
from numpyro_lincon._inference.coordinates import Target, potentials
from tests.helpers import KEY, assert_moments

OPTIONS = {"num_warmup": 200, "num_samples": 1000, "progress_bar": False}
Y = np.array([[0.5], [30.0], [-1.0]]) + np.array([-1.0, 0.0, 1.0])


def level(y=None):
    """The prior is flat over the data, so the posterior is normal about their mean."""
    mu = numpyro.sample("mu", dist.Laplace(0, 1e3))
    numpyro.sample("y", dist.Normal(mu, 1.0).expand([3]), obs=y)


@pytest.fixture
def large_responses_are_misread(monkeypatch):
    """A slip that only some data meet, and that moves their posterior by over three sds."""
    right = potentials.misfit_of
    monkeypatch.setattr(
        potentials, "misfit_of", lambda site: right(site) + 2 * (site["value"] > 10)
    )


def assert_right(result):
    assert result.ok.all()
    for draws, y in zip(result.samples["mu"][:, 0], Y, strict=True):
        assert_moments(draws, y.mean(), 1 / 3)


@pytest.mark.usefixtures("large_responses_are_misread")
@pytest.mark.parametrize(
    "options",
    [{}, {"vectorize": True, "min_ess": 100}],
    ids=["looped", "vectorized"],
)
@pytest.mark.slow
def test_only_the_misread_fit_is_made_again_and_a_checkpoint_keeps_that(options, tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="1 of 3 fits were made in plain .* data sets 1\\."):
            result = lc.batch_mcmc(KEY, level, {"y": Y}, checkpoint=tmp_path, **OPTIONS, **options)
        assert result.diagnostics["plain"].tolist() == [False, True, False]
        assert_right(result)


@pytest.mark.slow
@pytest.mark.usefixtures("large_responses_are_misread")
def test_calibration_passes_although_a_rule_is_broken():
    with pytest.warns(UserWarning, match="plain coordinates"):
        check = lc.sbc(KEY, level, num_replicates=60, progress_bar=False)
    assert check.passed
    assert 15 < check.diagnostics["plain"].sum() < 45


@pytest.mark.slow
def test_a_fit_that_differs_even_in_plain_coordinates_fails(monkeypatch):
    monkeypatch.setattr(runner, "disagreements", lambda *_: {"": True})
    with pytest.warns(UserWarning, match="3 not the model"):
        assert not lc.batch_mcmc(KEY, level, {"y": Y}, **OPTIONS).ok.any()


@pytest.mark.slow
def test_a_likelihood_with_no_reverse_derivative_is_fitted_in_plain_coordinates():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 1e3))
        doubled = jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, 2 * x[1]), (0, mu))[1]
        numpyro.sample("y", dist.Normal(doubled - mu, 1.0), obs=y)

    with pytest.warns(UserWarning, match="3 of 3 fits were made in plain"):
        assert_right(lc.batch_mcmc(KEY, model, {"y": Y}, **OPTIONS))


@pytest.mark.slow
def test_plain_fits_report_the_sites_of_the_others(monkeypatch):
    def model(y):
        table = lc.ridge("table", lc.sum_to_zero((3, 3)), method="kriging")
        numpyro.sample("y", dist.Normal(table[0] + y.mean(), 1.0), obs=y)

    right, few = Target.potential, OPTIONS | {"num_warmup": 30, "num_samples": 30}
    monkeypatch.setattr(Target, "potential", lambda *x: right(*x) + x[-1].sum())
    with pytest.warns(UserWarning, match="3 of 3 fits were made in plain"):
        samples = lc.batch_mcmc(KEY, model, {"y": Y}, **few).samples
    assert set(samples) == {"table"}
    np.testing.assert_allclose(samples["table"].sum(-1), 0, atol=1e-3)
