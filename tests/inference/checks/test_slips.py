"""Slips that JAX lets through are reported, and the deliberate uses that resemble them are not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan

import numpyro_lincon as lc
from tests.inference.checks.models import (
    CODES,
    HOLED,
    SEEN,
    X,
    Y,
    check,
    effects,
    groups,
    latent,
    line,
    observe,
)

MISSING = np.where(SEEN, CODES, -1)
PADDED = np.where(SEEN, CODES, 3)


def stepwise(codes, shift=0):
    u = effects()

    def step(t, code):
        sample("y", dist.Normal(u[code + shift * t]), obs=0.0)
        return t + 1, None

    scan(step, 0, codes)


def in_a_plate(x, y):
    mean = latent() * x
    with plate("rows", 24):
        sample("y", dist.Normal(mean), obs=y)


def subsampled(codes):
    u = effects()
    with plate("rows", 24, subsample_size=2) as rows:
        sample("y", dist.Normal(u[codes[rows]]), obs=numpyro.subsample(jnp.asarray(Y), 0))


def mixture(classes):
    means = latent("means", 3)
    with plate("rows", 24):
        z = sample("z", dist.Categorical(logits=np.zeros(classes)), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(means[z]), obs=Y)


def branch(which):
    u = effects()
    observe(cond(which, lambda _: u[PADDED], lambda _: u[CODES], None))


def with_obs_mask(x, y):
    with plate("rows", 24):
        sample("y", dist.Normal(latent() * x), obs=y, obs_mask=SEEN)


def with_a_param():
    observe(latent() + numpyro.param("shift", 0.0))


def noisy_steps():
    def step(total, _):
        return total + latent() + jax.random.normal(numpyro.prng_key()), None

    observe(scan(step, 0.0, None, length=3)[0])


def weighted(weights):
    mean = latent() * X
    with handlers.scale(scale=weights):
        sample("y", dist.Normal(mean), obs=Y)


def all_pairs():
    mean = latent("b", 24)
    with plate("rows", 24, dim=-2), plate("raters", 24, dim=-1):
        sample("y", dist.Normal(mean), obs=Y[:, None])


def as_factor(x):
    numpyro.factor("fit", dist.Normal(latent() * x).log_prob(Y))


def in_table(rows, columns):
    observe(lc.ridge("cell", lc.sum_to_zero((3, 4)))[rows, columns])


def as_scale(codes):
    observe(lc.ridge("u", lc.sum_to_zero(3), scale=jnp.exp(latent("b", 2))[codes])[CODES])


REFUSED = {
    "a response of one column": (line, X, Y[:, None], r"shape \(24, 24\).* `y` ends in"),
    "a predictor of one column": (line, X[:, None], Y, "`x` ends in"),
    "a frame of one column": (line, X, pd.DataFrame({"y": Y}).to_numpy(), "ravel"),
    "a column in a plate": (in_a_plate, X[:, None], Y[:, None], "counts 24 times"),
    "a column of codes": (groups, CODES[:, None], Y, "`codes` ends in"),
    "a column of weights": (weighted, np.ones((24, 1)), "`weights` ends in"),
    "codes from 1": (groups, CODES + 1, Y, "index 3 is out of bounds.* are 'u'"),
    "far below 0": (groups, CODES - 4, Y, "index -4 is out of bounds"),
    "one index": (lambda: observe(effects()[3]), "index 3 is out"),
    "a table": (in_table, CODES, CODES + 2, "index 4 is out of bounds for axis 1 with size 4"),
    "a prior's scale": (as_scale, np.arange(3), "index 2 is out"),
    "in scan": (stepwise, CODES + 1, "index 3 is out"),
    "carried by scan": (stepwise, np.zeros(4, int), 1, "index 3 is out"),
    "in cond": (branch, True, "index 3 is out"),
    "in jit": (lambda: observe(jax.jit(lambda u: u[PADDED])(effects())), "index 3 is out"),
    "in a subsample": (subsampled, jax.device_put(np.r_[3, CODES[1:]]), "index 3 is out"),
    "a class too many": (mixture, 4, "index 3 is out"),
    "found by search": (lambda: groups(jnp.searchsorted(np.arange(3.0) - 1, X), Y), "index 3"),
    "from a latent": (lambda: groups((latent() + 3).astype(int), Y), "index 3 is out"),
    "a missing response": (line, X, HOLED, "`y` has missing values .6 NaN.* site 'y'"),
    "a missing predictor": (line, HOLED, Y, "`x` has missing"),
    "in a design": (lambda x: observe(x @ latent("b", 2)), np.c_[X, HOLED], "`x` has missing"),
    "closed over": (lambda: line(HOLED, Y), "closes over or computes has missing"),
    "hidden by a mask": (lambda x: observe(latent() * x, Y, SEEN), HOLED, "`x` .* gradient"),
    "a dict": (lambda: numpyro.deterministic("parts", {"b": latent()}), "'parts' must hold"),
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("name", REFUSED)
def test_a_sure_slip_is_refused(name):
    model, *args, message = REFUSED[name]
    with pytest.raises((ValueError, TypeError), match=message):
        check(model, *args)


DOUBTED = {
    "a missing label": (groups, MISSING, Y, "`codes` has the negative code -1 in 6 of 24"),
    "no row in the last level": (groups, np.minimum(MISSING, 1), Y, "`codes` has the negative"),
    "a label closed over": (lambda: groups(MISSING, Y), "An index .* are 'u'"),
    "a label in take": (lambda: observe(jnp.take(effects(), MISSING)), "negative code"),
    "a label in a table": (in_table, CODES, MISSING, "`columns` has the negative"),
    "a label in scan": (stepwise, MISSING, "`codes` has the negative"),
    "the wrong mask": (lambda: observe(effects()[MISSING], Y, CODES > 0), "negative code"),
    "a column closed over": (lambda: line(X[:, None], Y), "counts 24 times"),
    "a column in a factor": (as_factor, X[:, None], "pairs every row"),
    "a param": (with_a_param, "numpyro.param sites 'shift'"),
    "noise": (lambda: observe(latent() + jax.random.normal(numpyro.prng_key())), "'y' use"),
    "noise in scan": (noisy_steps, "prng_key"),
}


@pytest.mark.parametrize("name", DOUBTED)
def test_a_likely_slip_gets_one_warning_at_the_callers_line(name):
    model, *args, message = DOUBTED[name]
    with pytest.warns(UserWarning, match=message) as caught:
        check(model, *args)
    assert [warning.filename.endswith("models.py") for warning in caught] == [True]


def imputed(x):
    line(jnp.where(np.isnan(x), latent("filled", 24), x), Y)


def one_minibatch():
    with plate("rows", 100, subsample_size=24):
        sample("y", dist.Normal(numpyro.param("b", 0.0)), obs=Y)


MEANT = {
    "the last entry": (lambda: observe(effects()[-1] + effects_twice()[np.array([0, -1])].sum()),),
    "a lag": (lambda t: observe(latent("b", 24)[t]), np.arange(24) - 1),
    "a ring": (lambda: observe(latent("b", 23)[np.arange(-1, 23)]),),
    "a lag in scan": (stepwise, np.full(4, -1), 1),
    "a level for the missing": (lambda c: observe(jnp.append(effects(), 0.0)[c]), MISSING),
    "masked labels": (lambda c: observe(effects()[c], Y, c >= 0), MISSING),
    "labels under where": (lambda c: observe(jnp.where(c < 0, 0, effects()[c])), MISSING),
    "labels of no weight": (lambda c: observe((c >= 0) * effects()[c]), MISSING),
    "masked padding": (lambda: observe(effects()[PADDED], Y, SEEN),),
    "clipping": (lambda: observe(effects().at[PADDED].get(mode="clip")),),
    "a remainder": (lambda: groups((jnp.asarray(CODES) - 1) % 3, Y),),
    "a branch not taken": (branch, False),
    "a matrix of observations": (line, X, np.outer(X, Y)),
    "two columns": (line, X[:, None], Y[:, None]),
    "replicates": (lambda y: observe(latent("b", 5), y), Y[:, None]),
    "one value for all": (lambda: observe(latent("b", 24), 0.0),),
    "pairs in plates": (all_pairs,),
    "a masked response": (lambda y: observe(latent() * X, y, SEEN), HOLED),
    "obs_mask": (with_obs_mask, X, HOLED),
    "a subset": (lambda x: observe(latent() * jnp.asarray(x)[SEEN], Y[SEEN]), HOLED),
    "imputation": (imputed, HOLED),
    "subsampling": (subsampled, jax.device_put(CODES)),
    "one minibatch": (handlers.substitute(one_minibatch, {"b": 1.0}),),
    "enumeration": (mixture, 3),
    "a fixed param": (handlers.substitute(with_a_param, {"shift": 1.0}),),
    "a key that is not used": (lambda: (numpyro.prng_key(), line(X, Y)),),
    "fixed noise": (lambda: observe(latent() + jax.random.normal(jax.random.key(0))),),
}


def effects_twice():
    return lc.horseshoe("v", lc.sum_to_zero(5))


@pytest.mark.parametrize("name", MEANT)
def test_a_deliberate_use_passes_in_silence(name):
    model, *args = MEANT[name]
    np.testing.assert_equal(jax.device_get(check(model, *args)[0]), jax.device_get(tuple(args)))


def test_predictions_are_checked_for_their_own_slips():
    with pytest.raises(IndexError, match="pass `extend`"):
        check(groups, np.array([3]), purpose="predict")
    check(lc.extend(groups, {"u": 1}), np.array([3]), purpose="predict")
    check(with_a_param, purpose="predict")
    for model, x, message in [
        (groups, np.array([0, -1]), "negative code"),
        (line, HOLED, "`x` has missing"),
        (lambda x: observe(latent() * x + X, None), X[:, None], "pairs every row"),
    ]:
        with pytest.warns(UserWarning, match=message):
            check(model, x, purpose="predict")


@pytest.mark.parametrize("method", ["householder", "cholesky", "centered"])
@pytest.mark.parametrize("prior", [lc.ridge, lc.horseshoe, lc.regularized_horseshoe])
def test_our_priors_are_silent_and_compile_nothing(prior, method):
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] if "backend_compile" in event else [])

    constraint = lc.sum_to_zero(3)
    # Any trace of a prior shapes its constant parameters at once, as that of the fit will.
    jax.eval_shape(handlers.seed(lambda: prior("u", constraint, method=method), 0))
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        check(lambda codes: observe(prior("u", constraint, method=method)[codes]), CODES)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled
