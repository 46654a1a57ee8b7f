"""`lc.fit`: its answers, its verdicts, and what it compiles."""

import _thread
import os
import pickle
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import staging
from numpyro_lincon._fit.single import nuts
from numpyro_lincon._inference.sampling import driver
from tests.helpers import KEY, assert_mean, assert_moments

RNG = np.random.default_rng(0)
SOIL = lc.Factor(RNG.choice(["clay", "loam", "peat", "sand"], 60))
AGE = 40 + 3 * SOIL.codes + RNG.normal(size=60)
Y = 0.05 * AGE + np.array([1.0, 0.0, -2.0, 1.0])[SOIL.codes] + 0.5 * RNG.normal(size=60)


def regression(codes, age, y=None, noise=0.5):
    """A raw column that is nearly collinear with the intercept and the factor."""
    mean = numpyro.sample("intercept", dist.Normal(0, 5))
    mean += age * numpyro.sample("slope", dist.Normal(0, 1))
    mean += lc.ridge("soil", SOIL.constraint(), compensate=False)[codes]
    numpyro.sample("y", dist.Normal(mean, noise), obs=y)


def exact_posterior(y, noise):
    design = np.column_stack([np.ones(60), AGE, np.eye(4)[SOIL.codes]])
    prior = np.diag([25.0, 1, 1, 1, 1, 1])
    prior[2:, 2:] -= 0.25
    gain = np.linalg.solve(design @ prior @ design.T + noise**2 * np.eye(60), design @ prior).T
    return gain @ y, np.diag(prior - gain @ design @ prior)


def assert_exact(fit, y, noise):
    draws = fit.get_samples()
    assert fit.converged
    columns = np.column_stack([draws[name] for name in ("intercept", "slope", "soil")])
    assert_moments(columns, *exact_posterior(y, noise))


def run_any(*args, key=KEY, **options):
    return lc.fit(key, *args, **{"progress_bar": False, **options})


def run(*args, **options):
    """A fit that falls back on plain coordinates is right, and so would hide a false alarm."""
    fit = run_any(*args, **options)
    assert "Fitted in plain coordinates" not in repr(fit)
    return fit


def run_regression(y=Y, noise=0.5, codes=SOIL.codes, **options):
    return run(regression, codes, AGE, y, noise, **options)


@pytest.fixture(scope="module")
def fit():
    return run_regression()


@pytest.mark.quick
def test_the_posterior_of_a_gaussian_model_is_exact(dtype):
    found = run_regression()
    assert_exact(found, Y, 0.5)
    assert found.samples["soil"].shape == (4, 1000, 4)
    assert found.samples["soil"].dtype == dtype
    # Without the metric's directions, this takes about a hundred gradients a draw.
    assert found.diagnostics["num_steps"] < 10 * 4000


def test_other_data_need_no_new_program(fit, monkeypatch):
    run_regression()
    monkeypatch.setattr(staging, "compile_with", lambda *_: pytest.fail("It compiled again."))
    assert_exact(run_regression(Y[::-1], 2.0), Y[::-1], 2.0)


def test_a_changed_constant_is_never_served_an_old_program():
    def with_shift(shift):
        inner = jax.jit(lambda x: x + shift)  # The array is out of reach inside this program.
        return staging.Staged(lambda x: inner(x).sum(), 0.0)

    found = []
    with driver.ThreadPoolExecutor(1) as pool:
        for shift in (np.arange(5000.0), np.arange(5000.0) + np.eye(1, 5000, 2500)[0] * 1e4):
            staged = with_shift(shift)
            program = staging.compile_in(pool, staged, staged.constants, 0.0).result()
            found.append(program(staged.constants, 0.0) / shift.sum())
    np.testing.assert_allclose(found, 1, 1e-5)


def test_the_key_alone_decides_the_draws(fit, monkeypatch):
    monkeypatch.setattr(driver, "CALL_SECONDS", 3e-3)
    np.testing.assert_equal(run_regression().samples, fit.samples)
    assert (run_regression(key=1).samples["slope"] != fit.samples["slope"]).all()


def test_chains_in_lanes(monkeypatch):
    monkeypatch.setattr(driver, "is_accelerated", lambda: True)
    assert_exact(run_regression(), Y, 0.5)


