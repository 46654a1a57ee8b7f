"""Simulation-based calibration (Talts et al. 2018): simulate from the prior, fit, and rank."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from ..._base.input import as_count, as_probability, listing
from ..._base.types import Arguments, Model, Values
from ..._inference.checks import check_batch
from ..._inference.coordinates import is_latent
from ..._regression import regression_in, specification_of
from ..results import collect
from .calibration import Calibration, assess
from .inputs import bytes_per_draw, site_shapes
from .processes import failing_together
from .runner import Plan, run_batch
from .sampler import Sampler

MOST_DRAWS = 99
"""How many thinned draws a true value is ranked among, if the chain mixed well enough."""


@failing_together
def sbc(
    rng_key: Array,
    model: Model,
    shared: Mapping[str, Any] | None = None,
    *,
    observed: str | Sequence[str] | None = None,
    sites: str | Sequence[str] | None = None,
    simulator: Model | None = None,
    num_replicates: int = 200,
    num_warmup: int = 500,
    num_samples: int = 500,
    num_chains: int = 1,
    adapt: bool | str = True,
    alpha: float = 0.01,
    chunk_size: int | None = None,
    progress_bar: bool = True,
    target_accept_prob: float = 0.8,
    max_tree_depth: int = 10,
    vectorize: bool | None = None,
) -> Calibration:
    """Check that NUTS on `model` recovers parameters that were drawn from its prior.

    Each fit's draws are thinned to half its least ESS, so that they are nearly independent.
    Options that are not listed are those of `batch_mcmc`.

    Args:
        shared: the model's keyword arguments, without the data to be simulated.
        observed: the sites that are data. By default, those named like an argument of the model
            that is None.
        sites: the sites to check. By default, all the latent and deterministic ones.
        simulator: a model to draw the truth from, if not `model` itself. It gets `shared` too.
        alpha: the most that the chance of a false alarm can be, over all parameters together.
    """
    sampler = Sampler.checked(
        num_warmup, num_samples, num_chains, adapt, target_accept_prob, max_tree_depth
    )
    as_count("num_samples", num_samples, least=10)
    alpha = as_probability("alpha", alpha, "Try 0.01.")
    _refuse_censoring(model)
    kwargs, simulator = check_batch(model, {}, dict(shared or {}))[0], simulator or model
    both = sorted(site_shapes(model, {}, kwargs).keys() & site_shapes(simulator, {}, kwargs).keys())
    data = _names(
        "observed", _empty_arguments(model, kwargs, both) if observed is None else observed, both
    )
    others = [name for name in both if name not in data]
    checked = _names("sites", others if sites is None else sites, others)
    plan = Plan(chunk_size, None, progress_bar, vectorize)
    ignored: set[str] = set()

    def replicate(key: Array, _: Any, is_plain: bool) -> dict[str, Any]:
        truth_key, fit_key, tie_key = jax.random.split(key, 3)
        trace = handlers.trace(handlers.seed(simulator, truth_key)).get_trace(**kwargs)
        given = handlers.condition(model, {name: trace[name]["value"] for name in data})
        samples, diagnostics = sampler.fit(fit_key, given, kwargs, plan.is_vectorized, is_plain)
        count = jnp.clip(jnp.nan_to_num(diagnostics["ess"]) / 2, 1, min(MOST_DRAWS, num_samples))
        diagnostics["num_draws"] = count.astype(jnp.int32)
        diagnostics["informative"] = _is_informative(
            jax.random.fold_in(truth_key, 1), given, kwargs, data
        )
        ignored.update(_ignored_arguments(model, kwargs, {n: trace[n]["value"] for n in data}))
        truth = {name: jnp.asarray(trace[name]["value"]) for name in checked}
        ranks = {
            name: _rank(jax.random.fold_in(tie_key, i), x, samples[name], diagnostics["num_draws"])
            for i, (name, x) in enumerate(truth.items())
        }
        return {"summary": {"truth": truth, "ranks": ranks}, "diagnostics": diagnostics}

    rows = np.zeros(as_count("num_replicates", num_replicates), np.int32)
    size = num_chains * num_samples * bytes_per_draw(model, {}, kwargs)
    fits = collect(run_batch(rng_key, replicate, rows, plan, size), model, num_chains)
    return assess(fits, float(alpha), sorted(ignored))


def _refuse_censoring(model: Model) -> None:
    regression = regression_in(model)
    if regression and specification_of(regression).response.censoring is not None:
        raise ValueError(
            "`model` has a censored response, but does not say how rows come to be censored, so "
            "it cannot simulate its own data. Calibrate the formula without the censoring."
        )


def _is_informative(key: Array, model: Model, kwargs: Arguments, data: list[str]) -> Array:
    """Whether the data sites' densities differ between a few draws from the prior."""

    def log_likelihood(key: Array) -> Array:
        sites = handlers.trace(handlers.seed(model, key)).get_trace(**kwargs).values()
        observed = (s for s in sites if s["type"] == "sample" and s["name"] in data)
        return jnp.array([s["fn"].log_prob(s["value"]).sum() for s in observed])

    values = jax.vmap(log_likelihood)(jax.random.split(key, 4))
    return (values != values[0]).any()


def _ignored_arguments(model: Model, kwargs: Arguments, data: Values) -> list[str]:
    """The data sites that stay unobserved when the argument of their name is given."""
    passed = {name: data[name] for name in _empty_arguments(model, kwargs, list(data))}
    try:
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(**{**kwargs, **passed})
    except jax.errors.JAXTypeError:  # The model reads the data with NumPy, so it does use them.
        return []
    return [name for name in passed if name in sites and is_latent(sites[name])]


def _rank(key: Array, truth: Array, draws: Array, count: Array) -> Array:
    """The rank among `count` evenly spaced draws, plus a uniform fraction that spreads ties."""
    draws = draws.reshape(draws.shape[0] * draws.shape[1], *truth.shape)
    slot = jnp.arange(MOST_DRAWS)
    thinned = draws[jnp.minimum(slot * len(draws) // count, len(draws) - 1)]
    used = (slot < count).reshape(-1, *(1,) * truth.ndim)
    below, tied = ((compare(thinned, truth) & used).sum(0) for compare in (jnp.less, jnp.equal))
    # The fraction stays short of 1, so that rounding cannot carry it into the next rank.
    return below + (tied + 1) * jax.random.uniform(key, truth.shape, maxval=0.9999)


def _empty_arguments(model: Model, kwargs: Arguments, sites: list[str]) -> list[str]:
    parameters = inspect.signature(model).parameters
    return [n for n in sites if n in parameters and kwargs.get(n, parameters[n].default) is None]


def _names(argument: str, given: str | Sequence[str], available: list[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    if not names or any(name not in available for name in names):
        raise ValueError(
            f"`{argument}` must name some of the unobserved sites {listing(available, 20)}, but is "
            f"{names}. Pass it, and leave the data to be simulated out of `shared`."
        )
    return names
