"""Every prior against its definition, and through every constraint and kind of fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_lincon as lc
from tests.helpers import KEY, assert_mean, assert_moments, nuts, prior_draws, shapes, trace
from tests.reference import CASES, case, moments, parameters
from tests.reference import log_density as paper_density

HALF_CAUCHY = stats.halfcauchy()


def slow_except(names, *fast):
    """Parameters of which the default run takes only a few."""
    return [name if name in fast else pytest.param(name, marks=pytest.mark.slow) for name in names]


def slab(v):
    shrunk = v["c2"] * v["lambda"] ** 2 / (v["c2"] + v["tau"] ** 2 * v["lambda"] ** 2)
    return v["tau"] * np.sqrt(shrunk)


def half_t(df, scale=1.0):
    return lambda x: stats.t(df, scale=scale).logpdf(x) + np.log(2)


def by_square(distribution):
    return lambda x: distribution.logpdf(x**2) + np.log(2 * x)


def product(v):
    return v["tau"] * v["lambda"] * v.get("eta", 1)


# A new prior needs one row: the call, the log density of each site, and the scales that they give.
PRIORS = {
    "ridge": (partial(lc.ridge, scale=1.5), {}, lambda v: 1.5),
    "hierarchical_ridge": (lc.hierarchical_ridge, {"tau": HALF_CAUCHY.logpdf}, lambda v: v["tau"]),
    "horseshoe": (lc.horseshoe, {"tau": HALF_CAUCHY.logpdf, "lambda": HALF_CAUCHY.logpdf}, product),
    "regularized_horseshoe": (
        partial(lc.regularized_horseshoe, global_scale=0.3, local_df=3, global_df=2, slab_df=5),
        {"tau": half_t(2, 0.3), "lambda": half_t(3), "c2": stats.invgamma(2.5, scale=10).logpdf},
        slab,
    ),
    "horseshoe_plus": (
        lc.horseshoe_plus,
        dict.fromkeys(["tau", "lambda", "eta"], HALF_CAUCHY.logpdf),
        product,
    ),
    "lasso": (
        lc.lasso,
        {"tau": HALF_CAUCHY.logpdf, "lambda": by_square(stats.expon(scale=2))},
        product,
    ),
    "student_t": (
        partial(lc.student_t, df=5),
        {"tau": HALF_CAUCHY.logpdf, "lambda": by_square(stats.invgamma(2.5, scale=2.5))},
        product,
    ),
    "r2d2": (
        partial(lc.r2d2, mean_r2=0.25, precision_r2=4, noise_scale=2.0),
        {"r2": stats.beta(1, 3).logpdf, "phi": lambda x: stats.dirichlet(0 * x + 0.5).logpdf(x)},
        lambda v: 2 * np.sqrt(v["phi"] * v["r2"] / (1 - v["r2"])),
    ),
}


@pytest.mark.parametrize("method", ["householder", "cholesky", "centered"])
@pytest.mark.parametrize("name", PRIORS)
def test_joint_density_is_the_definition(name, method, x64):
    """So the scales keep their stated priors, and all three methods are one prior."""
    prior, densities, scales = PRIORS[name]
    c, A, b = case("total")
    loc = parameters(c)[0]
    model = partial(prior, "beta", c, loc=loc, method=method)
    sites = trace(model)
    values = {key: np.asarray(site["value"]) for key, site in sites.items()}
    drawn = {key: values[f"beta_{key}"] for key in densities}
    base = [] if method == "centered" else ["beta_base"]
    assert list(sites) == [*(f"beta_{key}" for key in densities), *base, "beta"]
    assert sites["beta"]["type"] == ("deterministic" if base else "sample")
    expected = sum(densities[key](x).sum() for key, x in drawn.items())
    scale = scales(drawn) * np.full(6, np.sqrt(6 / 5))
    conditional = paper_density(A, b, loc, scale, values["beta"])
    if base:
        M = np.asarray(c.basis())
        log_det = 0.5 * np.linalg.slogdet(M.T @ moments(A, b, loc, scale)[1] @ M)[1]
        conditional += log_det
    np.testing.assert_allclose(log_density(model, (), {}, values)[0], expected + conditional, 1e-7)


def observed(prior, c):
    def model(y):
        numpyro.sample("y", dist.Normal(prior("beta", c), 1.0).to_event(len(c.shape)), obs=y)

    return model


def run_every_fit(name, constraint):
    c = case(constraint)[0]
    model, y = observed(PRIORS[name][0], c), np.random.default_rng(0).normal(size=(2, *c.shape))

    def plain():
        numpyro.sample("beta", dist.Laplace().expand(c.shape).to_event())

    assert c(prior_draws(lc.constrain(plain, {"beta": c}, prior=PRIORS[name][0]), 20)["beta"]).all()
    options = {"num_samples": 30, "progress_bar": False}
    mcmc = lc.batch_mcmc(KEY, model, {"y": y}, num_warmup=60, **options)
    svi = lc.batch_svi(KEY, model, {"y": y}, num_steps=60, **options)
    assert mcmc.diagnostics["adapted"].all()
    for result in (mcmc, svi):
        assert result.ok.all()
        assert c(result.samples["beta"]).all()


@pytest.mark.slow
def test_one_cell_of_the_grid():
    run_every_fit("r2d2", "grouped")


@pytest.mark.slow
@pytest.mark.parametrize("constraint", CASES)
@pytest.mark.parametrize("name", PRIORS)
def test_whole_grid(name, constraint):
    if name == "ridge" and constraint in ("K = 1", "J = K"):
        pytest.skip("nothing is left to sample")
    run_every_fit(name, constraint)
    # The cells share little compiled code, and would pile up several gigabytes of it.
    jax.clear_caches()


@pytest.mark.parametrize("name", PRIORS)
def test_every_prior_traces_with_every_constraint_in_a_plate(name):
    for constraint in CASES:
        c = case(constraint)[0]

        def model(c=c):
            with numpyro.plate("copies", 6):
                PRIORS[name][0]("beta", c)

        found = shapes(model)
        assert found["beta"] == (6, *c.shape)
        assert found["beta_base"] == (6, np.prod(c.shape) - c.rank)


@pytest.mark.parametrize("method", ["householder", "cholesky", "centered"])
def test_nuts_finds_the_closed_form_ridge_posterior(method):
    c, A, b = case("dense")
    loc, scale = parameters(c)
    y = np.linspace(-2, 2, 7)
    prior = partial(lc.ridge, loc=loc, scale=scale, compensate=False, method=method)
    variance = 1 / (1 / scale**2 + 1)
    mean, cov = moments(A, b, variance * (y + loc / scale**2), np.sqrt(variance))
    assert_moments(nuts(observed(prior, c), y)["beta"], mean, np.diag(cov))


@pytest.mark.parametrize("method", ["householder", "centered"])
def test_nuts_and_prior_draws_leave_the_scales_their_prior(method):
    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.5).expand([3]).to_event(1))
        lc.ridge("beta", lc.sum_to(2.0, 3), scale=scale, method=method)

    chain, draws = nuts(model, num_samples=4000), prior_draws(model, 200_000)
    assert_moments(np.log(chain["scale"]), 0, 0.25)
    assert_mean(np.tanh(chain["beta"]), np.tanh(draws["beta"]).mean(0))


@pytest.mark.parametrize(
    ("prior", "expected"), [(lc.lasso, stats.laplace(0, 2)), (lc.student_t, stats.t(3, 0, 2))]
)
def test_unconstrained_marginals(prior, expected):
    draws = prior_draws(partial(prior, "beta", case("J = 0")[0], tau=2.0), 3000)
    assert "beta_tau" not in draws
    assert stats.kstest(draws["beta"].ravel(), expected.cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["plain", "two-way", "grouped"])
def test_compensation_restores_the_variance(name):
    c = case(name)[0]
    fn = trace(partial(lc.ridge, "beta", c, scale=2.0, method="centered"))["beta"]["fn"]
    pinned = np.arange(6) == 3 if name == "grouped" else False
    np.testing.assert_allclose(fn.variance, np.where(pinned, 0, 4), rtol=1e-5)
    np.testing.assert_allclose(fn.mean, lc.ConstrainedNormal(c).mean, atol=1e-6)


def test_global_scale_from_the_expected_sparsity():
    options = {"expected_nonzero": 2, "num_obs": 25, "noise_scale": 3.0}
    sites = trace(partial(lc.regularized_horseshoe, "beta", lc.sum_to_zero(10), **options))
    np.testing.assert_allclose(sites["beta_tau"]["fn"].scale, 2 / 8 * 3 / 5)


def test_terms_share_a_global_scale_and_batch_with_b():
    def model():
        tau = numpyro.sample("tau", dist.HalfCauchy(1.0))
        lc.horseshoe("a", lc.sum_to([1.0, 2.0], 3), tau=tau)
        lc.lasso("b", lc.sum_to_zero(4), tau=tau)

    expected = {"a": (2, 3), "a_base": (2, 2), "a_lambda": (2, 3), "b": (4,), "b_base": (3,)}
    assert shapes(model) == {**expected, "b_lambda": (4,), "tau": ()}


def test_a_shrinkage_guide_traces_for_every_prior():
    for prior, _, _ in PRIORS.values():
        model = observed(prior, case("weighted")[0])
        svi = SVI(model, lc.AutoShrinkage(model), numpyro.optim.Adam(0.1), Trace_ELBO())
        params = jax.eval_shape(lambda svi=svi: svi.get_params(svi.init(KEY, jnp.ones(5))))
        assert params["auto_joint_row_shift"].shape == (5,)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lc.ridge, {"scale": -1}, "`scale` must be positive"),
        (lc.ridge, {"method": "qr"}, "`method` must be one of"),
        (lc.hierarchical_ridge, {"scale_prior": dist.Normal()}, "support"),
        (lc.hierarchical_ridge, {"scale_prior": 1.0}, "must be a scalar NumPyro distribution"),
        (lc.horseshoe, {"global_scale": 0}, "`global_scale` must be positive"),
        (lc.horseshoe, {"global_scale": 2, "tau": 1}, "one or the other"),
        (lc.regularized_horseshoe, {"expected_nonzero": 0, "num_obs": 9}, "from 1 to K - 1 = 3"),
        (lc.regularized_horseshoe, {"expected_nonzero": 4, "num_obs": 9}, "from 1 to K - 1 = 3"),
        (lc.regularized_horseshoe, {"expected_nonzero": 2}, "needs both"),
        (lc.regularized_horseshoe, {"num_obs": 2, "global_scale": 3}, "one or the other"),
        (lc.r2d2, {"mean_r2": 1}, "between 0 and 1"),
        (lc.student_t, {"df": 0}, "`df` must be positive"),
    ],
)
def test_bad_options_are_explained(prior, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shapes(partial(prior, "beta", lc.sum_to_zero(4), **options))