def test_it_draws_on_until_the_ess_is_reached_or_the_budget_is_spent():
    longer = run_regression(num_samples=200, min_ess=2000)
    assert longer.converged
    assert longer.samples["slope"].shape[1] > 200
    assert min(longer.diagnostics["ess"], longer.diagnostics["tail_ess"]) >= 2000
    assert run_regression(num_samples=777, min_ess=None).samples["slope"].shape == (4, 777)
    with pytest.warns(UserWarning, match=r"Site '\w+' has an ESS .* Raise `num_s") as caught:
        short = run_regression(num_samples=100, min_ess=1e5)
    assert (len(caught), short.converged, short.samples["slope"].shape) == (1, False, (4, 1000))
    assert str(short).startswith("NOT CONVERGED")


def test_a_cliff_and_separate_modes_are_reported():
    def model(gap, edge):
        numpyro.sample("bystander", dist.Normal())
        x = numpyro.sample("x", dist.Normal(0, 10))
        numpyro.factor("modes", -((abs(x) - gap) ** 2) - jnp.where(x > edge, 1e5, 0))

    with pytest.warns(UserWarning, match="diverged even with smaller steps.* site 'x'"):
        assert not run(model, 0.0, 1.0, num_samples=400, min_ess=None).converged
    with pytest.warns(UserWarning, match="chains disagree on site 'x'"):
        assert not run(model, 20.0, 1e9, num_chains=8, num_samples=50).converged


def test_smaller_steps_remove_divergences(monkeypatch):
    warm_up = nuts.NutsRun._warm_up

    def with_long_steps(self, length):
        warm_up(self, length)
        self._driver.scale_step_size(4)

    monkeypatch.setattr(nuts.NutsRun, "_warm_up", with_long_steps)
    assert_exact(run_regression(), Y, 0.5)


def test_enumerated_latents_and_scan():
    def model(y):
        shift = numpyro.sample("shift", dist.Normal())
        with numpyro.plate("rows", len(y)):
            z = numpyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(numpyro.deterministic("mu", shift + 2 * z)), obs=y)

    def stepwise():
        def step(total, _):
            return total + numpyro.sample("size", dist.Exponential()), total

        numpyro.deterministic("total", scan(step, 0.0, None, length=3)[0])

    y, grid = np.array([0.5, 2.5, -1.0]), np.linspace(-6, 6, 2001)[:, None]
    mixture = 0.7 * stats.norm(grid).pdf(y) + 0.3 * stats.norm(grid + 2).pdf(y)
    found = run(model, y)
    assert list(found.samples) == ["shift"]
    weights = stats.norm.pdf(grid[:, 0]) * mixture.prod(1)
    assert_mean(found.get_samples()["shift"], np.average(grid[:, 0], weights=weights))
    assert found.predict(KEY, y)["z"].shape == (4000, 3)
    with pytest.warns(UserWarning, match="depends on 'z'"):
        found.to_arviz()
    assert_moments(run(stepwise).get_samples()["total"], 3, 3)


def subsampled():
    with numpyro.plate("rows", 60, subsample_size=5):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=Y[:5])


def indexed_in_scan():
    beta = lc.ridge("beta", lc.sum_to_zero(3))
    scan(lambda _, i: (0, numpyro.sample("y", dist.Normal(beta[i]), obs=0.0)), 0, jnp.arange(4))


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run_regression(np.where(AGE > 45, np.nan, Y)), "log density of site 'y'"),
        (lambda: run_regression(codes=SOIL.codes + 1), "index 4 is out of bounds.* are 'soil'"),
        (lambda: run(indexed_in_scan), "index 3 is out of bounds"),
        (lambda: run(subsampled), "'rows' subsample"),
        (lambda: run(lambda: None), "no continuous latent"),
        (lambda: run(Y), "`model` is"),
        (lambda: run_regression(method="hmc"), "`method` must be one of"),
        (lambda: run_regression(min_ess=0), "`min_ess` must be positive"),
        (lambda: jax.jit(run_regression)(Y), "outside jit"),
    ],
)
def test_a_faulty_call_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_interrupt_leaves_no_thread(fit, monkeypatch, request):
    # A job that a shell starts in the background ignores Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    before, advance = set(threading.enumerate()), driver.Driver.advance

    def interrupted(self, *_, **__):
        timer.start()
        return advance(self, 10**5)

    timer = threading.Timer(0.2, _thread.interrupt_main)
    monkeypatch.setattr(driver.Driver, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_regression()
    timer.join()
    assert set(threading.enumerate()) <= before


def test_the_bar_shows_phases_divergences_and_ess(fit, capsys):
    run_regression(progress_bar=True)
    shown = capsys.readouterr().err
    for word in ("compiling", "warm-up", "sampling", "divergences=0", "ESS=", "converged 100%"):
        assert word in shown
    assert shown.count("\n") == 1


def test_the_table_has_the_named_sites_by_level(fit):
    import arviz as az

    summary, draws = fit.summary(), fit.samples["soil"][..., 2]
    assert list(summary) == ["intercept", "slope", *(f"soil[{level}]" for level in SOIL.levels)]
    expected = draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])
    np.testing.assert_allclose(summary["soil[peat]"][:4], expected, 1e-4)
    assert summary["soil[peat]"].r_hat == pytest.approx(float(az.rhat(draws)), 1e-4)
    assert summary.to_pandas().loc["slope", "sd"] == summary["slope"].sd
    assert str(summary) in str(fit)
    assert list(fit.summary("soil_base")) == [f"soil_base[{i}]" for i in range(3)]
    with pytest.raises(ValueError, match=r"no site 'soils'.* 'soil'"):
        fit.summary("soils")


def test_plots(fit):
    (panel,) = fit.plot("soil").axes
    assert [label.get_text() for label in panel.get_yticklabels()] == SOIL.levels.tolist()
    np.testing.assert_allclose(panel.lines[0].get_xdata(), fit.samples["soil"].mean((0, 1)), 1e-3)


def test_the_draws_serve_prediction_and_arviz(fit):
    draws, peat = fit.get_samples(), SOIL.encode(["peat"])
    expected = draws["intercept"] + 50 * draws["slope"] + draws["soil"][:, 2]
    assert_moments(fit.predict(KEY, peat, np.array([50.0]))["y"][:, 0] - expected, 0, 0.25)
    np.testing.assert_array_equal(Predictive(regression, draws)(KEY, 0, 0)["soil"], draws["soil"])
    with pytest.raises(ValueError, match="index 4 is out of bounds.* `extend`"):  # noqa: RUF043
        fit.predict(KEY, np.array([4]), 50.0)
    assert fit.predict(KEY, np.array([4]), 50.0, extend={"soil": 1})["soil"].shape == (4000, 5)

    data = fit.to_arviz()
    assert list(data.posterior["soil"].coords["soil_level"]) == SOIL.levels.tolist()
    assert "soil_base" not in data.posterior
    assert data.sample_stats["n_steps"].sum() == fit.diagnostics["num_steps"]
    np.testing.assert_allclose(data.observed_data["y"], Y)
    pointwise = log_likelihood(regression, draws, SOIL.codes, AGE, Y)["y"]
    np.testing.assert_allclose(data.log_likelihood["y"].values.reshape(-1, 60), pointwise, 1e-4)


def test_a_fit_pickles_with_or_without_its_model(fit, monkeypatch):
    assert pickle.loads(pickle.dumps(fit)).model is regression
    monkeypatch.setattr(fit, "model", lambda *args: regression(*args))
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded) == str(fit)
    with pytest.raises(ValueError, match=r"Set fit\.model = model"):
        loaded.predict(KEY, 0, 0)


SCRIPT = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, numpyro, numpyro.distributions as dist, numpyro_lincon as lc
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
X = np.random.default_rng(0).normal(size=(4000, 60))
model = lambda: numpyro.sample(
    "y", dist.Normal(X @ lc.horseshoe("beta", lc.sum_to_zero(60)), 9), obs=X[:, 0] - X[:, 1]
)
print(hashlib.sha256(lc.fit(0, model, progress_bar=False).samples["beta"].tobytes()).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be taken away")
def test_other_cores_give_the_same_draws_and_a_second_process_the_same_programs(tmp_path):
    def draws(cores, cache):
        command = [sys.executable, "-c", SCRIPT, cores, tmp_path / cache]
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA", "OPENBLAS"))}
        return subprocess.run(command, check=True, capture_output=True, env=environment).stdout

    first, programs = draws("99", "a"), set((tmp_path / "a").iterdir())
    assert programs
    assert draws("99", "a") == first == draws("1", "b")
    assert set((tmp_path / "a").iterdir()) == programs
